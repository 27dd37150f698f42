"""Proving a wallet with no payment: where that is offered, where it is needed, and using a nonce once."""

import logging
import time
from functools import partial

from ..errors import RequestError, log_once_a_minute
from ..flow import Flow
from ..prices.binding import BoundPrice
from ..prices.offer import Offer
from ..protocol.requirements import PAYMENT_NEEDED, Accepts
from ..protocol.sign_in import CLOCKS_DIFFER, LIFETIME, SIGN_IN, NotProven
from ..store.base import Transaction
from ..web.tool_request import FOR_TOOL
from .outcomes import Declined, Visit
from .route import Route
from .sale import Sale

_USED = Declined("invalid_siwx_nonce", "The sign-in has been used. Sign the terms of this 402.")
_NO_PASS = Declined(PAYMENT_NEEDED, "The wallet that signed in has no pass for this.")
_NEEDED = Declined("sign_in_required", "This route needs to know your wallet.")


def offer_a_sign_in(visit: Visit, offer: Offer, accepts: Accepts) -> Accepts:
    """Only where it may save a payment, since a client that sees it spends a request on it."""
    terms = visit.route.sign_in
    if terms and _may_be_on_a_pass(visit, offer) and not (visit.wallet or _is_for_a_tool(visit)):
        return accepts.declaring(SIGN_IN, terms)
    return accepts


def sign_in(visit: Visit, offer: Offer) -> Flow[None]:
    """Gives the visit its wallet, or the reason why not. A failure is no error, so that a client goes on to pay."""
    if visit.route.definition.needs_a_wallet or _may_be_on_a_pass(visit, offer):
        yield from _prove(visit)


def require_a_wallet(visit: Visit) -> Flow[None]:
    """For a request that is about to be served with no payment. Raises its 402 if it needs a wallet and has none."""
    route, request = visit.route, visit.context.reader.request
    if not route.definition.needs_a_wallet:
        return
    yield from _prove(visit)
    if visit.wallet:
        return
    if route.sign_in is None or _is_for_a_tool(visit):
        message = "This needs a wallet to sign in, which a tool's call cannot; ask over HTTP."
        raise RequestError(403, _NEEDED.reason, message)
    why = visit.sign_in_failure or _NEEDED
    raise route.sign_in.demand(
        request, route.services.proxies.url(request), why.reason, why.message
    )


def clashes_with_sign_in(earlier: Sale, route: Route, price: BoundPrice) -> bool:
    """A request is let in once. That must not turn a sign-in into a payment, nor skip a sign-in."""
    if earlier.route is route and not price.is_per_request:
        return False
    if earlier.is_only_signed_in and not price.costs_nothing:
        fix = "for a sign-in alone; give it one price, with sign_in beside it"
    elif route.definition.needs_a_wallet and not earlier.has_a_proven_wallet:
        fix = "with no proven wallet; give that sign_in too"
    else:
        return False
    message = f"{route.name} was not served, since its request was let in as {earlier.route.name}"
    log_once_a_minute(logging.ERROR, f"{message} {fix}")
    return True


def _may_be_on_a_pass(visit: Visit, offer: Offer) -> bool:
    return bool(offer.access or (offer.amount and visit.route.may_have_passes)) and not offer.probe


def _is_for_a_tool(visit: Visit) -> bool:
    return FOR_TOOL in visit.context.reader.request.carrier


def _prove(visit: Visit) -> Flow[None]:
    terms, header = visit.route.sign_in, visit.credentials.sign_in
    if not (terms and header):
        return
    visit.credentials = visit.credentials._replace(sign_in=None)  # so that it is tried once
    try:
        proven = terms.read(header, visit.context.reader.request)
    except NotProven as failure:
        visit.sign_in_failure = Declined(failure.reason, failure.message)
        return
    # Also if it opens nothing: its wallet may buy a pass next, which a copy of it would then open.
    if (yield visit.transaction(partial(_use_nonce, proven.nonce), True)):
        visit.wallet, visit.sign_in_failure = proven.wallet, _NO_PASS
    else:
        visit.sign_in_failure = _USED


def _use_nonce(nonce: str, txn: Transaction) -> bool:
    key = f"sign_in:{nonce}"
    if txn.get(key):
        return False
    txn.set(key, True, time.time() + LIFETIME + 2 * CLOCKS_DIFFER)
    return True
