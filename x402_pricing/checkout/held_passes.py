"""Which of a buyer's passes open a request: those of their tokens, their key and their wallet."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from ..billing.accounts import Passes
from ..billing.pass_index import passes_of
from ..billing.passes import Pass
from ..billing.scopes import Scope
from ..flow import Flow
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..store.base import Transaction
from ..values.sealing import Seals
from .route import Route

MAX_TOKENS_TRIED = 16


class Token(NamedTuple):
    held: Pass
    # If not, it was sealed with a secret that has been replaced, and counts only if the store agrees.
    is_trusted: bool


class Found(NamedTuple):
    key: str
    name: str
    scope: Scope | None
    token: Pass | None = None


def open_tokens(seals: Seals, tokens: Sequence[str], now: float) -> list[Token]:
    """A buyer with passes to several routes may send them all."""
    found = []
    for token in tokens[:MAX_TOKENS_TRIED]:
        trusted = seals.passes.open(token)
        opened = trusted or seals.former_passes.open(token)
        if opened and (held := Pass.load(opened.content)).is_open(now):
            found.append(Token(held, trusted is not None))
    return found


def find_passes(
    route: Route,
    context: PriceContext,
    offer: Offer,
    tokens: Sequence[Token] = (),
    wallet: str | None = None,
) -> Flow[list[Found]]:
    if not (offer.access or route.may_have_passes):
        return []
    name = offer.access.name if offer.access else None
    for held, is_trusted in tokens:
        if is_trusted and held.name == name and not held.counts_units:
            return [Found(held.key, held.name, None, held)]  # the token says it all
    holders = [
        f"{kind}:{who}" for kind, who in (("wallet", wallet), ("buyer", context.buyer)) if who
    ]
    if not (tokens or holders):
        return []
    load = partial(_load, tokens=tokens, holders=holders, now=context.now())
    candidates: list[Found] = yield route.services.transaction(load, False)
    opening = []
    for found in candidates:
        if found.name == name or (yield from _opens(found, route, context, offer)):
            opening.append(found)
    return opening


def passes_for(route: Route, offer: Offer, found: Sequence[Found]) -> Passes:
    scope = route.services.passes_on_sale.scope_of(offer, route.name) if offer.access else None
    return Passes([each.key for each in found], scope)


def _load(
    txn: Transaction, tokens: Sequence[Token], holders: Sequence[str], now: float
) -> list[Found]:
    found = []
    for held, is_trusted in tokens:
        record = txn.get(held.key) or {}
        if is_trusted or ("pass" in record and Pass.load(record["pass"]) == held):
            found.append(Found(held.key, held.name, _scope_in(record), held))
    for holder in holders:
        for indexed in passes_of(txn, holder):
            if indexed.is_open(now) and (record := txn.get(indexed.key)):
                found.append(Found(indexed.key, indexed.name, _scope_in(record)))
    return found


def _scope_in(record: dict[str, dict[str, object]]) -> Scope | None:
    return Scope.load(record["scope"]) if "scope" in record else None


def _opens(found: Found, route: Route, context: PriceContext, offer: Offer) -> Flow[bool]:
    if found.scope:
        return (yield from found.scope.opens(offer, context, route.passes))
    # The store has lost its purchase, so its name is all that there is to go by.
    names = [each.name for each in route.passes if each.name_by_position == found.name]
    return offer.access is not None and offer.access.name in names
