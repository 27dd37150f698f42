"""The way of a request up to its handler, written once for every integration.

unpaid: price -> quote -> 402
paid:   quote checked -> verify -> claim -> a `Sale`, which settles after the handler
"""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..billing.accounts import Reservation, has_allowance, reserve_on_credit, reserve_with_payment
from ..billing.features import describe_features
from ..billing.holds import Busy, HoldOwner, PayNow, Stale
from ..billing.passes import find_pass
from ..errors import RequestError, StoreError, log, store_down
from ..flow import Blocking, Flow, Sleep
from ..payment import Payment
from ..prices.offer import Offer
from ..protocol.headers import challenge_reply, read_payment_header
from ..protocol.payments import Authorization
from ..protocol.paywall import as_page
from ..protocol.reasons import reason_code
from ..protocol.requirements import QUOTE_KEY, Accepts
from ..store.base import Transaction
from ..values.money import MAX_DOLLARS, ZERO, format_money, to_units
from ..web.replies import PAYMENT_PASS, Reply, error_reply
from ..web.request import Request
from . import ledger
from .inquiry import Inquiry
from .quotes import Declined, issue_quote, read_quote
from .sale import Sale, Tender

if TYPE_CHECKING:
    from .route import Route

PATIENCE = 30.0  # seconds that a request waits for another of the same buyer's
_CLAIM_SLACK = 600  # a claim outlives its authorization by this much, for clocks that disagree
_CREDIT_HOLD = 3600
_EXEMPT = Reservation(
    Offer(ZERO, ("exempt",)), covered=True
)  # not just free: its response must stay out of shared caches
_UNPAID = Declined("Payment required", "")
_VERSION_1 = Declined("x402 version 2 is needed", "This server takes x402 version 2 payments; upgrade your client.")


def checkout(route: "Route", request: Request) -> Flow[Reply | Sale]:
    shop, inquiry = route.shop, Inquiry(request, route)
    if request.method == "OPTIONS" and request.header("access-control-request-method"):
        # A CORS preflight is free, so it must not reach a handler that would do the paid work for any method.
        return Reply(204, [], b"")
    if route.free:
        return Sale(inquiry)
    try:
        if not shop.upkeep.running:
            yield Blocking(shop.upkeep.start)
        if shop.exempt and route is not shop.tab_route and (yield from inquiry.ask(shop.exempt)):
            return Sale(inquiry).start(_EXEMPT, recorded=False)
        if shop.identify or shop.records.buyers:
            yield from inquiry.identify()
        header = request.header("payment-signature")
        authorization = None if header is None else read_payment_header(header)
        if authorization:
            return (yield from _paid(inquiry, authorization))
        today = route.fixed or (yield from _today(inquiry))
        if isinstance(today, Sale):
            return today
        why = _UNPAID if header is None and request.header("x-payment") is None else _VERSION_1
        return (yield from _challenge(inquiry, today, why))
    except RequestError as error:
        return error_reply(error)
    except StoreError as error:
        log.error("%s cannot take payments: %s", route.name, error)
        return error_reply(store_down())
    except Exception:
        log.exception("the price of %s failed, so the request was not served", route.name)
        return error_reply(RequestError(500, "price_failed", "The price could not be worked out; nothing was charged."))
    finally:
        for name in inquiry.engines:
            if engine := shop.engines.by_name.get(name):
                if inquiry.vouched or engine.per_client is None:
                    engine.demand.record()
                else:
                    engine.demand.record(1, shop.proxies.client(request), engine.per_client)


def _today(inquiry: Inquiry, paid_by: str | None = None) -> Flow[Offer | Sale]:
    """What must be paid now, or a sale if that is nothing."""
    offer = yield from inquiry.sold_by.price.resolve(inquiry)
    inquiry.engines = offer.engines
    if offer.amount > MAX_DOLLARS:
        raise RequestError(400, "price_too_high", "This request would cost more than can be paid; ask for less.")
    if (offer.access or offer.tab or offer.feature) and not offer.probe:
        try:
            return (yield from _on_credit(inquiry, offer, paid_by))
        except PayNow as demand:
            offer = demand.offer
    return inquiry.shop.lifted(offer) if offer.amount else Sale(inquiry, offer)


