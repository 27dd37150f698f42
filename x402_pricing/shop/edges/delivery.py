"""A sale, from the moment that it is made until its response has gone, by the table in `states.py`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Self

from ...checkout.outcomes import Rejection
from ...checkout.route import Route
from ...checkout.sale import Sale
from ...errors import ConfigError
from ...flow import SHIELD, Flow, Sleep
from ...protocol.receipts import Receipt
from ...web.json_schemas import Schema
from ...web.patterns import parse_pattern, read_template
from ...web.replies import Reply
from ...web.request import Request
from ...web.tool_request import FOR_TOOL
from .states import AWAITED, GOODS_MAY_LEAVE, PAID_UP, STREAMS, TRANSITIONS, Action, Event, State

PAYMENT = "x402_pricing.payment"
# The one mark of a request that is already sold is its delivery, for as long as that is awaited or owed.
# It travels in the scope or the environ, and in the context too, since a bridge between ASGI and
# WSGI keeps only that.
SOLD = "x402_pricing.sold"
_in_context: ContextVar["Delivery | None"] = ContextVar(SOLD, default=None)

CUT_SHORT = "the request was cancelled"
_NO_RESPONSE = "the handler did not respond"
_REASONS = {
    Event.RAISED: "the handler raised",
    Event.RAISED_AFTER_HANG_UP: "the handler raised",
    Event.CANCELLED: CUT_SHORT,
}
_MARKED = (*AWAITED, State.REFUSED)  # so that a refused handler is kept from running
_PASSING = (*GOODS_MAY_LEAVE, State.DECLINED)
_STOPPED = (State.REFUSED, State.OVER)


class Delivery:
    """An edge gives it events, and sends only while it says that something `may_leave`."""

    rejection: Rejection | None = None  # once it has been refused
    is_acting = False
    _sees_the_end = False  # of its response, once that has begun to leave
    _is_owed = False  # it was paid for and not served, so a second call with its scope may serve it

    def __init__(self, sale: Sale, request: Request, state: State | None = None) -> None:
        self.sale = sale
        self.request = request
        self.payment = sale.payment
        if state:
            self.state = state
        elif sale.is_open:
            self.state = State.ADMITTED
        else:  # a receipt is then for a tab's balance
            self.state = State.PREPAID if sale.receipt else State.FREE
        self.is_free = self.state is State.FREE

    @classmethod
    def if_sold(cls, request: Request, route: Route) -> Self | None:
        """One for a request that must not be sold again.

        It has nothing to do if an outer integration has sold this very request and awaits its response.
        """
        errand: Errand | None = request.carrier.get(FOR_TOOL)
        if errand:
            errand.meet_price(request)
            if errand.sold and errand.sold.is_awaited and errand.leads_to(route):
                return cls(errand.sold.sale, request, State.FREE)
        in_context = _in_context.get()
        earlier: Delivery | None = request.carrier.get(SOLD)
        if earlier is None:
            if not (
                in_context and in_context.is_awaited and in_context.request.is_same_as(request)
            ):
                return None
            earlier = in_context
        elif earlier.sale.route is route:
            if earlier._is_owed and earlier.request.is_same_as(request):
                earlier._is_owed = False
                return cls(earlier.sale, request, State.OWED)
            if earlier is not in_context:
                return None  # a second call with the same scope, made while the first still runs
        return cls(earlier.sale, request, State.FREE) if earlier.is_awaited else None

    def mark(self) -> None:
        """Give the handler its payment, and mark the request as sold. Call it where the handler will run."""
        errand: Errand | None = self.request.carrier.get(FOR_TOOL)
        if errand:
            errand.is_at_a_price = False
            if self.is_awaited and not errand.sold:  # the tool's result is to end it
                errand.sold = errand.taken_over = Delivery(self.sale, self.request, self.state)
                self.state, self.is_free = State.FREE, True
                errand.sold.mark()
        self.request.carrier[PAYMENT] = self.payment
        if self.is_awaited:
            self.request.carrier[SOLD] = self
            _in_context.set(self)

    @property
    def is_awaited(self) -> bool:
        return self.state in AWAITED

    @property
    def is_a_stream(self) -> bool:
        """Its chunks leave at once, and are charged for at their end."""
        return self.state in STREAMS

    @property
    def may_leave(self) -> bool:
        return self.state in _PASSING and not self.is_acting

    @property
    def was_stopped(self) -> bool:
        """No more of its response will leave, so the app should give no more."""
        return self.state in _STOPPED

    @property
    def receipt(self) -> Receipt | None:
        return None if self.is_free else self.sale.receipt

    def before_handler(self) -> Flow[bool]:
        """Takes a payment that is due up front. Gives whether the handler may run."""
        if self.sale.is_due_up_front:
            yield from self.take(Event.DUE_UP_FRONT)
            if self.state is State.PREPAID:
                self.sale.watch_response()
        return self.rejection is None

    def take(self, event: Event, reason: str | None = None) -> Flow[None]:
        """`reason` is for the ledger, should the event release the sale."""
        if self.is_acting:  # on an event whose caller has been cancelled
            yield SHIELD
            yield from self.wait_for_action()
        if self.state in PAID_UP and event in (Event.STARTED, Event.READY):
            self.payment._is_final = True
            if self.payment._waiver:  # too late to leave it uncharged, so it is owed back
                event, reason = Event.DECLINED, self.payment._waiver
        transition = TRANSITIONS.get((self.state, event))
        if transition is None:
            return
        if self.state in PAID_UP and self.sale.is_due_up_front:
            self._is_owed = transition.action is Action.RELEASE
        self._move_to(transition.to)
        if transition.action:
            yield from self._carry_out(transition.action, event, reason)
        if self.sale.is_watched and not (self.state is State.SENDING and self._sees_the_end):
            yield from self.sale.stop_watching_response()

    def _carry_out(self, action: Action, event: Event, reason: str | None) -> Flow[None]:
        self.is_acting = True
        try:
            rejection = yield from self._act(action, event, reason)
        except BaseException:
            self._move_to(State.OVER)
            raise
        finally:
            self.is_acting = False
        if rejection and (refusal := TRANSITIONS.get((self.state, Event.CHARGE_FAILED))):
            self.rejection = rejection
            self._move_to(refusal.to)

    def wait_for_action(self) -> Flow[None]:
        while self.is_acting:
            yield Sleep(0.01)

    def _move_to(self, state: State) -> None:
        self.state, carrier = state, self.request.carrier
        if not (state in _MARKED or self._is_owed) and carrier.get(SOLD) is self:
            del carrier[SOLD]

    def _act(self, action: Action, event: Event, reason: str | None) -> Flow[Rejection | None]:
        match action:
            case Action.CHARGE:
                return self.sale.collect()
            case Action.CHARGE_FOR_PART:
                return self.sale.collect(handler_failed=True)
            case Action.OPEN_STREAM:
                return self.sale.begin_stream()
            case Action.RELEASE:
                return self.sale.release(reason or _REASONS.get(event, _NO_RESPONSE))
            case Action.FLAG:
                is_cut_short = event is Event.CANCELLED or reason == CUT_SHORT
                return self.sale.flag_late_failure(CUT_SHORT if is_cut_short else "the app raised")
            case Action.UNFLAG:
                return self.sale.note_served_after_all()


class Errand:
    """The request that a tool makes to the route that it was made from, in the same process.

    If the tool has been sold, that pays for the route. If not, the route makes the sale, and the
    tool takes its delivery over.
    """

    sold: Delivery | None = None  # by either
    taken_over: Delivery | None = None
    # Gives the call's credentials, as headers.
    credentials: Callable[[], dict[str, str]] = dict
    http: Request | None = None  # which brought the call
    is_cached = False  # the tool's results may be, and would then be given away
    is_at_a_price = False  # and has not passed it, so that its reply is one of ours
    reply: Reply | None = None

    def __init__(self, method: str, prefix: str, path: str, output_schema: Schema | None) -> None:
        self._method, self._prefix, self._path = method.upper(), prefix, path
        self.output_schema = output_schema

    def meet_price(self, request: Request) -> None:
        """Let the sequence see the buyer behind the request. The app's own view of it has no credentials."""
        self.is_at_a_price = True
        own, given = request.header, {} if self.sold or self.is_cached else self.credentials()
        vars(request)["header"] = lambda name: own(name) or given.get(name)
        if self.http:  # or all would count as one local caller, which may be a trusted proxy
            vars(request)["peer"] = self.http.peer

    def leads_to(self, route: Route) -> bool:
        """An argument can make a path another route's, as "all" does `/items/{id}`."""
        if route.free:  # there may be a price in code behind it
            return False
        if route.definition.template.endswith(self._path):
            return True
        paths = self._path, self._prefix + self._path
        with suppress(ConfigError):  # it is priced in code, in a way that settings cannot spell
            priced = parse_pattern(route.name)
            return any(priced.covers(read_template(self._method, path)) for path in paths)
        return False


def before_handler(carrier: Mapping[str, Any]) -> Flow[bool]:
    """For a framework to drive with a request's scope or environ. Gives whether its handler may run."""
    delivery: Delivery | None = carrier.get(SOLD)
    if delivery is None:
        return True
    return (yield from delivery.before_handler())
