"""The multipliers that a surge engine has quoted lately, for buyers whose clients drop the quote.

Time is cut into ticks, 60 to a `quote_ttl`, and each keeps only its lowest and its highest.
"""

import threading
from collections.abc import Iterable

from ...values.structs import Struct

TICKS = 60


class Quoted(Struct):
    tick: int
    low: float
    high: float


class RecentMultipliers:
    def __init__(self, quote_ttl: float) -> None:
        self.quote_ttl = quote_ttl
        self._tick_length = quote_ttl / TICKS
        self._lock = threading.Lock()
        self._last = Quoted(-1, 0, 0)
        self._own: dict[int, Quoted] = {}
        self._unshared: dict[int, Quoted] = {}
        self._shared: list[Quoted] = []  # every worker's, as last read
        self.read_at = 0.0
        self.stored_as: dict[int, str] = {}  # by tick: our field in the store

    def tick_at(self, moment: float) -> int:
        return int(moment / self._tick_length)

    def note(self, multiplier: float, now: float) -> None:
        tick, last = int(now / self._tick_length), self._last
        if tick == last.tick and last.low <= multiplier <= last.high:
            return
        with self._lock:
            known = self._own.get(tick)
            if known is None:
                known = Quoted(tick, multiplier, multiplier)
                self._own = {at: each for at, each in self._own.items() if abs(tick - at) <= TICKS}
            wider = Quoted(tick, min(known.low, multiplier), max(known.high, multiplier))
            self._last = self._own[tick] = self._unshared[tick] = wider

    def between(self, start: float, end: float) -> tuple[float, float] | None:
        """The lowest and the highest, if any was quoted then."""
        ticks = range(self.tick_at(start), self.tick_at(end) + 1)
        with self._lock:
            found = [each for each in (*self._own.values(), *self._shared) if each.tick in ticks]
        if not found:
            return None
        return min(each.low for each in found), max(each.high for each in found)

    def take_unshared(self) -> list[Quoted]:
        with self._lock:
            taken, self._unshared = self._unshared, {}
        return list(taken.values())

    def leave_to_parent(self) -> None:
        """After a fork: the parent's fields are its own to write and replace."""
        self._lock, self._unshared, self.stored_as = threading.Lock(), {}, {}

    def learn(self, shared: Iterable[Quoted]) -> None:
        self._shared = list(shared)