def _challenge(inquiry: Inquiry, offer: Offer, why: Declined) -> Flow[Reply]:
    route, shop, request = inquiry.sold_by, inquiry.shop, inquiry.request
    terms = yield from route.accepts_for(offer)
    quote = None if route.fixed or offer.probe else issue_quote(inquiry, offer)
    message = why.message or ("Your tab is due." if offer.bill else "")
    challenge = challenge_reply(terms, shop.proxies.url(request), offer.amount, quote, why.reason, message)
    route.quotes_given += 1
    if "on_quoted" in shop.callbacks:
        yield from shop.notify("on_quoted", _unsold(inquiry, offer, "quoted"))
    wants_page = "text/html" in (request.header("accept") or "") and "Mozilla" in (request.header("user-agent") or "")
    if wants_page and why is _UNPAID and request.method == "GET" and shop.settings.root.paywall_page:
        page: Reply = yield Blocking(lambda: as_page(challenge))
        return page
    return challenge


def _unsold(inquiry: Inquiry, offer: Offer, state: str, reason: str | None = None) -> Payment:
    payment = Payment(inquiry.sold_by.name, offer.amount, offer.steps, state)
    payment.buyer, payment.reason = inquiry.buyer, reason
    return payment


def _on_credit(inquiry: Inquiry, offer: Offer, paid_by: str | None) -> Flow[Sale]:
    """Serve on a pass, an allowance or a tab, or raise `PayNow`."""
    shop, buyer, now = inquiry.shop, inquiry.buyer, inquiry.shop.clock()
    if offer.tab and buyer and offer.pay_to:
        raise RuntimeError("a buyer's balance is paid to the top-level wallet; a tab cannot have its own pay_to")
    token = offer.access and find_pass(
        shop.pass_seal,
        [text.strip() for text in (inquiry.request.header(PAYMENT_PASS) or "").split(",")],
        offer.access,
        now,
    )
    sale = Sale(inquiry, offer)
    if token and not (token.feature and token.feature.included is not None):
        inquiry.vouched = True
        return sale.start(Reservation(offer, (), True, describe_features(token.feature), token), recorded=False)
    if not token and not (buyer and (offer.tab or has_allowance(offer))):
        raise PayNow(offer)
    payment_id = ledger.new_id(now)

    def hold(txn: Transaction) -> Reservation:
        owner = HoldOwner(payment_id, shop.clock(), time.time() + _CREDIT_HOLD)
        reservation = reserve_on_credit(txn, offer, buyer, token or None, owner, paid_by)
        sale.draft(payment_id, now, reservation, {})
        ledger.begin(txn, sale.entry, sale.work)
        return reservation

    reservation = yield from _patiently(inquiry, hold)
    inquiry.vouched = True
    return sale.start(reservation)


def _patiently(inquiry: Inquiry, work: Callable[[Transaction], Reservation]) -> Flow[Reservation]:
    give_up_at, pause = time.monotonic() + PATIENCE, 0.005
    while True:
        try:
            reservation: Reservation = yield inquiry.shop.transaction(work)
            return reservation
        except Busy as busy:
            if busy.stuck or time.monotonic() > give_up_at:
                message = "An earlier request or payment of yours has not ended; nothing was charged for this one."
                raise RequestError(409, "payment_in_progress", message, 5) from None
        yield Sleep(pause)
        pause = min(pause * 2, 0.2)


def _paid(inquiry: Inquiry, authorization: Authorization) -> Flow[Reply | Sale]:
    inquiry.paying = True
    token, today = authorization.payload.accepted.extra.get(QUOTE_KEY), None
    no_quote = Declined("price_mismatch", "")
    try:
        if token is not None and not inquiry.sold_by.fixed:
            try:
                quote = yield from read_quote(inquiry, token)
            except Declined as problem:
                no_quote = problem
            else:
                inquiry.engines = quote.offer.engines
                try:
                    return (yield from _buy(inquiry, authorization, quote.offer, quote.id, no_quote))
                except Stale:
                    no_quote = Declined("quote_used", "The quote has already been used.")
        today = inquiry.sold_by.fixed or (yield from _today(inquiry))
        if isinstance(today, Sale):
            return today
        return (yield from _buy(inquiry, authorization, today, None, no_quote))
    except ledger.Copy as copy:
        why = _answer_copy(copy)
    except (Declined, Stale) as declined:
        why = declined if isinstance(declined, Declined) else Declined("price_mismatch", "The price has changed.")
        today = today if why is declined else None
        try:  # a 402 makes a client pay again, so it must not answer a copy of a payment that may have gone through
            yield inquiry.shop.transaction(lambda txn: ledger.check_claim(txn, authorization.claim), write=False)
        except ledger.Copy as copy:
            why = _answer_copy(copy)
    fresh = today or inquiry.sold_by.fixed or (yield from _today(inquiry))
    if isinstance(fresh, Sale):
        return fresh
    inquiry.shop.stats.count_payment(inquiry.sold_by.name, "declined")
    if "on_failed" in inquiry.shop.callbacks:
        yield from inquiry.shop.notify("on_failed", _unsold(inquiry, fresh, "declined", why.reason))
    return (yield from _challenge(inquiry, fresh, why))


