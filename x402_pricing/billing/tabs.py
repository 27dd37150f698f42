"""Tabs. All of one buyer's are in one record, so that a charge, the limit and a payment meet in one transaction."""

import time
from decimal import Decimal
from typing import TypedDict

from ..prices.offer import Bill, Offer, TabPolicy, pass_label
from ..store.base import Transaction
from ..values.durations import iso_time
from ..values.money import ONE, ZERO, exact, format_money, plain
from ..values.tariff import Tariff
from .holds import (
    BillHold,
    Busy,
    HoldAction,
    HoldOwner,
    PayNow,
    Purchase,
    Stale,
    TabHold,
    begin_purchase,
    purchase_after,
    wait_for,
)
from .tiers import Tiers

TABS = "tabs:"
# Seconds for which the request that paid a balance has the reopened tab to itself.
_FIRST_IN_LINE = 2.0


# These four are stored as they are, with their numbers as text.
class _Held(TypedDict):
    amount: str
    lapses: float
    total: str | None
    quantity: str


class _Line(TypedDict):
    quantity: str
    amount: str


class _Tab(TypedDict):
    opened: float
    ends: float
    limit: str
    balance: str
    paid: str
    held: dict[str, _Held]  # by payment id
    lines: dict[str, _Line]
    totals: dict[str, str]  # the period's quantity of each price with tiers


class _Record(TypedDict):
    cycle: int
    paying: Purchase | None
    tabs: dict[str, _Tab]


class Account:
    def __init__(self, txn: Transaction, buyer: str) -> None:
        self._txn, self.buyer = txn, buyer
        self._record: _Record = txn.get(TABS + buyer) or _Record(cycle=0, paying=None, tabs={})
        self._tabs = self._record["tabs"]

    def _save(self) -> None:
        self._txn.set(TABS + self.buyer, self._record)

    @property
    @exact
    def owed(self) -> Decimal:
        """A credit on one tab is kept for that tab."""
        return sum((max(Decimal(tab["balance"]), ZERO) for tab in self._tabs.values()), ZERO)

    @exact
    def bill(self, now: float, first: str | None = None) -> Offer:
        """The tab `first`, then those that are due, then others: as much as is within the limit of each."""
        owing = [name for name, tab in self._tabs.items() if Decimal(tab["balance"]) > 0]
        owing.sort(key=lambda name: (name != first, not _is_due(self._tabs[name], now)))
        parts: dict[str, Decimal] = {}
        limits: list[Decimal] = []
        for name in owing:
            balance = Decimal(self._tabs[name]["balance"])
            limit = Decimal(self._tabs[name]["limit"]) or balance  # zero: it gives no more credit
            part = min(balance, limit)
            if sum(parts.values(), part) <= min([*limits, limit]):
                parts[name] = part
                limits.append(limit)
        steps = tuple(f"for the tab {name}: {format_money(part)}" for name, part in parts.items())
        bill = Bill(self._record["cycle"], {name: plain(part) for name, part in parts.items()})
        return Offer(sum(parts.values(), ZERO), steps, bill=bill)

    def hold(self, offer: Offer, owner: HoldOwner, paid_by: str | None) -> tuple[Offer, TabHold]:
        """Make room for a charge, and give the offer at its price on this tab.

        A request that has just paid a bill, as `paid_by`, is not asked again.
        """
        policy = offer.tab
        assert policy
        name = str(policy.period)
        if offer.access:
            name += f" {pass_label(offer.access.name)}"
        self._wait_for_turn(paid_by)
        due = [each for each, tab in self._tabs.items() if _is_due(tab, owner.now)]
        if due and not paid_by:
            raise PayNow(self.bill(owner.now, name if name in due else None))
        tab = self._current_tab(name, policy, owner.now)
        held = tab["held"]

        quantity = ONE if offer.quantity is None or offer.access else offer.quantity
        tiers = Tiers.of(offer, policy.line)
        if tiers:
            offer = _priced_by_total(tab, tiers, offer, quantity)
        elif offer.amount > policy.limit:
            raise PayNow(offer)
        committed = Decimal(tab["balance"]) + sum(
            Decimal(other["amount"]) for other in held.values()
        )
        if not paid_by and committed + offer.amount > policy.limit:
            if held:  # requests under way may yet fail, or cost less than their ceiling
                raise Busy(next(iter(held)))
            raise PayNow(self.bill(owner.now, name))
        total = tiers.total if tiers else None
        held[owner.payment_id] = _Held(
            amount=str(offer.amount), lapses=owner.lapses, total=total, quantity=str(quantity)
        )
        self._save()
        return offer, TabHold(
            kind="tab",
            buyer=self.buyer,
            tariff=tiers.tariff.dump() if tiers else None,
            tab=name,
            line=policy.line,
            quantity=str(quantity),
            total=total,
        )

    def _wait_for_turn(self, paid_by: str | None) -> None:
        paying = self._record["paying"]
        if paying and paying["id"] == paid_by:
            self._record["paying"] = None
        else:
            wait_for(paying)

    def _current_tab(self, name: str, policy: TabPolicy, now: float) -> _Tab:
        """In its present period, and without the holds that have lapsed."""
        tab = self._tabs.get(name)
        if tab is None or tab["ends"] <= now:
            ends = policy.period.after(now)
            assert ends is not None  # a tab's period is never endless
            tab = self._tabs[name] = _Tab(
                opened=now,
                ends=ends,
                limit=str(policy.limit),
                balance=tab["balance"] if tab else "0",
                paid="0",
                held=tab["held"] if tab else {},
                lines={},
                totals={},
            )
        tab["limit"] = str(policy.limit)
        tab["held"] = {
            key: held for key, held in tab["held"].items() if held["lapses"] > time.time()
        }
        return tab

    def close_hold(
        self, hold: TabHold, action: HoldAction, payment_id: str, charged: Decimal
    ) -> Decimal:
        """Returns what the request comes to, which is never more than `charged`."""
        tab = self._tabs[hold["tab"]]
        tab["held"].pop(payment_id, None)
        if action is HoldAction.CAPTURE:
            quantity = Decimal(hold["quantity"])
            if hold["tariff"] and hold["total"]:
                tiers = Tiers(Tariff.load(hold["tariff"]), hold["total"])
                before = _total(tab, tiers.total)
                charged = min(charged, tiers.added_cost(before, quantity))
                tab["totals"][tiers.total] = str(before + quantity)
            _add_charge(tab, hold["line"], quantity, charged)
        elif action is HoldAction.REVERSE:
            quantity = Decimal(hold["quantity"])
            if hold["total"] and hold["total"] in tab["totals"]:
                tab["totals"][hold["total"]] = str(_total(tab, hold["total"]) - quantity)
            _add_charge(tab, hold["line"], -quantity, -charged)
        self._save()
        return charged

    def credit_pass(self, pass_name: str, amount: Decimal) -> None:
        for name, tab in self._tabs.items():
            if name.partition(" ")[2] == pass_label(pass_name):
                _add_charge(tab, "Already paid from your wallet", ONE, -amount)
                self._record["cycle"] += 1  # bills that have been quoted are now too high
                self._save()
                return

    def begin_payment(self, bill: Bill, owner: HoldOwner, request_follows: bool) -> BillHold:
        wait_for(self._record["paying"])
        if bill.cycle != self._record["cycle"]:
            raise Stale
        self._record["paying"] = begin_purchase(owner)
        self._save()
        return BillHold(
            kind="bill", buyer=self.buyer, parts=bill.parts, request_follows=request_follows
        )

    def update_payment(
        self, hold: BillHold, action: HoldAction, payment_id: str, charged: Decimal
    ) -> None:
        self._record["paying"] = purchase_after(self._record["paying"], payment_id, action)
        if action in (HoldAction.CAPTURE, HoldAction.REVERSE):
            # What rounding or min_charge added to the bill is not lost: it is a credit on the first tab.
            surplus = max(charged - sum(map(Decimal, hold["parts"].values())), ZERO)
            sign = 1 if action is HoldAction.CAPTURE else -1
            for name, part in hold["parts"].items():
                tab, paid = self._tabs[name], sign * (Decimal(part) + surplus)
                tab["balance"] = _plus(tab["balance"], -paid)
                tab["paid"] = _plus(tab["paid"], paid)
                surplus = ZERO
            self._record["cycle"] += 1
            if sign > 0 and hold["request_follows"] and not self._record["paying"]:
                self._record["paying"] = Purchase(
                    id=payment_id, lapses=time.time() + _FIRST_IN_LINE, stuck=False
                )
        self._save()

    def statement(self, now: float) -> dict[str, object]:
        tabs = [
            {
                "name": name,
                "openedAt": iso_time(tab["opened"]),
                "endsAt": iso_time(tab["ends"]),
                "due": _is_due(tab, now),
                "limit": plain(Decimal(tab["limit"])),
                "balance": plain(Decimal(tab["balance"])),
                "paid": plain(Decimal(tab["paid"])),
                "lines": [
                    {"invoiceDisplayName": label, **line} for label, line in tab["lines"].items()
                ],
            }
            for name, tab in self._tabs.items()
        ]
        return {
            "buyer": self.buyer,
            "currency": "USD",
            "balance": plain(self.owed),
            "tabs": tabs,
        }


