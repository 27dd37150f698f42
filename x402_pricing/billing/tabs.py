"""Tabs. All of one buyer's are in one record, so that a charge, the limit and a payment meet in one transaction."""

import time
from collections.abc import Callable, Container, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, NotRequired, TypedDict

from ..prices.offer import Bill, Offer, TabPolicy, pass_label
from ..store.drafts import Values
from ..values.durations import iso_time
from ..values.money import ONE, ZERO, exact, format_money, plain
from ..values.tariff import Tariff
from ..values.tills import Till
from .holds import (
    BillHold,
    Busy,
    Hold,
    HoldAction,
    HoldOwner,
    Purchase,
    Stale,
    TabHold,
    TierUnitsHold,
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
    till: NotRequired[Any]  # one from store format 2 has none, and is paid to the top-level one


class _Record(TypedDict):
    cycle: int
    paying: Purchase | None
    tabs: dict[str, _Tab]


class Billing(NamedTuple):
    """What a shop can collect."""

    top_level: Till | None = None
    can_collect: Callable[[Till], object] = lambda till: True


_ANY_MONEY = Billing()


class Charge(NamedTuple):
    offer: Offer  # at the price that the period's total gives it
    is_on_tab: bool  # if not, it is paid at once
    holds: Sequence[Hold] = ()
    bill: Offer | None = None  # to be paid first


class Account:
    def __init__(self, txn: Values, buyer: str, billing: Billing = _ANY_MONEY) -> None:
        self._txn, self.buyer, self._billing = txn, buyer, billing
        self._record: _Record = txn.get(TABS + buyer) or _Record(cycle=0, paying=None, tabs={})
        self._tabs = self._record["tabs"]

    def _save(self) -> None:
        self._txn.set(TABS + self.buyer, self._record)

    def _till_of(self, name: str) -> Till | None:
        """None for the top-level one."""
        till = Till.load(self._tabs[name].get("till"))
        return None if till == self._billing.top_level else till

    def _collectable(self) -> dict[str, _Tab]:
        return {
            name: tab
            for name, tab in self._tabs.items()
            if not (till := self._till_of(name)) or self._billing.can_collect(till)
        }

    @property
    @exact
    def owed(self) -> Decimal:
        """A credit on one tab is kept for that tab."""
        return sum(
            (max(Decimal(tab["balance"]), ZERO) for tab in self._collectable().values()), ZERO
        )

    def due_tabs(self, now: float) -> list[str]:
        return [name for name, tab in self._collectable().items() if _is_due(tab, now)]

    @exact
    def bill(self, first: Sequence[str], in_part: Container[str] = ()) -> Offer:
        """Those tabs and then the others, while they have one till and the sum is within the limit of each.

        Of one that is `in_part`, it takes as much as fits.
        """
        names = dict.fromkeys([*first, *self._collectable()])
        owing = [name for name in names if Decimal(self._tabs[name]["balance"]) > 0]
        till = self._till_of(owing[0]) if owing else None
        parts: dict[str, Decimal] = {}
        limits: list[Decimal] = []
        for name in owing:
            balance = Decimal(self._tabs[name]["balance"])
            limit = Decimal(self._tabs[name]["limit"]) or balance  # zero: it gives no more credit
            room = min([*limits, limit]) - sum(parts.values())
            part = min(balance, room if name in in_part else limit)
            if self._till_of(name) == till and 0 < part <= room:
                parts[name] = part
                limits.append(limit)
        steps = tuple(f"for the tab {name}: {format_money(part)}" for name, part in parts.items())
        bill = Bill(
            self._record["cycle"], {name: plain(part) for name, part in parts.items()}, till
        )
        return Offer(sum(parts.values(), ZERO), steps, bill=bill)

    def put(
        self, offer: Offer, units: Decimal, till: Till, owner: HoldOwner, paid_by: str | None
    ) -> Charge:
        """A request that has just paid a bill, as `paid_by`, is asked again only if its own tab is still full."""
        policy = offer.tab
        assert policy
        owed_before = self._wait_for_turn(paid_by)
        due = [] if paid_by else self.due_tabs(owner.now)
        name = self._name_for(offer, till)
        tab = self._current_tab(name, policy, till, owner.now)
        tiers = Tiers.of(offer, tab["totals"])
        priced = (
            tiers.on_the_tab(offer, _total_before(tab, tiers, units), units) if tiers else offer
        )
        if priced.amount > policy.limit:
            priced = tiers.paid_at_once(offer, _total(tab, tiers.total), units) if tiers else offer
            return Charge(priced, bool(due), bill=self.bill(due) if due else None)

        held = tab["held"]
        committed = sum(
            (Decimal(each["amount"]) for each in held.values()), Decimal(tab["balance"])
        )
        # A balance above a limit that has been lowered is paid in parts, and may only fall.
        has_room = committed + priced.amount <= max(policy.limit, Decimal(owed_before.get(name, 0)))
        if held and not (has_room or due):  # they may yet fail, or cost less than their ceiling
            raise Busy(next(iter(held)))
        # Its own tab comes first if that stands in its way, so that one payment is enough.
        if name in due:
            return Charge(priced, True, bill=self.bill([name, *due]))
        if not has_room:  # it may be full every time, and others that are due must still be paid
            return Charge(priced, True, bill=self.bill([name, *due], in_part=due))
        if due:
            return Charge(priced, True, bill=self.bill(due))

        total = tiers.total if tiers else None
        held[owner.payment_id] = _Held(
            amount=str(priced.amount), lapses=owner.lapses, total=total, quantity=str(units)
        )
        self._save()
        hold = TabHold(
            kind="tab",
            buyer=self.buyer,
            tariff=tiers.tariff.dump() if tiers else None,
            tab=name,
            line=policy.line,
            quantity=str(units),
            total=total,
        )
        return Charge(priced, True, [hold])

    def pay_at_once(self, offer: Offer, units: Decimal, till: Till, owner: HoldOwner) -> Charge:
        """Its units count toward the period's total, or each such request would get the cheapest ones."""
        assert offer.tab
        name = self._name_for(offer, till)
        if name not in self.due_tabs(owner.now):  # which a new period would put off
            self._current_tab(name, offer.tab, till, owner.now)
        tab = self._tabs[name]
        tiers = Tiers.of(offer, tab["totals"])
        if tiers is None:
            return Charge(offer, False)
        priced = tiers.paid_at_once(offer, _total_before(tab, tiers, units), units)
        if tiers.reprices:  # what it did not pay for, later requests would be charged or credited
            return Charge(priced, False)
        _add_units(tab, tiers.total, units)
        self._save()
        hold = TierUnitsHold(
            kind="tier_units",
            buyer=self.buyer,
            tab=name,
            opened=tab["opened"],
            total=tiers.total,
            quantity=str(units),
        )
        return Charge(priced, False, [hold])

    def _wait_for_turn(self, paid_by: str | None) -> dict[str, str]:
        """Gives what each tab owed before the bill that `paid_by` paid."""
        paying = self._record["paying"]
        if paying and paying["id"] == paid_by:
            self._record["paying"] = None
            return paying.get("owed", {})
        wait_for(paying)
        return {}

    def _name_for(self, offer: Offer, till: Till) -> str:
        """Debts to different wallets, or in different money, are never on one tab."""
        assert offer.tab
        name = str(offer.tab.period)
        if offer.access:
            name += f" {pass_label(offer.access.name)}"
        apart = f"{name} ({till.label})"
        taken_by = Till.load(self._tabs[name].get("till")) if name in self._tabs else None
        if till.owner or apart in self._tabs or (taken_by and taken_by.label != till.label):
            return apart
        return name

    def _current_tab(self, name: str, policy: TabPolicy, till: Till, now: float) -> _Tab:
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
        tab["limit"], tab["till"] = str(policy.limit), till
        tab["held"] = {
            key: held for key, held in tab["held"].items() if held["lapses"] > time.time()
        }
        return tab

    def close_hold(
        self, hold: TabHold, action: HoldAction, payment_id: str, charged: Decimal
    ) -> Decimal:
        """Returns what the request comes to, which is never more than `charged`."""
        tab, total, units = self._tabs[hold["tab"]], hold["total"], Decimal(hold["quantity"])
        tab["held"].pop(payment_id, None)
        if action is HoldAction.CAPTURE:
            if hold["tariff"] and total:
                tiers = Tiers(Tariff.load(hold["tariff"]), total)
                charged = min(charged, tiers.added_cost(_total(tab, total), units))
                _add_units(tab, total, units)
            _add_charge(tab, hold["line"], units, charged)
        elif action is HoldAction.REVERSE:
            if total and total in tab["totals"]:
                _add_units(tab, total, -units)
            _add_charge(tab, hold["line"], -units, -charged)
        self._save()
        return charged

    def return_units(self, hold: TierUnitsHold) -> None:
        tab = self._tabs[hold["tab"]]
        if tab["opened"] == hold["opened"]:
            _add_units(tab, hold["total"], -Decimal(hold["quantity"]))
            self._save()

    def credit_pass(self, pass_name: str, till: Till | None, amount: Decimal) -> None:
        label = pass_label(pass_name)
        for name in (f"{label} ({till.label})" if till else label, label):
            for tab in (tab for key, tab in self._tabs.items() if key.partition(" ")[2] == name):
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
        if action is HoldAction.CAPTURE and hold["request_follows"] and not self._record["paying"]:
            owed = {name: self._tabs[name]["balance"] for name in hold["parts"]}
            lapses = time.time() + _FIRST_IN_LINE
            self._record["paying"] = Purchase(id=payment_id, lapses=lapses, stuck=False, owed=owed)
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
            for name, tab in self._collectable().items()
        ]
        return {"buyer": self.buyer, "currency": "USD", "balance": plain(self.owed), "tabs": tabs}


