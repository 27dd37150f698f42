"""The way of a request up to its handler, written once for every integration.

    unpaid: price -> quote -> a `Challenge`
    paid:   quote checked -> verify -> claim -> a `Sale`, which settles after the handler

It takes a request and the buyer's credentials, and gives an outcome. How those travel is the
business of an edge.
"""

import logging
import time
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import TypeAlias

from ..billing.applying import Due, Way
from ..billing.holds import Stale
from ..errors import RequestError, StoreError, log, log_once_a_minute, price_failed, store_down
from ..flow import SHIELD, Flow
from ..ledger.claims import AlreadyClaimed, identifier_key
from ..payment import Payment
from ..prices.binding import BoundPrice
from ..prices.offer import Offer
from ..protocol.channels.vouchers import ChannelPayload
from ..protocol.decline_reasons import counted_as
from ..protocol.extensions import identifier_in
from ..protocol.payments import Authorization
from ..protocol.receipts import Receipt
from ..protocol.requirements import PAYMENT_NEEDED, QUOTE_KEY, Accepts
from ..values.money import ZERO, format_money
from .copies import AlreadyUsed, refuse_a_copy, still_under_way
from .dues import due_for, due_from_anyone, resolve, resolve_at_calm
from .metering import expects_a_stream
from .opening import open_with_payment, open_without_payment
from .outcomes import Challenge, Credentials, Declined, Refunded, Rejection, Visit
from .quotes import Quote, cover_the_body, expiry_of_a_quote, issue_quote, mark_of_price, read_quote
from .route import Route
from .sale import Sale
from .schemes.base import VerifiedPayment
from .schemes.refunds import refund
from .signing_in import offer_a_sign_in, require_a_wallet, sign_in
from .unquoted import offer_paid_for
from .verifying import verify_payment, with_rounding
from .waiting import PATIENCE

Outcome: TypeAlias = Challenge | Refunded | Rejection | Sale

_LONG_WAIT = 0.25  # seconds, in which a payment ahead of it may have settled
_FREE = Due(Offer(ZERO, ()), Way.FREE)
# Covered, not just free: its response must stay out of shared caches.
_EXEMPT = Due(Offer(ZERO, ("exempt",)), Way.COVERED)
_UNPAID = Declined(PAYMENT_NEEDED, "")
_WRONG_AMOUNT = Declined("price_mismatch", "")
_QUOTE_USED = Declined("quote_used", "The quote has already been used.")


def constant_challenge(
    route: Route, price: BoundPrice, credentials: Credentials
) -> Challenge | None:
    """What `Checkout` would give an unpaid request, where that is the same for all of them.

    An edge may try this first. The set-up that it skips shows in the benchmark's static 402.
    """
    offer = price.fixed
    if (
        offer is None
        or price.free
        or price.is_per_request
        or credentials.payment
        or route.services.callbacks.hear_of_unpaid
        or ((credentials.pass_tokens or credentials.keys) and route.may_have_passes)
        or (route.sign_in and (route.may_have_passes or not offer.amount))
    ):
        return None
    accepts = route.known_accepts(offer)
    if accepts is None:
        return None
    route.services.count_quote(route.name)
    return _constant_challenge(accepts, offer.amount)


@lru_cache(maxsize=1024)
def _constant_challenge(accepts: Accepts, amount: Decimal) -> Challenge:
    return Challenge(accepts, amount, None, PAYMENT_NEEDED, "")


def is_paid_for_by(earlier: Sale, visit: Visit) -> Flow[bool]:
    """Whether a request's first sale is worth a second price that it has met, since it is charged only once."""
    if visit.price.costs_nothing or earlier.offer is _EXEMPT.offer:
        return True
    visit.context.buyer = earlier.payment.buyer
    later = yield from resolve_at_calm(visit, visit.context.now())
    payee = visit.route.till_for(later.pay_to)
    is_same_payee = payee.has_the_owner_of(earlier.route.till_for(earlier.offer.pay_to))
    meter = earlier.offer.meter
    assured = meter.least if meter and not later.meter else earlier.offer.amount
    return later.amount <= assured and is_same_payee