def _priced_by_total(tab: _Tab, tiers: Tiers, offer: Offer, quantity: Decimal) -> Offer:
    before = _total(tab, tiers.total)
    others = {
        payment_id: Decimal(other["quantity"])
        for payment_id, other in tab["held"].items()
        if other["total"] == tiers.total
    }
    under_way = sum(others.values(), ZERO)
    # Across a band's end, each one's price would depend on which of them succeed, and in what order.
    if others and tiers.tariff.changes_band(before, before + under_way + quantity):
        raise Busy(next(iter(others)))
    priced = tiers.on_the_tab(offer, before + under_way, quantity)
    if priced.amount > Decimal(tab["limit"]):
        raise PayNow(tiers.paid_at_once(offer, before, quantity))
    return priced


def _add_charge(tab: _Tab, label: str, quantity: Decimal, amount: Decimal) -> None:
    line = tab["lines"].setdefault(label, _Line(quantity="0", amount="0"))
    line["quantity"] = _plus(line["quantity"], quantity)
    line["amount"] = _plus(line["amount"], amount)
    tab["balance"] = _plus(tab["balance"], amount)


def _total(tab: _Tab, total: str) -> Decimal:
    return Decimal(tab["totals"].get(total, 0))


def _is_due(tab: _Tab, now: float) -> bool:
    return tab["ends"] <= now and Decimal(tab["balance"]) > 0


def _plus(stored: str, amount: Decimal) -> str:
    return plain(Decimal(stored) + amount)
