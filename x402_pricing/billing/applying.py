"""The second step to a price: applying an offer to what its buyer holds, has used and owes.

It writes nothing. A sale commits the changes that it gives, and a 402 or a preview drops them.
"""

from collections.abc import Callable, Sequence
from decimal import Decimal
from enum import Enum, auto
from typing import NamedTuple

from ..prices.kinds.managed import NoPriceYet
from ..prices.offer import Offer
from ..prices.pass_scopes import Scope
from ..store.base import Transaction
from ..store.drafts import Changes, Draft, Values, commit
from ..values.money import ONE, ZERO, exact, plain
from ..values.structs import Struct
from ..values.tills import Till
from .accounts import TABS, Account, Billing
from .credit import pay_at_once, put_on_tab
from .holds import Hold, HoldOwner
from .marks import mark_changed
from .pass_index import HOLDERS
from .passes import Pass, buy_pass, keys_bought_since, share_with_buyer, use_pass
from .quotas import FreeLeft, Quota, free_quotas


class Customer(NamedTuple):
    """Who is asking, and where their money goes."""

    buyer: str | None
    till: Till
    billing: Billing
    wallet: str | None = None  # whose verified payment came with the request
    caller: Callable[[], str] | None = None  # as a free tier knows them, if it is for them
    passes: Sequence[str] = ()  # the keys of those of theirs that would open the request
    token: Pass | None = None  # that opens it with no need of the store
    scope: Scope | None = None  # of the pass that they would buy
    paid_by: str | None = None  # the payment with which this request has just paid their bill
    request_follows: bool = True  # if it pays a bill, it then goes on the tab


class Way(Enum):
    FREE = auto()
    FREE_TIER = auto()
    COVERED = auto()  # by a pass or an allowance
    TAB = auto()
    PAY = auto()


_PAY = Way.PAY  # an enum's members are slow to look up, and each request asks often


class Due(Struct):
    offer: Offer  # at this buyer's price
    way: Way
    holds: Sequence[Hold] = ()
    remaining: Decimal | None = None  # of its feature's units
    held_pass: Pass | None = None
    bill: Offer | None = None  # to be paid before it can go on its tab
    free_left: FreeLeft | None = None
    changes: Changes = {}

    @property
    def asked(self) -> Offer | None:
        """What a 402 must ask for."""
        return self.bill or (self.offer if self.way is _PAY else None)


def needs_the_store(offer: Offer, customer: Customer) -> bool:
    has_account = customer.buyer and (offer.tab or _allowance(offer) is not None)
    return bool(has_account or customer.passes or customer.caller) and not customer.token


@exact
def apply(txn: Values | None, offer: Offer, customer: Customer, owner: HoldOwner) -> Due:
    """Raises `Busy` if another request of the buyer's must end first, and `RequestError` for a refusal."""
    if customer.token:
        return Due(offer, Way.COVERED, held_pass=customer.token)
    draft = Draft(txn)
    due = _on_a_free_tier(draft, offer, customer, owner.now)
    if due.way is not Way.FREE_TIER:
        due = _priced(draft, offer, customer, owner)._replace(free_left=due.free_left)
    if due.way is Way.PAY and not (due.offer.amount or due.bill):
        due = due._replace(way=Way.FREE)
    return due._replace(changes=draft.changes)


def commit_due(txn: Transaction, due: Due, buyer: str | None) -> None:
    commit(txn, due.changes)
    # A charge on a tab is marked as it ends.
    if (
        buyer
        and due.way is not Way.TAB
        and due.changes.keys() & {TABS + buyer, f"{HOLDERS}buyer:{buyer}"}
    ):
        mark_changed(txn, f"buyer:{buyer}")


def _on_a_free_tier(txn: Values, offer: Offer, customer: Customer, now: float) -> Due:
    if not (customer.caller and offer.amount_for_strangers):
        return Due(offer, Way.PAY)
    used_up = []
    for policy in offer.free_tiers:
        quotas = free_quotas(txn, policy, customer.caller(), now)
        if all(quota.left for quota in quotas):
            holds = [quota.take(ONE) for quota in quotas]
            offer = offer.after(f"one of the first {policy.requests} in {policy.period}, so free")
            return Due(offer, Way.FREE_TIER, holds, free_left=FreeLeft.of(quotas, now))
        used_up.append(FreeLeft.of(quotas, now))
    return Due(offer, Way.PAY, free_left=min(used_up))


