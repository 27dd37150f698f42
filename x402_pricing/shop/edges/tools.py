"""Where MCP meets the sequence: credentials come out of `_meta`, and an outcome goes into a tool's result."""

from collections.abc import Mapping
from enum import Enum, auto
from functools import cache, partial
from typing import NamedTuple

from ...checkout.charge_if import ask_charge_if
from ...checkout.former_prices import checkout_for
from ...checkout.outcomes import Challenge, Credentials, Rejection, Visit
from ...checkout.route import Route
from ...checkout.sale import Sale
from ...checkout.sequence import Outcome, constant_challenge
from ...errors import RequestError, log, price_failed
from ...flow import Flow
from ...prices.binding import BoundPrice
from ...protocol.mcp import (
    CHALLENGE,
    KEY,
    PASS,
    PAYMENT,
    Refusal,
    challenge_document,
    challenge_refusal,
    credential_headers,
    error_document,
    payment_in,
    receipt_meta,
    refusal_in,
    texts_in,
)
from ...values.json_codec import encode_bytes
from ...web.body import media_type_of
from ...web.inputs.sent import Kind
from ...web.reader import RequestReader
from ...web.replies import reply
from ...web.responses import header_of
from ...web.tool_request import ToolRequest
from ..upkeep.thread import Upkeep
from .delivery import Delivery, Errand
from .http import HttpEdge
from .states import Event

TASKS_ARE_NOT_SOLD = (
    "a task's result is fetched unpaid, so the tool must answer in the call; turn its task off"
)
_ROUTE_IS_CACHED = (
    "TOOL {} has a price only on its route, which a cached result never reaches; "
    "give the tool a price under tools"
)


class Ending(Enum):
    DELIVERED = auto()
    FAILED = auto()
    INPUT_REQUIRED = auto()
    DEFERRED = auto()  # to a task, or in any other way that is not known here
    INVALID = auto()  # a client would throw on it


_REASONS = {
    Ending.FAILED: "the tool answered isError",
    Ending.INPUT_REQUIRED: "the tool asked for input",
    Ending.DEFERRED: "the tool put off its result",
    Ending.INVALID: "the tool's result was not valid",
}


class ToolAnswer(NamedTuple):
    """What is needed of a tool's result to charge for it."""

    ending: Ending
    structured: object = None
    text: str = ""  # its first; or why it is not valid


class ToolEdge:
    def __init__(self, upkeep: Upkeep, http: HttpEdge) -> None:
        self._upkeep = upkeep
        self._http = http

    def enter(
        self,
        route: Route,
        price: BoundPrice,
        request: ToolRequest,
        meta: Mapping[str, object],
        may_pay: bool,
    ) -> Flow[Refusal | Delivery]:
        """Unless it `may_pay`, only a pass, a key or a free tier can open the tool."""
        if sold := Delivery.if_sold(request, route):
            return sold
        try:
            in_meta = Credentials(
                payment_in(meta) if may_pay else None, texts_in(meta, PASS), texts_in(meta, KEY)
            )
            if not (price.free or self._upkeep.is_ready_to_sell()):
                yield from self._http.get_ready(request, in_meta)
            if route.bazaar and not route.definition.resource.url:
                request.address = request.server_url(route.services.proxies)
                if request.address is None:
                    _warn_of_no_address(route.name)
            credentials = self._with_headers(in_meta, request)
            outcome: Outcome | None = constant_challenge(route, price, credentials)
            if outcome is None:
                outcome = yield from checkout_for(Visit(route, price, request, credentials)).run()
            if isinstance(outcome, Sale):
                delivery = Delivery(outcome, request)
                if outcome.is_due_up_front and not _will_be_refused(request):
                    yield from delivery.before_handler()
                return _refusal_for(delivery.rejection) if delivery.rejection else delivery
            if isinstance(outcome, Rejection):
                return _refusal_for(outcome)
            if not may_pay:
                return refusal_of(inner_call_not_sold())
            assert isinstance(outcome, Challenge)  # a tool makes no refunds
            accepts, amount, quote, reason, message, receipt, *_ = outcome
            document = challenge_document(accepts, request, amount, quote, reason, message)
            return challenge_refusal(document, receipt_meta(receipt))
        except Exception:
            log.exception("%s could not be answered, so the tool was not run", route.name)
            return refusal_of(price_failed())

    def _with_headers(self, in_meta: Credentials, request: ToolRequest) -> Credentials:
        in_headers = self._http.credentials_of(request)
        return Credentials(
            in_meta.payment,
            [*in_meta.pass_tokens, *in_headers.pass_tokens],
            [*in_meta.keys, *in_headers.keys],
        )


