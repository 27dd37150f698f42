"""One tab: its balance, its period, and the requests that are under way on it."""

import time
from decimal import Decimal
from typing import Any, NotRequired, Self, TypedDict

from ..prices.offer import TabPolicy
from ..values.durations import iso_time
from ..values.money import plain
from ..values.tills import Till
from .holds import Busy
from .tiers import Tiers


# These are stored as they are, with their numbers as text.
class Held(TypedDict):
    amount: str
    lapses: float
    total: str | None
    quantity: str


class StoredTab(TypedDict):
    opened: float
    ends: float
    limit: str
    balance: str
    paid: str
    held: dict[str, Held]  # by payment id
    lines: dict[str, dict[str, str]]  # each with its quantity and amount
    totals: dict[str, str]  # the period's quantity of each price with tiers, as `Tiers` names it
    till: NotRequired[Any]  # an earlier release's has none, and is paid to the top-level one


class Tab:
    def __init__(self, stored: StoredTab) -> None:
        self.stored = stored
        self.till = Till.load(stored.get("till"))

    @classmethod
    def as_of(cls, now: float, earlier: "Tab | None", policy: TabPolicy, till: Till) -> Self:
        """In its present period, and without the holds that have lapsed."""
        stored = earlier.stored if earlier else None
        if stored is None or stored["ends"] <= now:
            ends = policy.period.after(now)
            assert ends is not None  # a tab's period is never endless
            balance, held = (stored["balance"], stored["held"]) if stored else ("0", {})
            stored = StoredTab(
                opened=now,
                ends=ends,
                limit="0",
                balance=balance,
                paid="0",
                held=held,
                lines={},
                totals={},
            )
        held = {key: each for key, each in stored["held"].items() if each["lapses"] > time.time()}
        return cls(stored | {"limit": str(policy.limit), "till": till, "held": held})

    @property
    def balance(self) -> Decimal:
        return Decimal(self.stored["balance"])

    @property
    def committed(self) -> Decimal:
        """With all that the requests under way may add."""
        return sum((Decimal(each["amount"]) for each in self.stored["held"].values()), self.balance)

    def is_due(self, now: float) -> bool:
        return self.stored["ends"] <= now and self.balance > 0

    def total(self, name: str) -> Decimal:
        return Decimal(self.stored["totals"].get(name, 0))

    def total_before(self, tiers: Tiers, units: Decimal) -> Decimal:
        """With the units of the requests under way."""
        others = [each for each in self.stored["held"].values() if each["total"] == tiers.total]
        done = self.total(tiers.total)
        before = sum((Decimal(each["quantity"]) for each in others), done)
        # Across a band's end, each one's price would depend on which of them succeed, and in what order.
        if others and tiers.tariff.changes_band(done, before + units):
            raise Busy
        return before

    def add_units(self, total: str, units: Decimal) -> None:
        self.stored["totals"][total] = str(self.total(total) + units)

    def add_charge(self, label: str, units: Decimal, amount: Decimal) -> None:
        line = self.stored["lines"].setdefault(label, {"quantity": "0", "amount": "0"})
        line["quantity"] = plain(Decimal(line["quantity"]) + units)
        line["amount"] = plain(Decimal(line["amount"]) + amount)
        self.stored["balance"] = plain(self.balance + amount)

    def add_payment(self, amount: Decimal) -> None:
        self.stored["paid"] = plain(Decimal(self.stored["paid"]) + amount)
        self.stored["balance"] = plain(self.balance - amount)

    def statement(self, now: float) -> dict[str, object]:
        stored = self.stored
        return {
            "openedAt": iso_time(stored["opened"]),
            "endsAt": iso_time(stored["ends"]),
            "due": self.is_due(now),
            "limit": plain(Decimal(stored["limit"])),
            "balance": plain(self.balance),
            "paid": plain(Decimal(stored["paid"])),
            "lines": [
                {"invoiceDisplayName": label, **line} for label, line in stored["lines"].items()
            ],
        }
