"""Counting the requests that a free tier has given. Everything here runs inside one store transaction."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from ..prices.offer import FreeTierPolicy
from ..store.base import Transaction

_SLACK = 60  # seconds by which a count outlives its period, for clocks that disagree


class FreeLeft(NamedTuple):
    """What a caller is told."""

    remaining: int
    reset: int  # seconds until they return


class Count(NamedTuple):
    """One caller's, or that of all callers together. Its period begins with its first request."""

    key: str
    used: int
    limit: int
    ends: float

    @property
    def left(self) -> int:
        return max(self.limit - self.used, 0)


def load_counts(txn: Transaction, policy: FreeTierPolicy, caller: str, now: float) -> list[Count]:
    limits = {f"free:{policy.name!r}:{caller}": policy.requests}
    if policy.total is not None:
        limits[f"free:{policy.name!r}:total"] = policy.total
    counts = []
    for key, limit in limits.items():
        record = txn.get(key)
        if record is None or record["ends"] <= now:
            record = {"used": 0, "ends": policy.period.after(now)}
        counts.append(Count(key, record["used"], limit, record["ends"]))
    return counts


def what_is_left(counts: Sequence[Count], now: float) -> FreeLeft:
    tightest = min(counts, key=lambda count: (count.left, -count.ends))
    return FreeLeft(tightest.left, math.ceil(tightest.ends - now))


def take_one(txn: Transaction, counts: Sequence[Count], now: float) -> list[Count]:
    taken = [count._replace(used=count.used + 1) for count in counts]
    for count in taken:
        _save(txn, count, now)
    return taken


def give_back(txn: Transaction, taken: Sequence[Count], now: float) -> None:
    for count in taken:
        record = txn.get(count.key)
        if record and record["ends"] == count.ends:  # a new period owes nothing to the last one
            _save(txn, count._replace(used=record["used"] - 1), now)


def _save(txn: Transaction, count: Count, now: float) -> None:
    record = {"used": count.used, "ends": count.ends} if count.used > 0 else None
    txn.set(count.key, record, time.time() + count.ends - now + _SLACK)
