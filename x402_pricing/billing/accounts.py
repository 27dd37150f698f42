"""A buyer's tabs, and their bills. All are in one record, so that a charge, the limit and a payment meet."""

import time
from collections.abc import Callable, Container, Sequence
from decimal import Decimal
from typing import NamedTuple

from ..prices.offer import Bill, Offer
from ..store.drafts import Values
from ..values.money import ZERO, exact, format_money, plain
from ..values.tills import Till
from .holds import (
    BillHold,
    HoldAction,
    HoldOwner,
    Purchase,
    Stale,
    begin_purchase,
    purchase_after,
    wait_for,
)
from .marks import mark_changed
from .tabs import Tab

TABS = "tabs:"
# Seconds for which the request that paid a balance has the reopened tab to itself.
_FIRST_IN_LINE = 2.0


class Billing(NamedTuple):
    """What a shop can collect."""

    top_level: Till
    can_collect: Callable[[Till], object]


class Account:
    def __init__(self, txn: Values, buyer: str, billing: Billing | None = None) -> None:
        """Without `billing`, every tab counts."""
        self._txn, self.buyer, self._billing = txn, buyer, billing
        record = txn.get(TABS + buyer) or {"cycle": 0, "paying": None, "tabs": {}}
        self.cycle: int = record["cycle"]  # a bill is good only for the one in which it was made
        self._paying: Purchase | None = record["paying"]
        self.tabs = {name: Tab(stored) for name, stored in record["tabs"].items()}

    def save(self) -> None:
        tabs = {name: tab.stored for name, tab in self.tabs.items()}
        self._txn.set(
            TABS + self.buyer, {"cycle": self.cycle, "paying": self._paying, "tabs": tabs}
        )
        mark_changed(self._txn, f"buyer:{self.buyer}")

    def _till_of(self, tab: Tab) -> Till | None:
        """None for the top-level one."""
        return None if self._billing and tab.till == self._billing.top_level else tab.till

    def _collectable(self) -> dict[str, Tab]:
        billing = self._billing
        return {
            name: tab
            for name, tab in self.tabs.items()
            if not (billing and tab.till) or billing.can_collect(tab.till)
        }

    @property
    @exact
    def owed(self) -> Decimal:
        """A credit on one tab is kept for that tab."""
        return sum((max(tab.balance, ZERO) for tab in self._collectable().values()), ZERO)

    def due_tabs(self, now: float) -> list[str]:
        return [name for name, tab in self._collectable().items() if tab.is_due(now)]

    def statement(self, now: float) -> dict[str, object]:
        tabs = [{"name": name, **tab.statement(now)} for name, tab in self._collectable().items()]
        return {"buyer": self.buyer, "currency": "USD", "balance": plain(self.owed), "tabs": tabs}

    @exact
    def bill(self, first: Sequence[str], in_part: Container[str] = ()) -> Offer:
        """Those tabs and then the others, while they have one till and the sum is within the limit of each.

        Of one that is `in_part`, it takes as much as fits.
        """
        names = dict.fromkeys([*first, *self._collectable()])
        owing = {name: self.tabs[name] for name in names if self.tabs[name].balance > 0}
        till = next(map(self._till_of, owing.values()), None)
        parts: dict[str, Decimal] = {}
        limits: list[Decimal] = []
        for name, tab in owing.items():
            limit = Decimal(tab.stored["limit"]) or tab.balance  # zero: it gives no more credit
            room = min([*limits, limit]) - sum(parts.values())
            part = min(tab.balance, room if name in in_part else limit)
            if self._till_of(tab) == till and 0 < part <= room:
                parts[name] = part
                limits.append(limit)
        steps = tuple(f"for the tab {name}: {format_money(part)}" for name, part in parts.items())
        total = sum(parts.values(), ZERO)
        if len(parts) > 1:
            steps += (f"in all {format_money(total)}",)
        bill = Bill(self.cycle, {name: plain(part) for name, part in parts.items()}, till)
        return Offer(total, steps, bill=bill)

    def wait_for_turn(self, paid_by: str | None) -> dict[str, str]:
        """Gives what each tab owed before the bill that `paid_by` paid."""
        paying = self._paying
        if paying and paying["id"] == paid_by:
            self._paying = None
            return paying.get("owed", {})
        wait_for(paying)
        return {}

    def begin_payment(self, bill: Bill, owner: HoldOwner, request_follows: bool) -> BillHold:
        wait_for(self._paying)
        if bill.cycle != self.cycle:
            raise Stale
        self._paying = begin_purchase(owner)
        self.save()
        return BillHold(
            kind="bill", buyer=self.buyer, parts=bill.parts, request_follows=request_follows
        )

    def update_payment(
        self, hold: BillHold, action: HoldAction, payment_id: str, charged: Decimal
    ) -> None:
        self._paying = purchase_after(self._paying, payment_id, action)
        if action is HoldAction.CAPTURE and hold["request_follows"] and not self._paying:
            owed = {name: plain(self.tabs[name].balance) for name in hold["parts"]}
            lapses = time.time() + _FIRST_IN_LINE
            self._paying = Purchase(id=payment_id, lapses=lapses, stuck=False, owed=owed)
        if action in (HoldAction.CAPTURE, HoldAction.REVERSE):
            # What rounding or min_charge added to the bill is not lost: it is a credit on the first tab.
            surplus = max(charged - sum(map(Decimal, hold["parts"].values())), ZERO)
            for name, part in hold["parts"].items():
                paid, surplus = Decimal(part) + surplus, ZERO
                self.tabs[name].add_payment(paid if action is HoldAction.CAPTURE else -paid)
            self.cycle += 1
        self.save()