class Checkout:
    """One request's way through the sequence."""

    _offer: Offer | None = None  # today's, once it is needed
    _engines: tuple[str, ...] = ()  # the surge engines whose demand it adds to
    _vouched = False  # paid for, or on a known buyer's account: its demand counts in full

    def __init__(self, visit: Visit) -> None:
        self._visit = visit
        self._route = visit.route
        self._services = visit.services
        self._context = visit.context

    def run(self) -> Flow[Outcome]:
        visit, route, services, context = self._visit, self._route, self._services, self._context
        if visit.price.free:
            return Sale(visit, _FREE)
        payment, keys = visit.credentials.payment, visit.credentials.keys
        try:
            if services.callbacks.exempt and not route.collects_tabs:
                exempt = yield from services.callbacks.is_exempt(context.reader)
                if exempt:
                    yield from require_a_wallet(visit)
                    return Sale(visit, _EXEMPT)
            if services.callbacks.identify or keys:
                context.buyer = yield from services.identify(
                    context.reader, keys, even_revoked=route.collects_tabs
                )
            if isinstance(payment, RequestError):
                return self._rejection(payment)
            if visit.price.is_per_request and not visit.price.fixed:
                yield from cover_the_body(visit)
            if payment:
                return (yield from self._take_payment(payment))
            due = yield from self._due_now()
            why = visit.sign_in_failure or _UNPAID
            return due if isinstance(due, Sale) else (yield from self._challenge(due, why))
        except RequestError as error:
            return self._rejection(error)
        except StoreError as error:
            log.error("%s cannot take payments: %s", route.name, error)
            return self._rejection(store_down())
        except Exception:
            log.exception("the price of %s failed, so the request was not served", route.name)
            return self._rejection(price_failed())
        finally:
            if self._engines:
                self._count_demand()

    def _rejection(self, error: RequestError) -> Rejection:
        if self._visit.credentials.payment:
            self._services.note_decline(self._route.name, error)
        return Rejection(error)

    def _refund(self, payload: ChannelPayload) -> Flow[Outcome]:
        try:
            return Refunded((yield from refund(self._route, payload)))
        except Declined as declined:
            why = declined
        offer = self._visit.price.fixed or (yield from resolve(self._visit))
        return (yield from self._challenge(Due(self._visit.price.lift(offer), Way.PAY), why))

    def _take_payment(self, authorization: Authorization) -> Flow[Outcome]:
        on_channel = authorization.on_channel
        if on_channel and on_channel.kind == "refund" and self._route.channels:
            return (yield from self._refund(on_channel))
        self._context.paying = True
        token = authorization.payload.accepted.extra.get(QUOTE_KEY)
        outcome: Outcome | Declined = _WRONG_AMOUNT
        try:
            # At the price of its quote, if that holds.
            if token is not None and not self._visit.price.fixed:
                outcome = yield from self._buy_as_quoted(authorization, token)
            # Otherwise at today's price or, if it came with no quote, at a recent one.
            if isinstance(outcome, Declined):
                outcome = yield from self._buy_at_todays_price(authorization, token, outcome)
        except AlreadyClaimed as claimed:
            if claimed.under_way:
                raise still_under_way() from None
            outcome = (yield from self._as_a_copy(authorization)) or AlreadyUsed("")
        except Declined as declined:
            outcome = (yield from self._as_a_copy(authorization)) or declined
        if not isinstance(outcome, Declined):
            return outcome

        # It is declined, so the request is answered as an unpaid one, and told why.
        due = yield from self._due_now()
        if isinstance(due, Sale):
            return due
        self._services.count_payment(self._route.name, "declined", ZERO)
        declined_one = self._unsold(due.bill or due.offer, "declined", outcome.reason)
        yield from self._services.callbacks.notify("on_failed", declined_one)
        challenge = yield from self._challenge(due, outcome)
        self._services.count_decline(self._route.name, counted_as(outcome.reason))
        if outcome.payment_id:
            receipt = Receipt(outcome.payment_id, free_left=due.free_left)
            return challenge._replace(receipt=receipt)
        return challenge

    def _buy_as_quoted(
        self, authorization: Authorization, token: object
    ) -> Flow[Outcome | Declined]:
        """Gives a `Declined` if the quote does not hold, and raises one if the payment is no good."""
        quote = yield from read_quote(self._visit, token)
        if not isinstance(quote, Quote):
            return quote
        self._engines = quote.offer.engines
        try:
            return (yield from self._buy(authorization, quote.offer, quote.id, _WRONG_AMOUNT))
        except Stale:
            return _QUOTE_USED

    def _buy_at_todays_price(
        self, authorization: Authorization, token: object, if_wrong: Declined
    ) -> Flow[Outcome]:
        has_lost_its_quote = token is None and not self._visit.price.fixed
        if has_lost_its_quote:
            self._context.answers = {}
        accepted, give_up_at = authorization.payload.accepted, time.monotonic() + PATIENCE
        while True:
            due = yield from self._due_now()
            if isinstance(due, Sale):
                return due
            offer = due.bill or due.offer
            if has_lost_its_quote:
                paid = yield from offer_paid_for(self._visit, offer, accepted)
                step = f"paid with no quote, at a recent price of {format_money(paid.amount)}"
                offer = paid if paid.amount == offer.amount else paid.costing(paid.amount, step)
            try:
                return (yield from self._buy(authorization, offer, None, if_wrong))
            except Stale:
                # Another request has paid that bill, and this one may fit the tab, or pay the next.
                if not due.bill or time.monotonic() > give_up_at:
                    raise Declined("price_mismatch", "The price has changed.") from None

    def _due_now(self, paid_by: str | None = None) -> Flow[Due | Sale]:
        """What must be paid at today's price, or a sale if that is nothing."""
        visit = self._visit
        offer = self._offer or visit.price.fixed
        if offer is None:
            offer = self._offer = yield from resolve(visit)
            self._engines = offer.engines
            for reading in self._context.readings:
                reading.commit(self._context.now())
        if visit.credentials.sign_in:
            yield from sign_in(visit, offer)
        if offer.amount and (due := due_from_anyone(visit, offer)):
            return due
        return (yield from self._due_from_its_buyer(offer, paid_by))

    def _due_from_its_buyer(self, offer: Offer, paid_by: str | None) -> Flow[Due | Sale]:
        visit = self._visit
        try:
            due, customer = yield from due_for(visit, offer, paid_by)
            if due.way is Way.TAB and not (due.asked or paid_by):
                yield from self._keep_a_copy_off_the_tab()
            if not due.asked:
                yield from require_a_wallet(visit)
            if customer and not (due.asked or due.way is Way.FREE):
                opened = yield from open_without_payment(visit, offer, customer, due)
                if isinstance(opened, Sale):
                    self._vouched = due.way is not Way.FREE_TIER
                    return opened
                due = opened
        except StoreError as error:
            if not offer.free_tiers:
                raise
            trouble = "cannot count its free requests, so callers are asked to pay"
            log_once_a_minute(logging.ERROR, f"{self._route.name} {trouble}: {error}")
            self._offer = offer._replace(free_tiers=())
            return (yield from self._due_now(paid_by))
        return due if due.asked else Sale(visit, due)

    def _challenge(self, due: Due, why: Declined) -> Flow[Challenge]:
        visit, route, offer = self._visit, self._route, due.bill or due.offer
        accepts = route.known_accepts(offer) or (yield from route.accepts_for(offer))
        if route.services.channels and not self._may_use_a_channel(offer):
            accepts = accepts.without_channels
        accepts = why.amend(accepts)
        quote = None
        if route.definition.is_quoted and not (visit.price.fixed or offer.probe):
            expires = expiry_of_a_quote(visit)
            mark = (
                (yield from mark_of_price(visit, expires)) if visit.price.is_per_request else None
            )
            quote = issue_quote(visit, offer, expires, mark)
        if route.sign_in:
            accepts = offer_a_sign_in(visit, due.offer, accepts)
        route.services.count_quote(route.name)
        if "on_quoted" in self._services.callbacks.by_name:
            yield from self._services.callbacks.notify("on_quoted", self._unsold(offer, "quoted"))
        message = why.message or ("Your tab is due." if offer.bill else "")
        receipt = Receipt(free_left=due.free_left) if due.free_left else None
        read = self._context.reader.headers_read
        return Challenge(
            accepts, offer.amount, quote, why.reason, message, receipt, offer.probe, read
        )

    def _may_use_a_channel(self, offer: Offer) -> bool:
        is_a_stream = offer.meter and expects_a_stream(self._visit, offer.meter)
        return bool(self._route.channels) and not is_a_stream

    def _buy(
        self, authorization: Authorization, offer: Offer, quote_id: str | None, if_wrong: Declined
    ) -> Flow[Outcome]:
        """`if_wrong` says why it is declined, should it not be for the offer's amount."""
        route, request = self._route, self._context.reader.request
        accepts = route.known_accepts(offer) or (yield from route.accepts_for(offer))
        yield from self._services.store_health.check(write=True)
        place = self._services.under_way.enter()
        try:
            verified = yield from verify_payment(
                route, request, authorization, offer, accepts, if_wrong, place
            )
            offer = with_rounding(offer, verified)
            sale = yield from open_with_payment(self._visit, offer, verified, quote_id)
        except BaseException:
            self._services.under_way.leave(place)
            raise
        self._vouched = True
        if sale.covered:
            return sale
        if self._visit.waited > _LONG_WAIT:
            yield SHIELD
            if refusal := (yield from self._refusal_after_waiting(verified)):
                yield from sale.release(refusal.code)
                return self._rejection(refusal)
        if not offer.bill:
            sale.is_due_up_front = verified.option.is_upfront
            yield from sale.watch_deadline(verified.deadline())
            return sale
        # A balance is owed for work already done, so it is settled whatever becomes of this request.
        if rejection := (yield from sale.collect()):
            return rejection
        return sale if route.collects_tabs else (yield from self._go_on_after_bill(sale))

    def _refusal_after_waiting(self, verified: VerifiedPayment) -> Flow[RequestError | None]:
        refusal = yield from verified.verify_again()
        if refusal is None and (yield from self._context.reader.request.has_hung_up()):
            message = "The connection closed while this payment waited; nothing was charged."
            return RequestError(408, "buyer_hung_up", message)
        return refusal

    def _go_on_after_bill(self, paid: Sale) -> Flow[Outcome]:
        """The tab is open again. The request goes on it, and carries the receipt for the balance."""
        if self._route.definition.needs_a_wallet:
            self._visit.wallet = paid.payment.payer
        try:
            due = yield from self._due_now(paid_by=paid.payment.id)
            if isinstance(due, Sale):
                due.carry(paid.receipt)
                return due
            challenge = yield from self._challenge(due, _UNPAID)
            return challenge._replace(receipt=paid.receipt)
        except StoreError:
            message = "Your balance is paid; try the request again."
            return Rejection(RequestError(503, "store_unavailable", message, 5), paid.receipt)
        except RequestError as error:
            if error.retry_after:
                message = f"Your balance is paid, so leave the payment out. {error.message}"
                error = RequestError(error.status, error.code, message, error.retry_after)
            return Rejection(error, paid.receipt)

    def _keep_a_copy_off_the_tab(self) -> Flow[None]:
        """The request that paid a bill went on the tab, so its repeat would be charged twice."""
        payment = self._visit.credentials.payment
        if isinstance(payment, Authorization) and (copy := (yield from self._as_a_copy(payment))):
            raise copy.for_a_tab()

    def _as_a_copy(self, authorization: Authorization) -> Flow[AlreadyUsed | None]:
        """A challenge makes a client pay again, so it must not answer a copy of a payment that may go through."""
        payer, declared = authorization.payer, self._route.definition.extensions
        identifier = None
        with suppress(RequestError):  # a payment that needs one has been told so
            identifier = identifier_in(authorization.payload.extensions, declared)
        claim = identifier_key(payer, identifier) if payer and identifier else None
        token = authorization.payload.accepted.extra.get(QUOTE_KEY)
        quote = self._services.seals.quotes.open(token)
        quote_id = quote and f"{quote.content[0]}:{quote.id}"
        check = partial(
            refuse_a_copy, authorization=authorization, identifier=claim, quote_id=quote_id
        )
        try:
            yield self._visit.transaction(check, False)
        except AlreadyUsed as copy:
            return copy
        return None

    def _unsold(self, offer: Offer, state: str, reason: str | None = None) -> Payment:
        payment = Payment(self._route.name, offer.amount, offer.steps, state)
        payment.buyer, payment.reason = self._context.buyer, reason
        return payment

    def _count_demand(self) -> None:
        caps = {each.engine: each.per_client for each in self._context.readings}
        for name in self._engines:
            engine = self._services.price_inputs.engines.by_name.get(name)
            if engine is None:  # named by a quote from a worker with other routes
                continue
            cap = caps.get(engine, engine.per_client)
            if self._vouched or cap is None:
                engine.control.record()
            else:
                client = self._services.proxies.client(self._context.reader.request)
                engine.control.record(1, client, cap)
            engine.note_request()