def _total_before(tab: _Tab, tiers: Tiers, units: Decimal) -> Decimal:
    """With the units of the requests that are under way."""
    others = {key: held for key, held in tab["held"].items() if held["total"] == tiers.total}
    done = _total(tab, tiers.total)
    before = sum((Decimal(held["quantity"]) for held in others.values()), done)
    # Across a band's end, each one's price would depend on which of them succeed, and in what order.
    if others and tiers.tariff.changes_band(done, before + units):
        raise Busy(next(iter(others)))
    return before


def _add_charge(tab: _Tab, label: str, quantity: Decimal, amount: Decimal) -> None:
    line = tab["lines"].setdefault(label, _Line(quantity="0", amount="0"))
    line["quantity"] = _plus(line["quantity"], quantity)
    line["amount"] = _plus(line["amount"], amount)
    tab["balance"] = _plus(tab["balance"], amount)


def _add_units(tab: _Tab, total: str, units: Decimal) -> None:
    tab["totals"][total] = str(_total(tab, total) + units)


def _total(tab: _Tab, total: str) -> Decimal:
    return Decimal(tab["totals"].get(total, 0))


def _is_due(tab: _Tab, now: float) -> bool:
    return tab["ends"] <= now and Decimal(tab["balance"]) > 0


def _plus(stored: str, amount: Decimal) -> str:
    return plain(Decimal(stored) + amount)