def _answer_copy(copy: ledger.Copy) -> Declined:
    if copy.under_way:
        raise RequestError(409, "payment_in_progress", "This payment is already under way; do not pay again.", 5)
    return Declined("payment_already_used", "This payment has already been spent.")


def _buy(
    inquiry: Inquiry, authorization: Authorization, offer: Offer, quote_id: str | None, mismatch: Declined
) -> Flow[Reply | Sale]:
    route, shop = inquiry.sold_by, inquiry.shop
    terms = yield from route.accepts_for(offer)
    sale = Sale(inquiry, offer)
    tender = sale.tender = yield from _verify(inquiry, authorization, offer, terms, mismatch)
    now = shop.clock()
    payment_id = ledger.new_id(now)
    claims = {authorization.claim: authorization.expires + _CLAIM_SLACK}
    if quote_id:
        claims[f"quote:{quote_id}"] = time.time() + shop.quote_ttl + _CLAIM_SLACK

    def claim(txn: Transaction) -> Reservation:
        ledger.check_claim(txn, authorization.claim)
        sale.had_refusals = ledger.count_refusals(txn, tender.payer) > 0
        if quote_id and txn.get(f"quote:{quote_id}"):
            raise Stale
        reservation = Reservation(offer)
        if offer.bill or offer.access or offer.feature:
            owner = HoldOwner(payment_id, shop.clock(), min(authorization.expires, time.time() + _CREDIT_HOLD))
            reservation = reserve_with_payment(
                txn, offer, inquiry.buyer, tender.payer, owner, route is not shop.tab_route
            )
        sale.draft(payment_id, now, reservation, claims)
        ledger.begin(txn, sale.entry, sale.work)
        return reservation

    sale.start((yield from _patiently(inquiry, claim)))
    inquiry.vouched = True
    # A balance is owed for work already done, so it is settled whatever becomes of this request.
    if (offer.bill or (terms.upfront and not sale.covered)) and (refusal := (yield from sale.collect())):
        return refusal
    if not offer.bill or route is shop.tab_route:
        return sale
    return (yield from _after_bill(inquiry, sale))


def _verify(
    inquiry: Inquiry, authorization: Authorization, offer: Offer, terms: Accepts, mismatch: Declined
) -> Flow[Tender]:
    payload, facilitator = authorization.payload, inquiry.shop.facilitator
    option = next((option for option in terms.options if option.is_chosen_by(payload.accepted)), None)
    if option is None:
        raise Declined("terms_mismatch", "The payment's scheme, network, asset or recipient is not accepted here.")
    units = to_units(offer.amount, option.decimals)
    if payload.accepted.amount != str(units):
        raise Declined(mismatch.reason, f"{mismatch.message} The price is now {format_money(offer.amount)}.".lstrip())
    if authorization.expires < time.time() + inquiry.sold_by.margin:
        raise Declined("authorization_expiring", "The authorization would expire before it could be settled.")
    if payload.extensions and not (echo := facilitator.server.validate_extensions(terms.declared, payload)).valid:
        raise Declined(reason_code(echo.invalid_reason), "The payment does not echo this route's extensions.")
    requirements = option.requirements(units, payload.accepted)
    verdict = yield from facilitator.verify(payload, requirements)
    if not verdict.is_valid:
        reason = reason_code(verdict.invalid_reason)
        raise Declined(reason, f"The facilitator refused the payment: {reason}.")
    if not (payer := authorization.payer or verdict.payer):
        raise RequestError(502, "facilitator_unavailable", "The facilitator named no payer; nothing was charged.", 2)
    return Tender(authorization, option, requirements, payer)


def _after_bill(inquiry: Inquiry, paid: Sale) -> Flow[Reply | Sale]:
    """The tab is open again. The request goes on it, and carries the receipt for the balance."""
    outcome: Reply | Sale | Offer
    try:
        outcome = yield from _today(inquiry, paid.payment.id)
        if isinstance(outcome, Offer):
            outcome = yield from _challenge(inquiry, outcome, _UNPAID)
    except StoreError:
        outcome = error_reply(RequestError(503, "store_unavailable", "Your balance is paid; try the request again.", 5))
    except RequestError as error:
        outcome = error_reply(error)
    outcome.headers[:] = [header for header in outcome.headers if header[0] not in dict(paid.headers)] + paid.headers
    return outcome
