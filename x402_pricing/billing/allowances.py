"""The units that a metric's price includes for a known buyer in each period."""

from decimal import Decimal
from typing import Any

from ..prices.offer import Feature
from ..store.base import Transaction
from ..values.money import ZERO
from .holds import Effect, Outcome


class Allowance:
    def __init__(self, txn: Transaction, feature: Feature, buyer: str, now: float) -> None:
        self._txn, self._key = txn, f"allowance:{feature.id!r}:{buyer}"
        record = txn.get(self._key)
        if record is None or (record["ends"] is not None and record["ends"] <= now):
            record = {"ends": feature.period.after(now), "used": "0"}
        self._ends, self._used = record["ends"], Decimal(record["used"])
        self.left = max((feature.included or ZERO) - self._used, ZERO)

    def take(self, units: Decimal) -> Effect:
        self._used, self.left = self._used + units, self.left - units
        self._txn.set(self._key, {"ends": self._ends, "used": str(self._used)})
        return {"kind": "allowance", "key": self._key, "units": str(units), "ends": self._ends}


def apply(txn: Transaction, effect: Effect, outcome: Outcome, entry: dict[str, Any]) -> None:
    if outcome == "undone" and (record := txn.get(effect["key"])) and record["ends"] == effect["ends"]:
        txn.set(effect["key"], record | {"used": str(Decimal(record["used"]) - Decimal(effect["units"]))})
