"""Lengths of time, in ISO 8601 (`P1M`) or short form (`1h`), on the UTC calendar."""

import calendar
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Annotated, NamedTuple, TypeAlias

from ..errors import ConfigError, excerpt
from .money import to_number

DurationLike: TypeAlias = Annotated[str | int | timedelta, "Duration"]
SecondsLike: TypeAlias = Annotated[float | str | timedelta, "Duration"]

ISO_DURATION = (
    r"P(?:([0-9]{1,2})Y)?(?:([0-9]{1,3})M)?(?:([0-9]{1,3})W)?(?:([0-9]{1,4})D)?"
    r"(?:T(?:([0-9]{1,5})H)?(?:([0-9]{1,6})M)?(?:([0-9]{1,9})S)?)?"
)
_ISO = re.compile(ISO_DURATION)
_SHORT = re.compile(r"([0-9]{1,9}) ?([smhdwSHDW])")  # no capital M: it could be months
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_CENTURY = 100 * 366 * 86_400


class Duration(NamedTuple):
    months: int
    seconds: int

    @property
    def endless(self) -> bool:
        return not (self.months or self.seconds)

    def after(self, start: float) -> float | None:
        """When a period that begins at `start` ends, or None for `P0D`. 31 January plus a month is February's end."""
        if self.endless:
            return None
        moment = datetime.fromtimestamp(start, UTC)
        year, month = divmod(moment.year * 12 + moment.month - 1 + self.months, 12)
        day = min(moment.day, calendar.monthrange(year, month + 1)[1])
        return moment.replace(year, month + 1, day).timestamp() + self.seconds

    def __str__(self) -> str:
        days, seconds = divmod(self.seconds, 86_400)
        clock = _spell((seconds // 3600, "H"), (seconds // 60 % 60, "M"), (seconds % 60, "S"))
        date = _spell((self.months // 12, "Y"), (self.months % 12, "M"), (days, "D"))
        return f"P{date}T{clock}" if clock else f"P{date or '0D'}"


def _spell(*parts: tuple[int, str]) -> str:
    return "".join(f"{count}{letter}" for count, letter in parts if count)


def parse_duration(value: object) -> Duration:
    duration = _read(value)
    if duration is None or duration.months * 31 * 86_400 + duration.seconds > 2 * _CENTURY:
        raise ConfigError(
            f'{excerpt(value)} is not a duration; write "90s", "15m", "1h", "7d", or ISO 8601 such as "P1M" '
            '("P0D" is for good)'
        )
    return duration


def _read(value: object) -> Duration | None:
    if isinstance(value, Duration):
        return value
    if isinstance(value, timedelta):
        value = value.total_seconds()
    text = value.strip() if isinstance(value, str) else ""
    iso = _ISO.fullmatch(text.upper())
    if iso and any(iso.groups()) and text[-1] not in "Tt":
        years, months, weeks, days, hours, minutes, seconds = (
            int(part or 0) for part in iso.groups()
        )
        return Duration(
            years * 12 + months, (((weeks * 7 + days) * 24 + hours) * 60 + minutes) * 60 + seconds
        )
    short = _SHORT.fullmatch(text)
    number = to_number(int(short[1]) * _SECONDS[short[2].lower()] if short else value)
    # Only the explicit P0D means "for good"; a stray 0 must not sell a pass that never ends.
    if number and 0 < number <= _CENTURY and number == int(number):
        return Duration(0, int(number))
    return None


def parse_seconds(value: object, name: str) -> float:
    """A positive number of seconds, or a duration that does not depend on the calendar."""
    number = to_number(value)
    duration = _read(value) if number is None else None
    if duration and not duration.months:
        number = to_number(duration.seconds)
    if number is None or not 0.001 <= float(number) <= _CENTURY:
        raise ConfigError(
            f'{name} is {excerpt(value)}; write seconds above zero, or a length such as "5m"'
        )
    return float(number)


def iso_time(timestamp: float) -> str:
    seconds, milliseconds = divmod(int(timestamp * 1000), 1000)
    return f"{_iso_second(seconds)}.{milliseconds:03}Z"


@lru_cache(maxsize=4)
def _iso_second(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().removesuffix("+00:00")
