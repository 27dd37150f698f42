"""Which pass, allowance or tab a request draws on. Everything here runs inside one store transaction."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from ..prices.offer import Offer
from ..store.base import Transaction
from ..values.money import ONE, ZERO, exact, plain
from .allowances import Allowance, return_allowance
from .features import describe_features, refuse_beyond
from .holds import Hold, HoldAction, HoldOwner, PayNow, Stale
from .passes import (
    Pass,
    buy_pass,
    pass_key,
    return_pass_units,
    share_with_buyer,
    update_purchase,
    use_pass,
)
from .scopes import Scope
from .tabs import Account


class Reservation(NamedTuple):
    """A request's holds, and what is left to pay after them."""

    offer: Offer
    holds: Sequence[Hold] = ()
    covered: bool = False  # nothing is owed for this request
    features: dict[str, dict[str, object]] | None = None
    held_pass: Pass | None = None


class Passes(NamedTuple):
    """What a request has to do with passes."""

    keys: Sequence[str] = ()  # of those that would open it
    scope: Scope | None = None  # of the one that it would buy


def has_allowance(offer: Offer) -> bool:
    return not offer.access and offer.feature is not None and offer.feature.included is not None


@exact
def reserve_on_credit(
    txn: Transaction,
    offer: Offer,
    buyer: str | None,
    passes: Passes,
    owner: HoldOwner,
    paid_by: str | None,
) -> Reservation:
    """Serve a request that brings no payment, or raise `PayNow`."""
    on_tab = f"buyer:{buyer}" if buyer and offer.tab else None
    reservation = _enter(txn, offer, passes, on_tab, buyer, owner)
    if reservation is None and buyer and has_allowance(offer):
        reservation = _draw(txn, offer, buyer, owner)
    reservation = reservation or Reservation(offer, features=describe_features(offer.feature))
    if reservation.covered:
        return reservation
    if not (buyer and offer.tab):
        raise PayNow(reservation.offer)
    offer, tab_hold = Account(txn, buyer).hold(reservation.offer, owner, paid_by)
    return reservation._replace(offer=offer, holds=[*reservation.holds, tab_hold])


@exact
def reserve_with_payment(
    txn: Transaction,
    offer: Offer,
    buyer: str | None,
    wallet: str,
    passes: Passes,
    owner: HoldOwner,
    request_follows: bool,
) -> Reservation:
    """What a verified payment holds beside its claim."""
    if offer.bill and buyer:
        return Reservation(
            offer, [Account(txn, buyer).begin_payment(offer.bill, owner, request_follows)]
        )
    on_a_pass = _enter(txn, offer, passes, f"wallet:{wallet}", buyer, owner)
    if on_a_pass:
        return on_a_pass
    holds: list[Hold] = []
    if offer.included and offer.feature and buyer:
        allowance = Allowance(txn, offer.feature, buyer, owner.now)
        if allowance.left < offer.included:
            raise Stale
        holds.append(allowance.take(offer.included))
    return Reservation(offer, holds, features=describe_features(offer.feature))


def _enter(
    txn: Transaction,
    offer: Offer,
    passes: Passes,
    purchaser: str | None,
    buyer: str | None,
    owner: HoldOwner,
) -> Reservation | None:
    """On a pass that is held, or else on the one that `purchaser` buys, if the offer is of a pass."""
    keys = list(passes.keys)
    if offer.access and purchaser:  # it may have been bought since the keys were looked up
        keys.append(pass_key(purchaser, offer.access.name))
    admission = use_pass(txn, keys, offer, owner.now)
    if admission:
        share_with_buyer(txn, admission.held, buyer, owner.now)
    elif purchaser and passes.scope:
        admission = buy_pass(txn, offer, passes.scope, purchaser, buyer, owner)
    else:
        return None
    held, covered, remaining, holds = admission
    return Reservation(offer, holds, covered, describe_features(held.feature, remaining), held)


def _draw(txn: Transaction, offer: Offer, buyer: str, owner: HoldOwner) -> Reservation:
    assert offer.feature
    allowance = Allowance(txn, offer.feature, buyer, owner.now)
    units = ONE if offer.quantity is None else offer.quantity
    covered = units <= allowance.left
    if covered:
        included = units
    else:
        refuse_beyond(offer.feature, allowance.left)
        included = allowance.left if offer.tariff else ZERO
        if offer.tariff and included:
            steps = (*offer.steps, f"{plain(included)} included by {offer.feature.id}")
            billed = units - included
            offer = offer._replace(
                amount=offer.tariff.cost(billed), steps=steps, quantity=billed, included=included
            )
    holds = [allowance.take(included)] if included else []
    return Reservation(offer, holds, covered, describe_features(offer.feature, allowance.left))


@exact
def update_holds(
    txn: Transaction, holds: Sequence[Hold], action: HoldAction, payment_id: str, charged: Decimal
) -> Decimal:
    """Returns the charge, which a tab with tiers works out afresh as it is captured."""
    for hold in holds:
        if hold["kind"] == "pass":
            update_purchase(txn, hold, action, payment_id)
        elif hold["kind"] == "tab":
            charged = Account(txn, hold["buyer"]).close_hold(hold, action, payment_id, charged)
        elif hold["kind"] == "bill":
            Account(txn, hold["buyer"]).update_payment(hold, action, payment_id, charged)
        elif action not in (HoldAction.VOID, HoldAction.REVERSE):
            continue  # units are taken as they are held, so only giving them back is left to do
        elif hold["kind"] == "pass_use":
            return_pass_units(txn, hold)
        else:
            return_allowance(txn, hold)
    return charged
