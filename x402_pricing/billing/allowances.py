"""The units that a metric's price includes for a known buyer in each period."""

from decimal import Decimal

from ..prices.offer import Feature
from ..store.base import Transaction
from ..values.money import ZERO
from .holds import AllowanceHold


class Allowance:
    def __init__(self, txn: Transaction, feature: Feature, buyer: str, now: float) -> None:
        self._txn, self._key = txn, f"allowance:{feature.id!r}:{buyer}"
        record = txn.get(self._key)
        if record is None or (record["ends"] is not None and record["ends"] <= now):
            record = {"ends": feature.period.after(now), "used": "0"}
        self._ends, self._used = record["ends"], Decimal(record["used"])
        self.left = max((feature.included or ZERO) - self._used, ZERO)

    def take(self, units: Decimal) -> AllowanceHold:
        self._used, self.left = self._used + units, self.left - units
        self._txn.set(self._key, {"ends": self._ends, "used": str(self._used)})
        return {"kind": "allowance", "key": self._key, "units": str(units), "ends": self._ends}


def return_allowance(txn: Transaction, hold: AllowanceHold) -> None:
    record = txn.get(hold["key"])
    if record and record["ends"] == hold["ends"]:  # a new period owes nothing to the last one
        used = Decimal(record["used"]) - Decimal(hold["units"])
        txn.set(hold["key"], record | {"used": str(used)})
