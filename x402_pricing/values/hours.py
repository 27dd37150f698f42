"""Hours of the week, for schedules and rate files."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Annotated, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

from ..errors import ConfigError, excerpt, under
from .money import parse_whole

HourLike: TypeAlias = Annotated[int, "Hour"]
DaysLike: TypeAlias = Annotated[Iterable[str] | str, "Days"]

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WHOLE_WEEK = range(7 * 24)
_EPOCH_HOUR = 3 * 24  # 1 January 1970 was a Thursday


class Hours(NamedTuple):
    text: str
    of_week: frozenset[int]
    zone: str = ""  # by default UTC

    def include(self, timestamp: float) -> bool:
        if not self.zone:
            return (int(timestamp // 3600) + _EPOCH_HOUR) % (7 * 24) in self.of_week
        local = datetime.fromtimestamp(timestamp, ZoneInfo(self.zone))
        return local.weekday() * 24 + local.hour in self.of_week

    def in_zone(self, zone: str) -> "Hours":
        return Hours(self.text.replace("UTC", zone or "UTC"), self.of_week, zone)

    def __str__(self) -> str:
        return self.text


def pack_hours(of_week: Iterable[int], zone: str, within: str | None) -> str:
    """Short enough for a quote. It stands for those of these hours that are also in `within`."""
    by_zone = {each.zone: each.of_week for each in unpack_hours(within)}
    by_zone[zone] = by_zone.get(zone, frozenset(WHOLE_WEEK)).intersection(of_week)
    parts = (f"{sum(1 << hour for hour in hours):x} {name}" for name, hours in by_zone.items())
    return ",".join(map(str.strip, parts))


def unpack_hours(packed: str | None) -> Iterator[Hours]:
    """A time is in `packed` if it is in all of these."""
    for part in packed.split(",") if packed else ():
        digits, _, zone = part.partition(" ")
        bits = int(digits, 16)
        yield Hours("", frozenset(hour for hour in WHOLE_WEEK if bits >> hour & 1), zone)


def parse_zone(name: object) -> str:
    text = str(name).strip()
    if text.upper() == "UTC":
        return ""
    try:
        return ZoneInfo(text).key
    except (KeyError, ValueError, OSError):
        raise ConfigError(
            f"{excerpt(name)} is not a time zone; write its IANA name, such as Asia/Shanghai"
        ) from None


def parse_hours(start_hour: object, end_hour: object, days: object) -> Hours:
    with under("start_hour"):
        start = parse_whole(start_hour, "start_hour", 0, 23)
    with under("end_hour"):
        end = parse_whole(end_hour, "end_hour (which is included)", 0, 23)
    with under("days"):
        weekdays = range(7) if days is None else _parse_days(days)
    hours = [(start + offset) % 24 for offset in range((end - start) % 24 + 1)]
    names = "" if days is None else " on " + ", ".join(DAYS[day][:3] for day in weekdays)
    return Hours(
        f"{start:02}:00-{end:02}:59 UTC{names}",
        frozenset(day * 24 + h for day in weekdays for h in hours),
    )


def _parse_days(days: object) -> list[int]:
    listed = days.split(",") if isinstance(days, str) else days
    names = list(listed) if isinstance(listed, Iterable) else [listed]
    found = []
    for name in names or [""]:
        text = str(name).strip().lower()
        matching = [
            number for number, day in enumerate(DAYS) if len(text) >= 3 and day.startswith(text)
        ]
        if not matching:
            raise ConfigError(
                f"{excerpt(name)} is not a day; list some of mon, tue, wed, thu, fri, sat, sun"
            )
        found += matching
    return sorted(set(found))


def hidden_windows(windows: Sequence[Hours]) -> Iterator[str]:
    taken: frozenset[int] = frozenset()
    for number, hours in enumerate(windows, 1):
        if hours.of_week <= taken:
            yield (
                f"window {number} ({hours}) can never match: earlier windows cover its hours; "
                "give them days, or move it up"
            )
        taken |= hours.of_week
