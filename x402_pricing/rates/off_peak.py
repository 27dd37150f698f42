"""The `off_peak_pricing` of a LiteLLM entry: other rates for some hours of the week."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

_HOURS = re.compile(r"(\d\d):(\d\d)-(\d\d):(\d\d)")
_EVERY_DAY = range(1, 8)
_DAY = 24 * 60


class _Window(NamedTuple):
    start: int  # minutes into the UTC day
    minutes: int
    weekdays: Sequence[int]  # Monday is 1


class OffPeak(NamedTuple):
    rates: dict[str, Decimal]
    windows: Sequence[_Window]
    weekday_zone: tzinfo

    def includes(self, timestamp: float) -> bool:
        minute = int(timestamp // 60) % _DAY
        weekday = datetime.fromtimestamp(timestamp, self.weekday_zone).isoweekday()
        return any(
            weekday in window.weekdays and (minute - window.start) % _DAY < window.minutes
            for window in self.windows
        )


def read_off_peak(given: Mapping[str, Any], rates: dict[str, Decimal]) -> OffPeak | None:
    """None if it is in a form that we do not know. The usual rates then apply, and `cost` says so."""
    try:
        zone = ZoneInfo(given["weekday_timezone"]) if given.get("weekday_timezone") else UTC
        windows = [
            _window(hours, each.get("weekdays") or _EVERY_DAY)
            for each in (given, *given.get("windows", ()))
            for hours in _listed(each.get("hours_utc", []))
        ]
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        return None
    return OffPeak(rates, windows, zone) if windows else None


def _listed(hours: Any) -> Sequence[str]:
    return [hours] if isinstance(hours, str) else list(hours)


def _window(hours: str, weekdays: Sequence[int]) -> _Window:
    found = _HOURS.fullmatch(hours)
    if found is None:
        raise ValueError(hours)
    start_hour, start_minute, end_hour, end_minute = map(int, found.groups())
    start, end = start_hour * 60 + start_minute, end_hour * 60 + end_minute
    return _Window(start, (end - start) % _DAY or _DAY, [int(day) for day in weekdays])