def _priced(txn: Values, offer: Offer, customer: Customer, owner: HoldOwner) -> Due:
    buyer = customer.buyer
    if offer.bill and buyer and customer.wallet:
        paying = Account(txn, buyer).begin_payment(offer.bill, owner, customer.request_follows)
        return Due(offer, Way.PAY, [paying])
    due = _on_a_pass(txn, offer, customer, owner)
    if due.way is Way.COVERED:
        return due
    if buyer is None:
        amount = offer.amount_for_strangers
        if amount == offer.amount or offer.tariff is None:
            return due
        working = offer.tariff.without_free_units().working(offer.units)
        step = f"free units are for known buyers, so {working}"
        return due._replace(offer=offer.costing(amount, step))
    units = ONE if offer.access else offer.units
    if _allowance(offer) is not None:
        due, units = _less_allowance(txn, offer, buyer, owner.now)
    if due.way is Way.COVERED or not offer.tab:
        return due
    account = Account(txn, buyer, customer.billing)
    if customer.wallet:
        charge = pay_at_once(account, due.offer, units, customer.till, owner.now)
    else:
        charge = put_on_tab(account, due.offer, units, customer.till, owner, customer.paid_by)
    way = Way.TAB if charge.is_on_tab else Way.PAY
    holds = [*due.holds, *charge.holds]
    return due._replace(offer=charge.offer, way=way, holds=holds, bill=charge.bill)


def _on_a_pass(txn: Values, offer: Offer, customer: Customer, owner: HoldOwner) -> Due:
    """One that is held, or else the one that this request buys."""
    purchaser = None
    if offer.access and customer.wallet:
        purchaser = f"wallet:{customer.wallet}"
    elif offer.access and customer.buyer and offer.tab and (offer.amount or offer.feature):
        # A request that costs nothing buys no pass, unless that is a free plan whose units are counted.
        purchaser = f"buyer:{customer.buyer}"
    keys = list(customer.passes)
    if offer.access and purchaser:  # it may have been bought since the keys were looked up
        keys += keys_bought_since(txn, purchaser, offer.access.name, customer.till)
    if used := use_pass(txn, keys, offer, owner.now):
        share_with_buyer(txn, used.held, customer.buyer, owner.now)
        return Due(offer, Way.COVERED, used.holds, used.remaining, used.held)
    if offer.access and not offer.access.is_on_sale:
        raise NoPriceYet(offer.access.name)
    if not (purchaser and customer.scope):
        return Due(offer, Way.PAY)
    bought = buy_pass(txn, offer, customer.scope, purchaser, customer.buyer, customer.till, owner)
    return Due(offer, Way.PAY, bought.holds, bought.remaining, bought.held)


def _allowance(offer: Offer) -> Decimal | None:
    return offer.feature.included if offer.feature and not offer.access else None


def _less_allowance(txn: Values, offer: Offer, buyer: str, now: float) -> tuple[Due, Decimal]:
    """With the units that are left to be charged for."""
    feature, units = offer.feature, offer.units
    assert feature
    key = f"allowance:{feature.id!r}:{buyer}"
    quota = Quota(txn, key, feature.included or ZERO, feature.period, now)
    if units <= quota.left:
        return Due(offer, Way.COVERED, [quota.take(units)] if units else [], quota.left), ZERO
    feature.refuse_beyond(quota.left)
    if offer.tariff is None:
        return Due(offer, Way.PAY, remaining=quota.left), units
    included = quota.left
    amount = offer.tariff.cost(units - included)
    if not included:
        return Due(offer._replace(amount=amount), Way.PAY), units
    working = offer.tariff.working(units - included)
    offer = offer.costing(amount, f"{plain(included)} included by {feature.id}, so {working}")
    return Due(offer, Way.PAY, [quota.take(included)]), units - included
