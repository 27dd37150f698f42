"""The way of a request up to its handler, written once for every integration.

    unpaid: price -> quote -> a `Challenge`
    paid:   quote checked -> verify -> claim -> a `Sale`, which settles after the handler

It takes a request and the buyer's credentials, and gives an outcome. How those travel is the
business of an edge.
"""

from contextlib import suppress
from functools import partial
from typing import TypeAlias

from ..billing.accounts import Reservation
from ..billing.free_requests import FreeLeft
from ..billing.holds import PayNow, Stale
from ..errors import RequestError, StoreError, log, price_failed, store_down
from ..flow import Flow
from ..ledger.claims import AlreadyClaimed, check_unclaimed, identifier_key
from ..payment import Payment
from ..prices.managed import NoPriceYet
from ..prices.offer import Offer, PassPolicy
from ..protocol.identifiers import identifier_in
from ..protocol.payments import Authorization
from ..protocol.receipts import Receipt
from ..protocol.requirements import PAYMENT_NEEDED, QUOTE_KEY
from ..values.durations import Duration
from ..values.money import MAX_DOLLARS, ZERO
from ..web.request import Request
from .free_tiers import open_for_free
from .opening import open_on_credit, open_with_payment
from .outcomes import Challenge, Credentials, Declined, Rejection
from .probes import offer_despite
from .quotes import issue_quote, read_quote
from .route import Route
from .sale import Sale
from .unquoted import offer_paid_for
from .verifying import verify_payment

Outcome: TypeAlias = Challenge | Rejection | Sale

_FREE = Offer(ZERO, ())
# Covered, not just free: its response must stay out of shared caches.
_EXEMPT = Reservation(Offer(ZERO, ("exempt",)), covered=True)
_UNPAID = Declined(PAYMENT_NEEDED, "")
_WRONG_AMOUNT = Declined("price_mismatch", "")


def constant_challenge(route: Route, credentials: Credentials) -> Challenge | None:
    """What `Checkout` would give an unpaid request, where that is the same for all of them.

    An edge may try this first. The set-up that it skips shows in the benchmark's static 402.
    """
    offer = route.fixed
    if (
        offer is None
        or route.free
        or credentials.payment
        or route.services.callbacks.hear_of_unpaid
        or ((credentials.pass_tokens or credentials.keys) and route.may_have_passes)
    ):
        return None
    accepts = route.known_accepts(offer)
    if accepts is None:
        return None
    route.quotes_given += 1
    return Challenge(accepts, offer.amount, None, PAYMENT_NEEDED, "")


