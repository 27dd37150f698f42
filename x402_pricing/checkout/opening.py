"""Opening a sale: the one transaction that takes its claims and holds, and writes its pending entry."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import TypeAlias

from ..billing.accounts import (
    Passes,
    Reservation,
    has_allowance,
    reserve_on_credit,
    reserve_with_payment,
)
from ..billing.features import describe_features
from ..billing.holds import Busy, HoldOwner, PayNow, Stale
from ..billing.overlaps import square_overlaps
from ..billing.passes import Pass, share_with_buyer
from ..errors import CommitUnknown, RequestError, StoreError
from ..flow import Flow, Sleep
from ..ledger.claims import check_identifier, check_unclaimed, claims_for, is_quote_claimed
from ..ledger.entries import Entry, OpenPayment, Signed, new_id
from ..ledger.live import LiveEntry
from ..ledger.refusals import check_refusals
from ..ledger.writes import write_pending
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..protocol.bazaar import BAZAAR
from ..protocol.requirements import QUOTE_KEY
from ..store.base import Transaction
from ..values.durations import iso_time
from ..values.money import from_units, trimmed
from .held_passes import find_passes, open_tokens, passes_for
from .route import Route
from .sale import Sale
from .services import Services
from .verifying import VerifiedPayment

PATIENCE = 30.0  # seconds that a request waits for another of the same buyer's
_LONGEST_HOLD = 3600
_NO_PASSES = Passes()

_Opened: TypeAlias = tuple[Reservation, LiveEntry]


def open_with_payment(
    route: Route,
    context: PriceContext,
    offer: Offer,
    verified: VerifiedPayment,
    quote_id: str | None,
) -> Flow[Sale]:
    """Raises `AlreadyClaimed` for a copy of a payment, and `Stale` if what was quoted has been used."""
    services, authorization, buyer = route.services, verified.authorization, context.buyer
    passes = _NO_PASSES
    if offer.bill and buyer:
        yield from _square_overlaps(services, buyer, verified.payer)
    elif offer.access or route.may_have_passes:
        found = yield from find_passes(route, context, offer, wallet=verified.payer)
        passes = passes_for(route, offer, found)
    now = services.clock()
    payment_id = new_id(now)
    claims = claims_for(authorization, quote_id, services.quote_ttl, verified.identifier)

    def claim(txn: Transaction) -> _Opened:
        if verified.identifier:
            check_identifier(txn, verified.identifier)
        check_unclaimed(txn, authorization)
        refusals = check_refusals(txn, verified.payer)
        if quote_id and is_quote_claimed(txn, quote_id):
            raise Stale
        reservation = Reservation(offer)
        if offer.bill or offer.access or offer.feature or passes.keys:
            lapses = min(authorization.expires, time.time() + _LONGEST_HOLD)
            owner = HoldOwner(payment_id, services.clock(), lapses)
            request_follows = not route.collects_tabs
            reservation = reserve_with_payment(
                txn, offer, buyer, verified.payer, passes, owner, request_follows
            )
        option = verified.option
        entry = Entry(
            id=payment_id,
            time=iso_time(now),
            route=route.name,
            quoted=_in_dollars(verified.units, option.decimals),
            steps=reservation.offer.steps,
            payer=verified.payer,
            buyer=buyer,
            network=option.network,
            asset=option.asset,
            pay_to=option.pay_to,
            scheme=option.scheme,
        )
        open_payment = OpenPayment(
            claims=claims,
            holds=reservation.holds,
            began=int(time.time()),
            signed=_signed(verified),
            direct=not (offer.meter or reservation.holds),
            delivered=offer.bill is not None,  # a balance is for goods delivered long ago
        )
        write_pending(txn, entry, open_payment)
        return reservation, LiveEntry(
            entry, open_payment, services.transaction, services.late_writes, refusals > 0
        )

    reservation, live = yield from _patiently(services, claim)
    return Sale(route, buyer, reservation, live, verified, verified.place)


def open_on_credit(
    route: Route,
    context: PriceContext,
    offer: Offer,
    pass_tokens: Sequence[str],
    paid_by: str | None,
) -> Flow[Sale]:
    """On a pass, an allowance or a tab. Raises `PayNow` if none of them covers the request.

    `paid_by` is the payment with which this same request has just paid the buyer's balance.
    """
    services, buyer = route.services, context.buyer
    now = services.clock()
    if offer.tab and buyer and offer.pay_to:
        raise RuntimeError(
            "a buyer's balance is paid to the top-level wallet; a tab cannot have its own pay_to"
        )
    tokens = open_tokens(services.seals, pass_tokens, now)
    found = yield from find_passes(route, context, offer, tokens)
    for held in (each.token for each in found):
        if held and not held.counts_units:
            return (yield from _on_a_token(route, buyer, offer, held))
    has_account = buyer and (offer.tab or has_allowance(offer))
    if not (found or has_account):
        raise PayNow(offer)
    passes = passes_for(route, offer, found)
    payment_id = new_id(now)

    def hold(txn: Transaction) -> _Opened:
        owner = HoldOwner(payment_id, services.clock(), time.time() + _LONGEST_HOLD)
        reservation = reserve_on_credit(txn, offer, buyer, passes, owner, paid_by)
        left = reservation.offer
        entry = Entry(
            payment_id, iso_time(now), route.name, trimmed(left.amount), left.steps, buyer=buyer
        )
        open_payment = OpenPayment(holds=reservation.holds, began=int(time.time()))
        write_pending(txn, entry, open_payment)
        return reservation, LiveEntry(
            entry, open_payment, services.transaction, services.late_writes, False
        )

    place = services.under_way.enter()
    try:
        reservation, live = yield from _patiently(services, hold)
    except BaseException:
        services.under_way.leave(place)
        raise
    return Sale(route, buyer, reservation, live, place=place)


def _on_a_token(route: Route, buyer: str | None, offer: Offer, held: Pass) -> Flow[Sale]:
    """There is nothing to count, so it needs no entry in the ledger."""
    services = route.services
    if buyer and offer.tab:
        # Otherwise their next request without the token would put the pass on their tab.
        share = partial(share_with_buyer, held=held, buyer=buyer, now=services.clock())
        with suppress(StoreError):
            yield services.transaction(share, True)
    features = describe_features(held.feature)
    return Sale(route, buyer, Reservation(offer, covered=True, features=features, held_pass=held))


def _square_overlaps(services: Services, buyer: str, wallet: str) -> Flow[None]:
    square = partial(square_overlaps, buyer=buyer, wallet=wallet, now=services.clock())
    owes_less = yield services.transaction(square, True)
    if owes_less:
        raise Stale


@lru_cache(maxsize=256)
def _in_dollars(units: int, decimals: int) -> Decimal:
    return trimmed(from_units(units, decimals))


def _signed(verified: VerifiedPayment) -> Signed:
    authorization, option = verified.authorization, verified.option
    extra = {key: value for key, value in verified.requirements.extra.items() if key != QUOTE_KEY}
    # Bazaar's is long, and lists nothing without the resource, which is not kept.
    extensions = (authorization.payload.extensions or {}).items()
    return Signed(
        payload=authorization.payload.payload,
        extensions={name: given for name, given in extensions if name != BAZAAR},
        expires=authorization.expires,
        extra=extra,
        timeout=option.timeout,
        decimals=option.decimals,
    )


def _patiently(services: Services, work: Callable[[Transaction], _Opened]) -> Flow[_Opened]:
    give_up_at, pause = time.monotonic() + PATIENCE, 0.005
    tried: list[_Opened] = []

    def attempt(txn: Transaction) -> _Opened:
        tried.append(work(txn))
        return tried[-1]

    while True:
        try:
            opened: _Opened = yield services.transaction(attempt, True)
            return opened
        except CommitUnknown:
            tried[-1][1].release_if_opened()
            raise
        except Busy as busy:
            if busy.stuck or time.monotonic() > give_up_at:
                message = "An earlier request or payment of yours has not ended; nothing was charged for this one."
                raise RequestError(409, "payment_in_progress", message, 5) from None
        yield Sleep(pause)
        pause = min(pause * 2, 0.2)
