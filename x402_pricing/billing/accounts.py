"""Which pass, allowance or tab a request draws on. Everything here runs inside one store transaction."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..prices.offer import Offer
from ..store.base import Transaction
from ..values.money import ONE, ZERO, exact, plain
from . import allowances, passes
from .allowances import Allowance
from .holds import Effect, Outcome, PayNow, Stale, Ticket, describe_features, refuse_beyond
from .passes import Pass
from .tabs import Account


class Grant(NamedTuple):
    offer: Offer
    effects: Sequence[Effect] = ()
    covered: bool = False  # nothing is owed for this request
    features: dict[str, dict[str, Any]] | None = None
    held_pass: Pass | None = None


def has_allowance(offer: Offer) -> bool:
    return not offer.access and offer.feature is not None and offer.feature.included is not None


@exact
def on_credit(
    txn: Transaction, offer: Offer, buyer: str | None, token: Pass | None, ticket: Ticket, paid_by: str | None
) -> Grant:
    """Serve a request that brings no payment, or raise `PayNow`."""
    grant = Grant(offer, features=describe_features(offer.feature))
    if offer.access:
        holder = token.holder if token else f"buyer:{buyer}"
        grant = _enter(txn, offer, holder, ticket, may_buy=bool(buyer and offer.tab))
    elif buyer and has_allowance(offer):
        grant = _draw(txn, offer, buyer, ticket)
    if grant.covered:
        return grant
    if not (buyer and offer.tab):
        raise PayNow(grant.offer)
    return grant._replace(effects=[*grant.effects, Account(txn, buyer).hold(grant.offer, ticket, paid_by)])


@exact
def with_payment(txn: Transaction, offer: Offer, buyer: str | None, wallet: str, ticket: Ticket, more: bool) -> Grant:
    """What a verified payment holds beside its claim. `more` says that a request follows the payment of a bill."""
    if offer.bill and buyer:
        return Grant(offer, [Account(txn, buyer).begin_payment(offer.bill, ticket) | {"request_follows": more}])
    if offer.access:
        return _enter(txn, offer, f"wallet:{wallet}", ticket, may_buy=True)
    effects = []
    if offer.included and offer.feature and buyer:
        allowance = Allowance(txn, offer.feature, buyer, ticket.now)
        if allowance.left < offer.included:
            raise Stale
        effects.append(allowance.take(offer.included))
    return Grant(offer, effects, features=describe_features(offer.feature))


def _enter(txn: Transaction, offer: Offer, holder: str, ticket: Ticket, may_buy: bool) -> Grant:
    held, covered, remaining, effects = passes.enter(txn, offer, holder, ticket, may_buy)
    return Grant(offer, effects, covered, describe_features(held.feature, remaining), held)


def _draw(txn: Transaction, offer: Offer, buyer: str, ticket: Ticket) -> Grant:
    assert offer.feature
    allowance, units = (
        Allowance(txn, offer.feature, buyer, ticket.now),
        ONE if offer.quantity is None else offer.quantity,
    )
    if covered := units <= allowance.left:
        included = units
    else:
        refuse_beyond(offer.feature, allowance.left)
        included = allowance.left if offer.tariff else ZERO
        if offer.tariff and included:
            steps = (*offer.steps, f"{plain(included)} included by {offer.feature.id}")
            billed = units - included
            offer = offer._replace(amount=offer.tariff.cost(billed), steps=steps, quantity=billed, included=included)
    effects = [allowance.take(included)] if included else []
    return Grant(offer, effects, covered, describe_features(offer.feature, allowance.left))


_APPLY: dict[str, Callable[[Transaction, Effect, Outcome, dict[str, Any]], None]] = {
    "pass": passes.apply_purchase,
    "pass_use": passes.apply_use,
    "allowance": allowances.apply,
    "tab": lambda txn, effect, outcome, entry: Account(txn, effect["buyer"]).close_hold(effect, outcome, entry),
    "bill": lambda txn, effect, outcome, entry: Account(txn, effect["buyer"]).close_payment(effect, outcome, entry),
}


@exact
def apply(txn: Transaction, effects: Sequence[Effect], outcome: Outcome, entry: dict[str, Any]) -> None:
    for effect in effects:
        _APPLY[effect["kind"]](txn, effect, outcome, entry)
