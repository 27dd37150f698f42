"""Units that are given in each period: a free tier's requests, and a price object's allowance."""

import math
import time
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..prices.offer import FreeTierPolicy
from ..store.drafts import Values
from ..values.durations import Duration
from ..values.money import ZERO
from .holds import AllowanceHold

_SLACK = 60  # seconds by which a count outlives its period, for clocks that disagree


class Quota:
    """Its period begins with its first unit. Those with one key and one period share a count."""

    def __init__(self, txn: Values, key: str, limit: Decimal, period: Duration, now: float) -> None:
        self._txn, self._period, self._now = txn, str(period), now
        # The first period to count has the plain key, which is all that store format 2 knows.
        self._key = f"{period}:{key}"
        record = self._current(self._key)
        if record is None:
            plain = self._current(key)
            if plain is None or plain.get("period", self._period) == self._period:
                self._key, record = key, plain
        self.ends: float | None = record["ends"] if record else period.after(now)
        self._used = Decimal(record["used"]) if record else ZERO
        self.left = max(limit - self._used, ZERO)

    def _current(self, key: str) -> dict[str, Any] | None:
        record: dict[str, Any] | None = self._txn.get(key)
        return record if record and (record["ends"] is None or record["ends"] > self._now) else None

    def take(self, units: Decimal) -> AllowanceHold:
        self._used, self.left = self._used + units, self.left - units
        expires = self.ends and time.time() + self.ends - self._now + _SLACK
        record = {"ends": self.ends, "used": _stored(self._used), "period": self._period}
        self._txn.set(self._key, record, expires)
        return AllowanceHold(
            kind="allowance", key=self._key, units=str(units), ends=self.ends, expires=expires
        )


def give_back(txn: Values, hold: AllowanceHold) -> None:
    record = txn.get(hold["key"])
    if record and record["ends"] == hold["ends"]:  # a new period owes nothing to the last one
        used = Decimal(record["used"]) - Decimal(hold["units"])
        rest = record | {"used": _stored(used)} if used > 0 else None
        txn.set(hold["key"], rest, hold.get("expires"))


def _stored(units: Decimal) -> int | str:
    return int(units) if units == int(units) else str(units)


class FreeLeft(NamedTuple):
    """What a caller is told of a free tier."""

    remaining: int
    reset: int  # seconds until they return

    @classmethod
    def of(cls, quotas: Sequence[Quota], now: float) -> "FreeLeft":
        tightest = min(quotas, key=lambda quota: (quota.left, -(quota.ends or 0)))
        return cls(int(tightest.left), math.ceil((tightest.ends or 0) - now))


def free_quotas(txn: Values, policy: FreeTierPolicy, caller: str, now: float) -> list[Quota]:
    """The caller's, and that of all callers together."""
    return [
        Quota(txn, f"free:{policy.name!r}:{whose}", Decimal(limit), policy.period, now)
        for whose, limit in ((caller, policy.requests), ("total", policy.total))
        if limit is not None
    ]
