"""Which of a buyer's passes open a request: those of their tokens, their key and their wallet."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..billing.pass_index import passes_of
from ..billing.passes import Pass
from ..errors import StoreError
from ..flow import Flow
from ..ledger.old_formats import till_that_paid
from ..prices.offer import Offer, PassPolicy
from ..prices.pass_scopes import Scope
from ..store.base import Transaction
from ..values.tills import Till
from .outcomes import Visit

MAX_TOKENS_TRIED = 16  # a buyer with passes to several routes may send them all


class _Found(NamedTuple):
    key: str
    name: str
    till: Till | None  # None if that is not known
    knows_its_owner: bool
    scope: Scope | None = None
    token: Pass | None = None


def find_passes(
    visit: Visit, offer: Offer, wallet: str | None
) -> Flow[tuple[list[str], Pass | None]]:
    """Their keys; or a token that is enough by itself, since it has nothing to count."""
    if offer.bill or not (offer.access or visit.route.may_have_passes):
        return [], None
    asked, name = visit.route.till_for(offer.pay_to), offer.access and offer.access.name
    tokens = list(_open_tokens(visit))
    by_name = [
        held
        for held, is_trusted in tokens
        if is_trusted and held.name == name and not held.counts_units
    ]
    for held in by_name:
        if held.till and held.till.is_good_at(asked) and held.till.has_the_owner_of(asked):
            return [], held
    signed_in = None if wallet else visit.wallet
    parties = ("wallet", wallet or signed_in), ("buyer", visit.context.buyer)
    holders = [f"{kind}:{who}" for kind, who in parties if who]
    if not (tokens or holders):
        return [], None
    load = partial(_load, tokens, holders, signed_in, offer.access, visit.context.now())
    try:
        candidates: list[_Found] = yield visit.transaction(load, False)
    except StoreError:
        for held in by_name:
            if held.till is None:  # an earlier release's, of which only the store knows more
                return [], held
        raise
    keys = []
    for found in candidates:
        if (yield from _opens(found, visit, offer, asked)):
            if found.token and not found.token.counts_units:
                return [], found.token
            keys.append(found.key)
    return keys, None


def _open_tokens(visit: Visit) -> Iterator[tuple[Pass, bool]]:
    """Each with whether it is trusted. One that was sealed with a former secret counts only if the store agrees."""
    seals = visit.services.seals
    for token in visit.credentials.pass_tokens[:MAX_TOKENS_TRIED]:
        trusted = seals.passes.open(token)
        opened = trusted or seals.former_passes.open(token)
        if opened and (held := Pass.load(opened.content)).is_open(visit.context.now()):
            yield held, trusted is not None


def _load(
    tokens: Sequence[tuple[Pass, bool]],
    holders: Sequence[str],
    signed_in: str | None,
    on_sale: PassPolicy | None,
    now: float,
    txn: Transaction,
) -> list[_Found]:
    found = []
    for held, is_trusted in tokens:
        record = txn.get(held.key) or {}
        if is_trusted or ("pass" in record and Pass.load(record["pass"])[:4] == held[:4]):
            found.append(_found(txn, held.key, held.name, record, held))
    for holder in holders:
        for indexed in passes_of(txn, holder):
            if on_sale and on_sale.item and on_sale.is_for_another_item(indexed.name):
                continue  # of which a buyer may hold thousands
            if indexed.is_open(now) and (record := txn.get(indexed.key)):
                # A sign-in costs nothing, so like a token it must not fill the ledger.
                token = _token_in(record, now) if holder == f"wallet:{signed_in}" else None
                found.append(_found(txn, indexed.key, indexed.name, record, token))
    return found


def _token_in(record: dict[str, Any], now: float) -> Pass | None:
    """None while it is still being bought, or bought again."""
    held = Pass.load(record["pass"]) if "pass" in record else None
    return held if held and held.is_open(now) else None


def _found(
    txn: Transaction, key: str, name: str, record: dict[str, Any], token: Pass | None = None
) -> _Found:
    held = token or ("pass" in record and Pass.load(record["pass"]))
    till = held.till if held else None
    scope = Scope.load(record["scope"]) if "scope" in record else None
    return _Found(key, name, till or till_that_paid(txn, record), bool(till), scope, token)


def _opens(found: _Found, visit: Visit, offer: Offer, asked: Till) -> Flow[bool]:
    route, till, scope = visit.route, found.till, found.scope
    if till and not till.is_good_at(asked):
        return False
    if till and found.knows_its_owner and not till.has_the_owner_of(asked):
        # It paid someone else, unless this route has only changed its wallet since it sold it.
        was_sold_here = scope and route.name in scope.routes
        if not was_sold_here or visit.price.wallets_vary:
            return False
        if till.owner in route.owners_under(visit.price):
            return False
    if offer.access and offer.access.name == found.name:
        return True
    if scope:
        # The same request may now stand for more, as a cart does.
        is_for_an_amount = visit.price.is_per_request and not (scope.item or scope.places)
        if is_for_an_amount and offer.amount > scope.paid:
            return False
        return (yield from scope.opens(offer, visit.context, visit.price.passes))
    # The store has lost its purchase, so its name is all that there is to go by.
    names = [each.name for each in visit.price.passes if each.name_by_position == found.name]
    return offer.access is not None and offer.access.name in names
