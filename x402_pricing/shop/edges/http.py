"""Where HTTP meets the sequence: credentials come out of headers, and an outcome goes into a reply."""

import time
from collections.abc import Callable, Container
from functools import partial
from typing import TypeAlias

from ...billing.records import KEY_PREFIX, Records
from ...checkout.former_prices import checkout_for
from ...checkout.outcomes import Challenge, Credentials, Refunded, Rejection, Visit
from ...checkout.route import Route
from ...checkout.sale import Sale
from ...checkout.sequence import Outcome, constant_challenge, is_paid_for_by
from ...checkout.signing_in import clashes_with_sign_in
from ...errors import RequestError, StoreError, attached_wrongly, log, price_failed, store_down
from ...flow import Blocking, Flow
from ...prices.binding import BoundPrice
from ...protocol.headers import (
    X_PAYMENT,
    challenge_reply,
    read_payment_header,
    receipt_headers,
    with_version_1_body,
)
from ...protocol.paywall import Brand, as_page
from ...protocol.requirements import PAYMENT_NEEDED
from ...protocol.sign_in import SIGN_IN
from ...protocol.version_1 import Version1
from ...web.proxies import Proxies
from ...web.replies import PAYMENT_PASS, Reply, error_reply, json_reply
from ...web.request import Request
from ...web.uploads import UploadFailed
from ..upkeep.thread import Upkeep
from .host_limits import largest_safe_challenge, warn_of_size
from .http_delivery import HttpDelivery, rejection_reply

# A path that we answer ourselves.
Endpoint: TypeAlias = Callable[[Request], Flow[Reply]]

# Whether a request's framework will drive `before_handler`. Otherwise we cannot know when that is.
WillCall: TypeAlias = Callable[[Request], bool]

_NO_CREDENTIALS = Credentials()
_REFUNDED = "The refund has been made; its amount is in PAYMENT-RESPONSE."
_RESOURCES = "/.well-known/x402"
_FREE_UNCHECKED_FOR = 0.05  # seconds, which with the age of a fresh copy are still under one
TOO_LATE = "the response has begun, so it cannot be charged for; ask for the payment before that"


