"""A known buyer's request on a route with a tab: it goes on that, waits for a bill, or is paid at once."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from ..prices.offer import Offer, pass_label
from ..store.drafts import Values
from ..values.money import exact
from ..values.tariff import Tariff
from ..values.tills import Till
from .accounts import Account
from .holds import Busy, Hold, HoldAction, HoldOwner, TabHold, TierUnitsHold
from .tabs import Held, Tab
from .tiers import Tiers


class Charge(NamedTuple):
    offer: Offer  # at the price that the period's total gives it
    is_on_tab: bool  # if not, it is paid at once
    holds: Sequence[Hold] = ()
    bill: Offer | None = None  # to be paid first


def put_on_tab(
    account: Account,
    offer: Offer,
    units: Decimal,
    till: Till,
    owner: HoldOwner,
    paid_by: str | None,
) -> Charge:
    """A request that has just paid a bill, as `paid_by`, is asked again only if its own tab is still full."""
    policy = offer.tab
    assert policy
    owed_before = account.wait_for_turn(paid_by)
    due = [] if paid_by else account.due_tabs(owner.now)
    name = _tab_name(account, offer, till)
    tab = account.tabs[name] = Tab.as_of(owner.now, account.tabs.get(name), policy, till)
    tiers = Tiers.of(offer, tab.stored["totals"])
    priced = tiers.on_the_tab(offer, tab.total_before(tiers, units), units) if tiers else offer
    if priced.amount > policy.limit:
        priced = tiers.paid_at_once(offer, tab.total(tiers.total), units) if tiers else offer
        # It takes no credit, so only its own tab can stand in its way: a new period needs that paid.
        return Charge(priced, False, bill=account.bill([name, *due]) if name in due else None)

    # A balance above a limit that has been lowered is paid in parts, and may only fall.
    most = max(policy.limit, Decimal(owed_before.get(name, 0)))
    is_full, held = tab.committed + priced.amount > most, tab.stored["held"]
    if is_full and held and not due:  # they may yet fail, or cost less than their ceiling
        raise Busy
    # Its own tab comes first if that stands in its way, so that one payment is enough.
    if name in due:
        return Charge(priced, True, bill=account.bill([name, *due]))
    if is_full:  # it may be so every time, and others that are due must still be paid
        return Charge(priced, True, bill=account.bill([name, *due], in_part=due))
    if due:
        return Charge(priced, True, bill=account.bill(due))

    total, quantity = tiers.total if tiers else None, str(units)
    held[owner.payment_id] = Held(
        amount=str(priced.amount), lapses=owner.lapses, total=total, quantity=quantity
    )
    account.save()
    tariff = tiers.tariff.dump() if tiers else None
    hold = TabHold(
        kind="tab",
        buyer=account.buyer,
        tab=name,
        line=policy.line,
        quantity=quantity,
        tariff=tariff,
        total=total,
    )
    return Charge(priced, True, [hold])


def pay_at_once(account: Account, offer: Offer, units: Decimal, till: Till, now: float) -> Charge:
    """Its units count toward the period's total, or each such request would get the cheapest ones."""
    assert offer.tab
    name = _tab_name(account, offer, till)
    tab = account.tabs.get(name)
    if not (tab and tab.is_due(now)):  # which a new period would put off
        tab = account.tabs[name] = Tab.as_of(now, tab, offer.tab, till)
    tiers = Tiers.of(offer, tab.stored["totals"])
    if tiers is None:
        return Charge(offer, False)
    priced = tiers.paid_at_once(offer, tab.total_before(tiers, units), units)
    if tiers.reprices:  # later requests would be charged or credited for what this one did not pay
        return Charge(priced, False)
    tab.add_units(tiers.total, units)
    account.save()
    opened, quantity = tab.stored["opened"], str(units)
    hold = TierUnitsHold(
        kind="tier_units",
        buyer=account.buyer,
        tab=name,
        opened=opened,
        total=tiers.total,
        quantity=quantity,
    )
    return Charge(priced, False, [hold])


def _tab_name(account: Account, offer: Offer, till: Till) -> str:
    """Debts to different wallets, or in different money, are never on one tab."""
    assert offer.tab
    name = str(offer.tab.period)
    if offer.access:
        name += f" {pass_label(offer.access.name)}"
    apart = f"{name} ({till.label})"
    taken_by = account.tabs[name].till if name in account.tabs else None
    is_anothers = taken_by and taken_by.label != till.label
    return apart if till.owner or is_anothers or apart in account.tabs else name


def close_hold(
    account: Account, hold: TabHold, action: HoldAction, payment_id: str, charged: Decimal
) -> Decimal:
    """Returns what the request comes to, which is never more than `charged`."""
    tab, total, units = account.tabs[hold["tab"]], hold["total"], Decimal(hold["quantity"])
    tab.stored["held"].pop(payment_id, None)
    if action is HoldAction.CAPTURE:
        if hold["tariff"] and total:
            tiers = Tiers(Tariff.load(hold["tariff"]), total)
            charged = min(charged, tiers.added_cost(tab.total(total), units))
            tab.add_units(total, units)
        tab.add_charge(hold["line"], units, charged)
    elif action is HoldAction.REVERSE:
        if total and total in tab.stored["totals"]:
            tab.add_units(total, -units)
        tab.add_charge(hold["line"], -units, -charged)
    account.save()
    return charged


@exact
def steps_as_captured(txn: Values, holds: Sequence[Hold], steps: Sequence[str]) -> Sequence[str]:
    """For a request that `close_hold` has just found to cost less than was held for it."""
    for hold in holds:
        if hold["kind"] == "tab" and hold["tariff"] and hold["total"]:
            units = Decimal(hold["quantity"])
            before = Account(txn, hold["buyer"]).tabs[hold["tab"]].total(hold["total"]) - units
            step = Tiers(Tariff.load(hold["tariff"]), hold["total"]).step_on_the_tab(before, units)
            return steps if step in steps else (*steps, f"as it ended, {step}")
    return steps


def return_units(account: Account, hold: TierUnitsHold) -> None:
    tab = account.tabs[hold["tab"]]
    if tab.stored["opened"] == hold["opened"]:
        tab.add_units(hold["total"], -Decimal(hold["quantity"]))
        account.save()