class Checkout:
    """One request's way through the sequence."""

    _engines: tuple[str, ...] = ()  # the surge engines whose demand it adds to
    _vouched = False  # paid for, or on a known buyer's account: its demand counts in full
    _free_left: FreeLeft | None = None  # of a free tier that the caller has used up

    def __init__(self, route: Route, request: Request, credentials: Credentials) -> None:
        self._route = route
        self._services = route.services
        self._credentials = credentials
        self._context = route.context_for(request)

    def run(self) -> Flow[Outcome]:
        route, services, context = self._route, self._services, self._context
        if route.free:
            return Sale.free(route, None, _FREE)
        try:
            if services.callbacks.exempt and not route.collects_tabs:
                exempt = yield from services.callbacks.is_exempt(context.reader)
                if exempt:
                    return Sale(route, None, _EXEMPT)
            if services.callbacks.identify or self._credentials.keys:
                context.buyer = yield from services.identify(
                    context.reader, self._credentials.keys, even_revoked=route.collects_tabs
                )
            payment = self._credentials.payment
            if isinstance(payment, RequestError):
                return Rejection(payment)
            if payment:
                return (yield from self._take_payment(payment))
            due = yield from self._due_now()
            if isinstance(due, Sale):
                return due
            return (yield from self._challenge(due, _UNPAID))
        except RequestError as error:
            return Rejection(error)
        except StoreError as error:
            log.error("%s cannot take payments: %s", route.name, error)
            return Rejection(store_down())
        except Exception:
            log.exception("the price of %s failed, so the request was not served", route.name)
            return Rejection(price_failed())
        finally:
            if self._engines:
                self._count_demand()

    def _due_now(self, paid_by: str | None = None) -> Flow[Offer | Sale]:
        """What must be paid at today's price, or a sale if that is nothing."""
        route, buyer = self._route, self._context.buyer
        if route.fixed and not route.may_have_passes:
            return route.fixed
        try:
            offer = yield from route.price.resolve(self._context)
        except NoPriceYet as missing:
            return (yield from self._without_a_price(missing))
        except Exception as failure:
            offer = yield from offer_despite(failure, route, self._context)
        self._engines = offer.engines
        if offer.amount > MAX_DOLLARS:
            raise RequestError(
                400,
                "price_too_high",
                "This request would cost more than can be paid; ask for less.",
            )
        if offer.free_tiers and offer.amount and not (offer.probe or self._context.paying):
            free = yield from open_for_free(route, self._context, offer)
            if isinstance(free, Sale):
                return free
            self._free_left = free
        has_terms = offer.access or offer.tab or offer.feature
        if (has_terms or (offer.amount and route.may_have_passes)) and not offer.probe:
            try:
                sale = yield from open_on_credit(
                    route, self._context, offer, self._credentials.pass_tokens, paid_by
                )
            except PayNow as demand:
                offer = demand.offer
            else:
                self._vouched = True
                return sale
        return route.lift(offer) if offer.amount else Sale.free(route, buyer, offer)

    def _without_a_price(self, missing: NoPriceYet) -> Flow[Sale]:
        """Deleting a fee's price ends its sale, and not the passes that were sold."""
        access = PassPolicy(missing.subject, Duration(0, 0))
        offer = Offer(ZERO, (f"{missing.subject} has no price",), access=access)
        tokens = self._credentials.pass_tokens
        try:
            return (yield from open_on_credit(self._route, self._context, offer, tokens, None))
        except PayNow:
            raise missing from None

    def _challenge(self, offer: Offer, why: Declined) -> Flow[Challenge]:
        route = self._route
        accepts = route.known_accepts(offer)
        if accepts is None:
            accepts = yield from route.accepts_for(offer)
        quote = None if route.fixed or offer.probe else issue_quote(route, self._context, offer)
        route.quotes_given += 1
        if "on_quoted" in self._services.callbacks.by_name:
            yield from self._services.callbacks.notify("on_quoted", self._unsold(offer, "quoted"))
        message = why.message or ("Your tab is due." if offer.bill else "")
        receipt = Receipt(free_left=self._free_left) if self._free_left else None
        read = self._context.reader.headers_read
        return Challenge(
            accepts, offer.amount, quote, why.reason, message, receipt, offer.probe, read
        )

    def _take_payment(self, authorization: Authorization) -> Flow[Outcome]:
        """At the price of its quote if that holds, and otherwise at today's. With no quote, at a recent one."""
        self._context.paying = True
        due: Offer | Sale | None = None
        try:
            quoted = yield from self._buy_as_quoted(authorization)
            if not isinstance(quoted, Declined):
                return quoted
            accepted = authorization.payload.accepted
            has_lost_its_quote = not self._route.fixed and accepted.extra.get(QUOTE_KEY) is None
            if has_lost_its_quote:
                self._context.answers = {}
            due = yield from self._due_now()
            if isinstance(due, Sale):
                return due
            offer = due
            if has_lost_its_quote:
                offer = yield from offer_paid_for(self._route, self._context, due, accepted)
            return (yield from self._buy(authorization, offer, None, wrong_amount=quoted))
        except AlreadyClaimed as claimed:
            why = _decline_copy(claimed)
        except Declined as declined:
            why = yield from self._unless_a_copy(authorization, declined)
        except Stale:
            due = None
            why = yield from self._unless_a_copy(
                authorization, Declined("price_mismatch", "The price has changed.")
            )

        if due is None:
            due = yield from self._due_now()
        if isinstance(due, Sale):
            return due
        self._services.count_payment(self._route.name, "declined", ZERO)
        yield from self._services.callbacks.notify(
            "on_failed", self._unsold(due, "declined", why.reason)
        )
        return (yield from self._challenge(due, why))

    def _buy_as_quoted(self, authorization: Authorization) -> Flow[Outcome | Declined]:
        """Gives a `Declined` if there is no quote to honour, which says why not."""
        token = authorization.payload.accepted.extra.get(QUOTE_KEY)
        if token is None or self._route.fixed:
            return _WRONG_AMOUNT
        try:
            quote = yield from read_quote(self._route, self._context, token)
        except Declined as problem:
            return problem
        self._engines = quote.offer.engines
        try:
            return (yield from self._buy(authorization, quote.offer, quote.id, _WRONG_AMOUNT))
        except Stale:
            return Declined("quote_used", "The quote has already been used.")

    def _buy(
        self,
        authorization: Authorization,
        offer: Offer,
        quote_id: str | None,
        wrong_amount: Declined,
    ) -> Flow[Outcome]:
        route = self._route
        accepts = route.known_accepts(offer)
        if accepts is None:
            accepts = yield from route.accepts_for(offer)
        place = self._services.under_way.enter()
        try:
            verified = yield from verify_payment(
                route,
                self._context.reader.request,
                authorization,
                offer,
                accepts,
                wrong_amount,
                place,
            )
            sale = yield from open_with_payment(route, self._context, offer, verified, quote_id)
        except BaseException:
            self._services.under_way.leave(place)
            raise
        self._vouched = True
        # A balance is owed for work already done, so it is settled whatever becomes of this request.
        if offer.bill or (accepts.upfront and not sale.covered):
            rejection = yield from sale.collect()
            if rejection:
                return rejection
        elif not sale.covered:
            yield from sale.watch_deadline(verified.deadline(route.margin))
        if offer.bill and not route.collects_tabs:
            return (yield from self._go_on_after_bill(sale))
        return sale

    def _go_on_after_bill(self, paid: Sale) -> Flow[Outcome]:
        """The tab is open again. The request goes on it, and carries the receipt for the balance."""
        try:
            due = yield from self._due_now(paid_by=paid.payment.id)
            if isinstance(due, Sale):
                due.receipt = paid.receipt
                return due
            challenge = yield from self._challenge(due, _UNPAID)
            return challenge._replace(receipt=paid.receipt)
        except StoreError:
            message = "Your balance is paid; try the request again."
            return Rejection(RequestError(503, "store_unavailable", message, 5), paid.receipt)
        except RequestError as error:
            return Rejection(error, paid.receipt)

    def _unless_a_copy(self, authorization: Authorization, why: Declined) -> Flow[Declined]:
        """A challenge makes a client pay again, so it must not answer a copy of a payment that may go through."""
        payer, declared = authorization.payer, self._route.definition.extensions
        identifier = None
        with suppress(RequestError):  # a payment that needs one has been told so
            identifier = identifier_in(authorization.payload.extensions, declared)
        claim = identifier_key(payer, identifier) if payer and identifier else None
        check = partial(check_unclaimed, authorization=authorization, identifier=claim)
        try:
            yield self._services.transaction(check, False)
        except AlreadyClaimed as claimed:
            return _decline_copy(claimed)
        return why

    def _unsold(self, offer: Offer, state: str, reason: str | None = None) -> Payment:
        payment = Payment(self._route.name, offer.amount, offer.steps, state)
        payment.buyer, payment.reason = self._context.buyer, reason
        return payment

    def _count_demand(self) -> None:
        for name in self._engines:
            engine = self._services.price_inputs.engines.by_name.get(name)
            if engine is None:  # named by a quote from a worker with other routes
                continue
            if self._vouched or engine.per_client is None:
                engine.demand.record()
            else:
                client = self._services.proxies.client(self._context.reader.request)
                engine.demand.record(1, client, engine.per_client)


def _decline_copy(claimed: AlreadyClaimed) -> Declined:
    if claimed.under_way:
        raise RequestError(
            409, "payment_in_progress", "This payment is already under way; do not pay again.", 5
        )
    return Declined("payment_already_used", "This payment has already been spent.")