class HttpEdge:
    _free_checked_at = 0.0

    def __init__(
        self,
        upkeep: Upkeep,
        records: Records,
        proxies: Proxies,
        paywall_page: Brand | None,
        exact_routes: Container[Route],
    ) -> None:
        self._upkeep = upkeep
        self._records = records
        self._proxies = proxies
        self._paywall_page = paywall_page
        self._exact_routes = exact_routes
        self._largest_safe_challenge = largest_safe_challenge()

    def enter(
        self, target: Route | Endpoint, request: Request, will_call: WillCall | None = None
    ) -> Flow[Reply | HttpDelivery]:
        """A reply to send, or the delivery with which the request goes on to its handler."""
        if isinstance(target, Route):
            return self.sell(target, None, request, will_call)
        return self._answer(target, request)

    def sell(
        self,
        route: Route,
        price: BoundPrice | None,
        request: Request,
        will_call: WillCall | None = None,
    ) -> Flow[Reply | HttpDelivery]:
        """With no `price`, it takes the route's, once that is known to be today's."""
        request.max_body = route.services.max_body
        if request.method == "OPTIONS" and request.header("access-control-request-method"):
            # A CORS preflight is free, so it must not reach a handler that would do the paid work for any method.
            return Reply(204, [], b"")
        if sold := HttpDelivery.if_sold(request, route):
            return self.refusal_of_second(sold, route, price or route.bound) or sold
        try:
            if route.bound.free and abs(time.time() - self._free_checked_at) > _FREE_UNCHECKED_FOR:
                yield from self._check_for_new_prices()
            if not (route.bound.free or self._upkeep.is_ready_to_sell()):
                yield from self.get_ready(request)
            price = price or route.bound
            credentials = (
                _NO_CREDENTIALS if price.free else self.credentials_of(request, route.version_1)
            )
            if route.sign_in and (proof := request.header(SIGN_IN)):
                credentials = credentials._replace(sign_in=proof)
            outcome: Outcome | None = constant_challenge(route, price, credentials)
            if outcome is None:
                visit = Visit(route, price, request, credentials)
                outcome = yield from checkout_for(visit).run()
                if request.upload:
                    _let_go_of_the_body(visit, outcome)
            if not isinstance(outcome, Challenge):
                return (yield from _translate(outcome, request, will_call))
            if credentials.payment is None and _pays_in_version_1(request, credentials):
                message = "This server takes x402 version 2 payments; upgrade your client."
                outcome = outcome._replace(reason="x402 version 2 is needed", message=message)
                route.services.count_decline(route.name, "version_2_needed")
            url = self._proxies.url(request)
            accepts, amount = outcome.accepts, outcome.amount
            reason, receipt = outcome.reason, outcome.receipt
            challenge = challenge_reply(
                accepts, request, url, amount, outcome.quote, reason, outcome.message, receipt
            )
            if (size := len(challenge.headers[-1][1])) > self._largest_safe_challenge:
                warn_of_size(route.name, size)
            if route.version_1:
                payable = route.version_1.accepts(accepts, url, amount)
                challenge = with_version_1_body(challenge, payable, reason)
            brand = self._paywall_page
            if brand and _wants_a_page(request) and _is_the_first_ask(outcome):
                page = partial(as_page, challenge, accepts, url, outcome.headers_read, brand)
                challenge = yield Blocking(page)
            if receipt:
                challenge.headers.extend(receipt_headers(receipt))
            return challenge
        except UploadFailed as failed:
            return error_reply(failed.error)
        except Exception:
            log.exception("%s could not be answered, so the request was not served", route.name)
            return error_reply(price_failed())
        finally:
            if request.upload:
                request.end_pricing()

    def require(
        self, route: Route, price: BoundPrice, request: Request, earlier: HttpDelivery | None
    ) -> Flow[Reply | HttpDelivery]:
        """For a price that a handler asks for. `earlier` is given if its request has been sold already."""
        sold = earlier or HttpDelivery.if_sold(request, route)
        if sold is None:
            return (yield from self.sell(route, price, request))
        if refusal := self.refusal_of_second(sold, route, price):
            return refusal
        if sold.sale.route in self._exact_routes:  # of the settings, which win over a price in code
            return sold
        try:
            if (
                yield from is_paid_for_by(sold.sale, Visit(route, price, request, _NO_CREDENTIALS))
            ):
                return sold
        except RequestError as error:
            return error_reply(error)
        except UploadFailed as failed:
            return error_reply(failed.error)
        finally:
            request.end_pricing()
        log.error(
            "%s asks for a payment when its request has been sold as %s, for less or to another "
            "wallet; a request is charged once, so keep one price",
            route.name,
            sold.sale.route.name,
        )
        return error_reply(attached_wrongly())

    def refusal_of_second(
        self, sold: HttpDelivery, route: Route, price: BoundPrice
    ) -> Reply | None:
        """For a request that has been let in, and meets another route's terms."""
        clashes = clashes_with_sign_in(sold.sale, route, price)
        return error_reply(attached_wrongly()) if clashes else None

    def _answer(self, endpoint: Endpoint, request: Request) -> Flow[Reply]:
        try:
            # The list of resources has no prices, so crawlers of it need not wake the store.
            if self._records.had_route_prices or not request.path.endswith(_RESOURCES):
                yield from self._upkeep.get_ready()
            return (yield from endpoint(request))
        except RequestError as error:
            return error_reply(error)
        except StoreError:
            return error_reply(store_down())
        except UploadFailed as failed:
            return error_reply(failed.error)
        finally:
            request.end_pricing()

    def catch_up(self, request: Request) -> Flow[None]:
        """For a path of ours that needs the store."""
        return self._upkeep.get_ready(insist=_has_a_virtual_key(_keys(request)))

    def _check_for_new_prices(self) -> Flow[None]:
        """A free route may have been given one. Asking at each request would show in its time."""
        began = time.time()
        yield from self._upkeep.get_ready()
        self._free_checked_at = began

    def get_ready(self, request: Request, more: Credentials = _NO_CREDENTIALS) -> Flow[None]:
        """Before its price and its credentials are read. `more` are those beside its headers."""
        insist = _has_a_virtual_key([*_keys(request), *more.keys])
        return self._upkeep.get_ready(sells=True, insist=insist)

    def credentials_of(self, request: Request, version_1: Version1 | None = None) -> Credentials:
        name = "payment-signature"
        signature = request.header(name)
        if signature is None and version_1:
            name, signature = X_PAYMENT, request.header(X_PAYMENT)
        passes = request.header(PAYMENT_PASS)
        keys = _keys(request) if self._records.keys else ()
        if signature is None and not (passes or keys):
            return _NO_CREDENTIALS
        tokens = [token.strip() for token in passes.split(",")] if passes else []
        try:
            payment = None if signature is None else read_payment_header(signature, name, version_1)
        except RequestError as error:
            return Credentials(error, tokens, keys)
        return Credentials(payment, tokens, keys)


def _translate(
    outcome: Sale | Rejection | Refunded, request: Request, will_call: WillCall | None
) -> Flow[Reply | HttpDelivery]:
    if isinstance(outcome, Rejection):
        return rejection_reply(outcome)
    if isinstance(outcome, Refunded):
        return json_reply(200, {"message": _REFUNDED}, receipt_headers(outcome.receipt))
    delivery = HttpDelivery(outcome, request)
    # As late as can be, so that an app may still turn the request away.
    if outcome.is_due_up_front and not (will_call and will_call(request)):
        yield from delivery.before_handler()
    return rejection_reply(delivery.rejection) if delivery.rejection else delivery


def _let_go_of_the_body(visit: Visit, outcome: Outcome) -> None:
    if isinstance(outcome, Sale):
        visit.context.reader.drop_parsed()
        return
    # These refer to it in cycles, which would keep every unpaid body until a full collection.
    visit.context.reader.forget()
    if isinstance(outcome, Rejection):
        outcome.error.__traceback__ = outcome.error.__context__ = None


def _keys(request: Request) -> list[str]:
    scheme, _, bearer = (request.header("authorization") or "").partition(" ")
    keys = (bearer.strip() if scheme.lower() == "bearer" else None, request.header("x-api-key"))
    return [key for key in keys if key]


def _has_a_virtual_key(keys: list[str]) -> bool:
    """It may have been revoked, so it is not judged by an old copy."""
    return any(key.startswith(KEY_PREFIX) for key in keys)


def _pays_in_version_1(request: Request, credentials: Credentials) -> bool:
    """Given that it holds no payment of version 2."""
    if request.header(X_PAYMENT) is not None:
        return True
    return credentials is not _NO_CREDENTIALS and request.header("payment-signature") is not None


def _is_the_first_ask(challenge: Challenge) -> bool:
    return challenge.reason == PAYMENT_NEEDED and not challenge.is_probe


def _wants_a_page(request: Request) -> bool:
    if request.method != "GET" or "text/html" not in (request.header("accept") or ""):
        return False
    return "Mozilla" in (request.header("user-agent") or "")
