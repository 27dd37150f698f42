"""Surge that holds a capacity. Its `Load` is one record in the store, and each worker quotes from a copy."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from ...store.drafts import Values
from ...values.money import EXACT
from .base import Control, clean, formatted
from .capacity import Capacity
from .load import Load, tick_at


class Loads:
    """Reads and writes the records, by a time that never runs back.

    A worker that finds a record ahead of its clock goes on from there. So all keep the time of the
    fastest, and no stretch of it refills a bucket twice.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._ahead = clock, 0.0

    def now(self) -> float:
        return self._clock() + self._ahead

    def up_to_date(self, load: Load, rate: float) -> Load:
        now = self._clock()
        ahead = self._ahead = max(self._ahead, load.at - now)
        return load.advanced(rate, max(now + ahead, load.at))

    @staticmethod
    def read(txn: Values, name: str) -> Load:
        """A later release may add to the record."""
        return Load(*(txn.get(f"capacity:{name}") or ())[: len(Load._fields)])

    @staticmethod
    def write(txn: Values, name: str, load: Load, expires: float) -> None:
        txn.set(f"capacity:{name}", list(load), expires)


class _Copy(NamedTuple):
    load: Load
    tick: float  # in which its reading began


class Holding(Control):
    """It needs no lock, since each of its values is replaced whole."""

    def __init__(self, capacity: Capacity, loads: Loads) -> None:
        self.capacity, self._rate, self._loads = capacity, capacity.rate, loads
        self._copy = _Copy(Load(), -math.inf)
        self._known = self._copy, -1, 1.0  # the multiplier of a copy, in a tick

    def is_stale(self, wall_time: float) -> bool:
        return not 0 <= tick_at(self._loads.now()) - self._copy.tick <= 1

    def learn(self, load: Load, began: float) -> bool:
        """Gives whether it has changed."""
        before, self._copy = self._copy, _Copy(load, tick_at(began))
        return load != before.load

    def multiplier(self) -> float:
        copy, tick = self._copy, tick_at(self._loads.now())
        known_of, known_in, multiplier = self._known
        if known_of is not copy or known_in != tick:
            multiplier = self._loads.up_to_date(copy.load, self._rate).multiplier
            self._known = copy, tick, multiplier
        return multiplier

    def explain(self) -> str:
        return f"to hold {self.capacity.text}"

    def state(self, base: Decimal) -> "Held":
        capacity, load = self.capacity, self._loads.up_to_date(self._copy.load, self._rate)
        multiplier = min(clean(load.multiplier), capacity.ceiling(base))
        demand = round(load.demand * capacity.period)
        is_at_rest = load.multiplier == 1 and not (demand or load.this_tick or load.last_tick)
        return Held(capacity, base, demand, multiplier, load.served, load.turned_away, is_at_rest)


class Held(NamedTuple):
    capacity: Capacity
    base: Decimal
    demand: int  # in the capacity's unit
    multiplier: Decimal
    served: int
    turned_away: int
    is_at_rest: bool

    def prices(self) -> dict[str, object]:
        price, times = EXACT.multiply(self.base, self.multiplier), self.multiplier
        level = 0 if times == 1 else 1 if times < self.capacity.ceiling(self.base) else 2
        return {
            "demand": self.demand,
            "rawPrice": price,
            "smoothedPrice": price,
            "formattedPrice": formatted(price),
            "tier": {
                "level": level,
                "name": ("Base", "Holding", "Max")[level],
                "multiplier": float(times),
                "demand": self.demand,
            },
            "served": self.served,
            "turnedAway": self.turned_away,
        }

    @property
    def slow_key(self) -> object:
        return self.capacity, self.base

    def slow_parts(self) -> dict[str, object]:
        capacity = self.capacity
        config = {"basePrice": self.base, "capacity": capacity.text, "max": capacity.most_text}
        return {"config": config}
