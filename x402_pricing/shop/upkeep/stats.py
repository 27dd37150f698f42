"""Counts for the dashboard and for metrics. They are kept in process and added up in the store, across workers."""

import json
import threading
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple, TypedDict

from ...errors import CommitUnknown
from ...store.base import Store, Tally
from ...values.money import to_units

LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)
_BUCKET_NAMES = [str(number) for number in range(len(LATENCY_BUCKETS) + 1)]
NANO = 9  # revenue is counted in billionths of a dollar, and latency in billionths of a second
_QUARTER, _DAY = 900, 86_400  # every time zone's days begin on a quarter of an hour
KEPT_FOR = 100 * _DAY
# How many of the payments a release has counted that marks their buyers. Earlier ones need a label.
_MARKED = ("marked", "")


class _Series(NamedTuple):
    """Counts for each slot of `step` seconds, stored in groups of so many slots."""

    name: str
    step: int
    slots: int
    kept_for: int

    def add(self, now: float, by_label: dict[str, int]) -> Tally:
        slot = int(now // self.step)
        fields = {f"{slot} {label}": count for label, count in by_label.items()}
        keep_for = self.kept_for + self.step * self.slots
        return Tally(f"{self.name}:{self.step}:{slot // self.slots}", fields, keep_for=keep_for)

    def groups(self, since: float, until: float) -> list[str]:
        length = self.step * self.slots
        numbers = range(int(since // length), -int(-until // length)) if since < until else ()
        return [f"{self.name}:{self.step}:{number}" for number in numbers]


_RECENT_QUOTES = _Series("quotes", 10, 90, 2 * _QUARTER)
_QUOTES = _Series("quotes", _QUARTER, 16 * 96, KEPT_FOR)
_RECENT_DECLINES = _Series("declines", 10, 90, 2 * _QUARTER)
_DECLINES = _Series("declines", _QUARTER, 96, KEPT_FOR)
_DAILY_DECLINES = _Series("declines", _DAY, 64, KEPT_FOR)
# Where earlier releases count quotes, beside other things.
_OLD_RECENT = _Series("series", 10, 16, 1060)
_OLD_QUARTERS = _Series("series", _QUARTER, 16, 112 * _QUARTER)
_OLD_DAYS = _Series("series", _DAY, 16, 46 * _DAY)


class Stats:
    """A counter's key is (what, label, ...). Labels come from the settings or from our code, never from a request."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._lock = clock, threading.Lock()
        # Not a Counter, whose every update costs twice as much.
        self._counts: defaultdict[tuple[str, ...], int] = defaultdict(int)

    def count_quote(self, route: str) -> None:
        with self._lock:
            self._counts["quotes", route] += 1

    def count_payment(self, route: str, outcome: str, charged: Decimal) -> None:
        with self._lock:
            self._counts["payments", route, outcome] += 1
            if outcome == "settled":
                self._counts["revenue", route] += to_units(charged, NANO)

    def count_decline(self, route: str, reason: str) -> None:
        with self._lock:
            self._counts["declines", route, reason] += 1

    def observe(self, action: str, seconds: float) -> None:
        bucket = _BUCKET_NAMES[bisect_left(LATENCY_BUCKETS, seconds)]
        with self._lock:
            self._counts["latency", action, bucket] += 1
            self._counts["latency_sum", action] += int(seconds * 1e9)

    def leave_to_parent(self) -> None:
        """After a fork."""
        self._lock = threading.Lock()
        self._counts.clear()

    def _take(self) -> Counter[tuple[str, ...]]:
        with self._lock:
            counts = Counter(self._counts)
            self._counts.clear()
        return +counts

    def flush(self, store: Store) -> None:
        counts = self._take()
        if not counts:
            return
        fields = {json.dumps(key): n for key, n in counts.items()}
        if ended := _payments_in(counts.items()):
            fields[json.dumps(_MARKED)] = ended
        tallies = [Tally("totals", fields)]
        tallies += _over_time(counts, self._clock())
        try:
            store.tally(tallies)
        except CommitUnknown:  # sending them again could count them twice
            raise
        except Exception:
            with self._lock:
                for key, count in counts.items():
                    self._counts[key] += count
            raise


def _over_time(counts: Counter[tuple[str, ...]], now: float) -> Iterator[Tally]:
    quotes = 0
    declines: Counter[str] = Counter()
    for key, count in counts.items():
        if key[0] == "quotes":
            quotes += count
        elif key[0] == "declines":
            declines[key[2]] += count
    if quotes:
        yield from (each.add(now, {"": quotes}) for each in (_RECENT_QUOTES, _QUOTES))
    if declines:
        kept_in = (_RECENT_DECLINES, _DECLINES, _DAILY_DECLINES)
        yield from (each.add(now, declines) for each in kept_in)


def totals(store: Store) -> list[tuple[list[str], int]]:
    return sorted(
        (json.loads(key), n) for key, n in store.tally([Tally("totals", read=True)])[0].items()
    )


def payments_of_earlier_releases(store: Store) -> int:
    """It rises while one of their workers is selling."""
    counts = {tuple(key): count for key, count in totals(store)}
    return _payments_in(counts.items()) - counts.get(_MARKED, 0)


def _payments_in(counts: Iterable[tuple[tuple[str, ...], int]]) -> int:
    return sum(count for key, count in counts if key[0] == "payments" and key[2] != "declined")


class Declines(TypedDict):
    reason: str
    count: int


class Counted(TypedDict):
    quotes: list[int] | None  # None unless all of them are kept, and finely enough
    declines: list[Declines]  # of the part of the period that is kept, most first


class _Stretch(NamedTuple):
    series: _Series
    since: float
    until: float


_Found = list[tuple[float, str, int]]  # when a slot began, a label and its count


def counted(store: Store, edges: Sequence[float], now: float) -> Counted:
    """The quotes of each step between `edges`, which are epoch seconds, and the declines of all."""
    is_fine = edges[1] - edges[0] < _QUARTER
    quoted = _RECENT_QUOTES if is_fine else _QUOTES
    since, until = max(edges[0], now - quoted.kept_for), min(edges[-1], now + quoted.step)
    declined = [_Stretch(_RECENT_DECLINES, since, until)] if is_fine else _by_days(since, until)
    is_kept = since == edges[0]
    of_quotes = [_Stretch(quoted, since, until), _Stretch(_OLD_DAYS, since // _DAY * _DAY, until)]
    found = _read(store, declined + of_quotes if is_kept else declined)

    declines: Counter[str] = Counter()
    for part in found[: len(declined)]:
        for _, reason, count in part:
            declines[reason] += count
    ranked = sorted(declines.items(), key=lambda item: (-item[1], item[0]))
    quotes = None
    if is_kept:
        new, old_days = found[-2:]
        old = _old_quotes(store, edges, now, old_days)
        quotes = None if old is None else _by_step(new + old, edges)
    return Counted(quotes=quotes, declines=[Declines(reason=r, count=n) for r, n in ranked])


def _by_days(since: float, until: float) -> list[_Stretch]:
    """Whole days of UTC are read as one count each, and only the two ends by the quarter."""
    first = min(-(-since // _DAY) * _DAY, until)
    last = max(until // _DAY * _DAY, first)
    return [
        _Stretch(_DECLINES, since, first),
        _Stretch(_DAILY_DECLINES, first, last),
        _Stretch(_DECLINES, last, until),
    ]


def _old_quotes(store: Store, edges: Sequence[float], now: float, days: _Found) -> _Found | None:
    """Those that an earlier release counted. After a day or so, it keeps only `days`, of UTC."""
    if not days:
        return []
    step = edges[1] - edges[0]
    finer = _OLD_RECENT if step < _QUARTER else _OLD_QUARTERS
    if edges[0] >= now - finer.kept_for:
        return _read(store, [_Stretch(finer, edges[0], min(edges[-1], now + finer.step))])[0]
    if step < _DAY / 2:
        return None
    # Each goes to the step that has most of it.
    return [((day + min(day + _DAY, now)) / 2, "", count) for day, _, count in days]


def _read(store: Store, stretches: Sequence[_Stretch]) -> list[_Found]:
    """In one round trip."""
    groups = [each.series.groups(each.since, each.until) for each in stretches]
    answers = iter(store.tally([Tally(name, read=True) for names in groups for name in names]))
    return [
        list(_within(stretch, [next(answers) for _ in names]))
        for stretch, names in zip(stretches, groups, strict=True)
    ]


def _within(
    stretch: _Stretch, groups: Iterable[dict[str, int]]
) -> Iterator[tuple[float, str, int]]:
    kept_in, since, until = stretch
    for fields in groups:
        for field, count in fields.items():
            if kept_in.name != "series":
                slot, _, label = field.partition(" ")
            elif field.endswith(', "quotes", ""]'):
                slot, _, label = json.loads(field)
            else:
                continue
            began = int(slot) * kept_in.step
            if since <= began < until:
                yield began, label, count


def _by_step(found: _Found, edges: Sequence[float]) -> list[int]:
    steps = [0] * (len(edges) - 1)
    for moment, _, count in found:
        if edges[0] <= moment < edges[-1]:
            steps[bisect_right(edges, moment) - 1] += count
    return steps