def _will_be_refused(request: ToolRequest) -> bool:
    """By its server, for its arguments. Should the tool run after all, it is charged for afterwards."""
    try:
        return RequestReader(request).input("body").kind is Kind.INVALID
    except RequestError:
        return False


@cache  # once for each route
def _warn_of_no_address(route_name: str) -> None:
    log.warning(
        "%s was not called over streamable HTTP, so Bazaar would list it where nobody can connect; "
        "give it the server's URL as resource, or remove bazaar",
        route_name,
    )


def deliver(delivery: Delivery, answer: ToolAnswer, errand: Errand | None) -> Flow[Refusal | None]:
    """Translate a tool's result into an event. Gives what must go out in its place, if anything."""
    if delivery.rejection:  # it was due up front, and its route could not take it
        return _refusal_for(delivery.rejection)
    if delivery.is_free or delivery.payment.state == "free":
        yield from delivery.take(Event.READY)
        return None
    if answer.ending is not Ending.DELIVERED:
        yield from delivery.take(Event.DECLINED, _REASONS[answer.ending])
        error = _why_withheld(delivery.sale.route, answer)
        return _refusal_for(Rejection(error, delivery.receipt)) if error else None
    sale, of_route = delivery.sale, errand and errand.reply
    if sale.metering and sale.metering.reads_response:
        response = of_route or reply(200, _as_response(answer))
        sale.metering.watch(media_type_of(header_of(response.headers, "content-type")), "")
        sale.metering.feed(response.body)
    if sale.route.definition.charge_if and delivery.is_awaited:
        yield from ask_charge_if(sale, *(of_route or reply(200, _as_response(answer))))
    yield from delivery.take(Event.READY)
    return _refusal_for(delivery.rejection) if delivery.rejection else None


def send_on(
    errand: Errand, request: ToolRequest, meta: Mapping[str, object], may_pay: bool
) -> None:
    """Give an errand what the buyer has brought."""
    brought = meta if may_pay else {**meta, PAYMENT: None}
    errand.http = request.http
    errand.credentials = partial(credential_headers, brought, request.http)


def refusal_at_route(
    errand: Errand, request: ToolRequest, meta: Mapping[str, object], may_pay: bool
) -> Refusal | None:
    """What the route of a tool with no price of its own has said, if it turned the tool away."""
    if errand.sold or not (errand.is_at_a_price and errand.reply):
        return None
    if errand.is_cached:
        return refusal_of(misconfigured(_ROUTE_IS_CACHED.format(request.path)))
    try:
        refusal = refusal_in(errand.reply, request.own_url)
    except ValueError:  # a middleware of the app has answered in its place
        return None
    if CHALLENGE not in refusal.meta:
        return refusal
    problem = payment_in(meta) if may_pay else inner_call_not_sold()
    return refusal_of(problem) if isinstance(problem, RequestError) else refusal


def _why_withheld(route: Route, answer: ToolAnswer) -> RequestError | None:
    """Of a result that is not charged for, and may still hold the goods or lead to them."""
    if answer.ending is Ending.DEFERRED:
        log.error("%s: %s", route.name, TASKS_ARE_NOT_SOLD)
        return tasks_not_sold()
    if answer.ending is Ending.INVALID:
        log.error("%s gave a result that clients throw on: %s", route.name, answer.text)
        return RequestError(500, "invalid_result", "The tool's result was not valid.")
    return None


def _as_response(answer: ToolAnswer) -> bytes:
    """For a model's usage, and for `charge_if`. Servers wrap whatever is not an object under "result"."""
    value = answer.structured
    if isinstance(value, dict) and value.keys() == {"result"}:
        value = value["result"]
    if value is None or isinstance(value, str):
        return answer.text.encode("utf-8", "replace")
    return encode_bytes(value)


def tasks_not_sold() -> RequestError:
    return RequestError(400, "task_not_sold", "This tool is paid for, so it cannot run as a task.")


def misconfigured(mistake: str) -> RequestError:
    log.error("%s", mistake)
    message = "This server is not set up to sell its tools; nothing was charged."
    return RequestError(500, "misconfigured", message)


def inner_call_not_sold() -> RequestError:
    message = (
        "A paid tool was called from inside another, where it cannot be paid for; call it directly."
    )
    return RequestError(400, "inner_call_not_sold", message)


def refusal_of(error: RequestError) -> Refusal:
    return Refusal(error_document(error), {})


def _refusal_for(rejection: Rejection) -> Refusal:
    return Refusal(error_document(rejection.error), receipt_meta(rejection.receipt))
