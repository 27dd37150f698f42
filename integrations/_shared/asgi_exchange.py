"""Translating an ASGI app's messages into the events of its sale, and holding them until they may leave."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NoReturn

import anyio
import anyio.lowlevel
from starlette.types import Message, Receive, Scope, Send

from x402_pricing.shop.for_web import (
    CUT_SHORT,
    PAYMENT,
    Detour,
    Event,
    Headers,
    HttpDelivery,
    Reply,
    Shop,
    State,
    drive_async,
    ending_of,
    in_background,
    in_place_of,
)

from .asgi import BODY, CONTENT, FILES, START, AsgiRequest, encoded, headers_of, send_reply
from .asgi_listener import Listener
from .own_cors import OwnCors

EXCHANGE = "x402_pricing.exchange"
current_exchange: ContextVar["Exchange | None"] = ContextVar(EXCHANGE, default=None)

# They cannot hold the goods. Any other message waits for the response to be paid for.
_HARMLESS = ("http.response.debug", "http.response.early_hint", "http.response.push")
_ON_LAMBDA = "aws.event"  # from Mangum, which sends nothing of a stream until it has ended
_PART_SENT = (State.SENDING, State.STREAMING)
_TIME_TO_HEAR = 0.02  # seconds in which a server tells of a hang-up that it knows of


class Stopped(OSError):
    """Raised from `send` to stop a handler whose response will not be delivered, as a server does on a hang-up."""


def give_up(outcome: Reply | HttpDelivery) -> None:
    """For a request that was cancelled while it was being sold."""
    if isinstance(outcome, HttpDelivery):
        in_background(outcome.take(Event.CANCELLED))


class Exchange:
    """Stands between the server and the app. Until a sale is made or refused, it passes everything through."""

    # What came of pricing the request, which may be done as late as in a dependency.
    request: AsgiRequest | None = None
    delivery: HttpDelivery | None = None
    refusal: Reply | None = None  # goes out in place of whatever the app answers

    before_body: Callable[["Exchange"], Awaitable[None]] | None = None
    own_cors: OwnCors | None = None
    may_follow_detour = False
    detour: Detour | None = None  # at which the app must be called again
    has_received = False  # the app has begun to read the body
    has_begun = False  # its response has
    has_broken_off = False  # its response has, though an inner middleware may make it look whole
    is_server_stopping = False
    _outer_answers: Sequence[Any] = ()  # events, set if an outer middleware answers in our place
    _has_hung_up = False
    _has_raised_stopped = False
    _is_sending_the_end = False  # of a response that has been paid for in full
    _has_answered = False  # the response, or a refusal in its place, is on its way
    _on_answer: asyncio.Event | None = None

    def __init__(
        self,
        shop: Shop,
        scope: Scope,
        receive: Receive,
        send: Send,
        find_outer_answers: Callable[[Receive], Sequence[Any]],
    ) -> None:
        self._find_outer_answers = find_outer_answers
        self.shop, self.scope, self._from_server, self._to_server = shop, scope, receive, send
        self._listener = Listener(receive)
        # Each may refuse a response that nobody has paid for.
        self.last_checks: set[Callable[[Exchange], Reply | None]] = set()
        self._held: deque[Message] = deque()

    @property
    def is_decided(self) -> bool:
        """Whether the request has been sold or refused. One that a route made free may still be priced."""
        is_sold = self.delivery is not None and self.delivery.payment.state != "free"
        return is_sold or self.refusal is not None

    @property
    def is_selling(self) -> bool:
        return self.delivery is not None and not self.delivery.is_free

    @property
    def has_stopped_the_app(self) -> bool:
        """If so, what the app raises is its answer to that."""
        is_refused = self.delivery is not None and self.delivery.rejection is not None
        return self._has_raised_stopped or is_refused or self.refusal is not None

    def adopt(self, request: AsgiRequest, outcome: Reply | HttpDelivery) -> None:
        if self.request and self.request.unread:  # a free route's price has read the body
            request.unread = self.request.unread
        self.request = request
        if isinstance(outcome, Reply):
            self.refusal = outcome
            return
        self.delivery, self.scope[PAYMENT] = outcome, outcome.payment
        outcome.mark()
        if outcome.payment.id and not outcome.is_free:
            self._listener.start_soon()
        self._outer_answers = self._find_outer_answers(self._from_server)
        if outcome.needs_the_bytes and (offered := request.carrier.get("extensions")):
            usable = {name: offered[name] for name in offered if name not in FILES}
            request.carrier["extensions"] = usable

    async def receive(self) -> Message:
        if not self.has_received and self.before_body:
            await self.before_body(self)
        if self.refusal:
            return {"type": "http.disconnect"}
        self.has_received = True
        return await self.next_message()

    async def next_message(self) -> Message:
        if self.request and self.request.unread:
            return self.request.unread.popleft()
        message = await self._listener.receive()
        # A server also says so once the response is complete.
        is_complete = self.delivery is not None and self.delivery.state is State.SENT
        if message["type"] == "http.disconnect" and not is_complete:
            self._has_hung_up = True
        return message

    async def send(self, message: Message) -> None:
        is_start, delivery = message["type"] == START, self.delivery
        self.has_begun = self.has_begun or is_start
        if is_start and self.last_checks and not self.refusal:
            refusals = [check(self) for check in list(self.last_checks)]
            self.refusal = next(filter(None, refusals), None)
        if self.refusal:
            if is_start:
                await self._refuse(in_place_of(headers_of(message), self.refusal))
        elif delivery is None or delivery.is_free:
            await self._to_server(message)
        elif message["type"] in _HARMLESS and delivery.is_awaited and not self._held:
            await self._send_on(message)
        elif not self.detour:
            if self._outer_answers:
                await self._fail_if_answered_outside(delivery)
            await self._translate(delivery, message)
            if self._outer_answers:  # as one may have, during a settlement
                await self._fail_if_answered_outside(delivery)
            if delivery.state is not State.STARTED:
                await self._send_what_may_leave(delivery)

    async def _fail_if_answered_outside(self, delivery: HttpDelivery) -> None:
        if not self._has_answered and any(event.is_set() for event in self._outer_answers):
            await drive_async(delivery.take(Event.RAISED, "an outer middleware answered first"))

    async def _translate(self, delivery: HttpDelivery, message: Message) -> None:
        kind = message["type"]
        if kind == START:
            status, headers = message["status"], headers_of(message)
            if self.may_follow_detour and not self.has_received:
                self.detour = delivery.detour_to_follow(status, headers)
            if self._held:  # what was given for an earlier start must not leave with this one
                self._held = deque(m for m in self._held if m["type"] not in (START, *CONTENT))
            if not self.detour:
                self._held.append(message)
                await drive_async(delivery.start(status, headers))
        elif kind not in CONTENT:
            self._held.append(message)
        elif not self.has_broken_off:
            # A copy, if it is a buffer that the app may fill again.
            chunk = bytes(message.get("body") or b"") if kind == BODY else None
            self._held.append({**message} if chunk is None else {**message, "body": chunk})
            await drive_async(delivery.add(chunk, not message.get("more_body")))

    async def _send_what_may_leave(self, delivery: HttpDelivery) -> None:
        if delivery.was_stopped:
            if refusal := delivery.refusal:
                await self._refuse(refusal)
            self._stop_the_app()
        while self._held and delivery.may_leave:
            message = self._held.popleft()
            if message["type"] == START:
                message = {**message, "headers": encoded(self._with_cors(delivery.headers))}
                self._note_answer()
            elif message["type"] in CONTENT and not message.get("more_body"):
                # A stream is settled before it ends, so that the receipt is there when the buyer looks.
                if delivery.is_a_stream and message["type"] == BODY:
                    await self._send_on({**message, "more_body": True})
                    delivery.outflow.add(0, is_last=True)  # its buyer need not wait for that
                    message = {"type": BODY, "body": b""}
                self._is_sending_the_end = delivery.state is State.SENDING
                await drive_async(delivery.take(Event.FINISHED))
            await self._send_on(message)
            self._is_sending_the_end = False
        if delivery.state is State.OPENED and _ON_LAMBDA not in self.scope:
            await drive_async(delivery.note_sent())

    def _stop_the_app(self) -> NoReturn:
        self._has_raised_stopped = True
        raise Stopped("this response is not paid for")

    async def _send_on(self, message: Message) -> None:
        assert self.delivery
        outflow, kind = self.delivery.outflow, message["type"]
        size, has_more = len(message.get("body", b"")), message.get("more_body")
        if self._listener.has_heard_disconnect:
            outflow.end()
        try:
            await self._to_server(message)
        except OSError:
            self._has_hung_up = True
            outflow.end()
            raise
        if kind == START or kind in CONTENT:
            outflow.add(size, is_last=kind != START and not has_more)
        if has_more:
            self._listener.listen()

    async def _refuse(self, refusal: Reply) -> None:
        if not self._has_answered:
            self._note_answer()
            self._listener.stop()
            if self.delivery and not self.delivery.is_free:
                self.delivery.note_refusal(refusal.status)
            if self.request and not self.has_received:
                await self.request.discard_upload()
            refusal = refusal._replace(headers=self._with_cors(refusal.headers))
            await send_reply(self._to_server, refusal, self.scope["method"])

    def _with_cors(self, headers: Headers) -> Headers:
        """A buyer must be able to read what they have paid for, too."""
        return self.own_cors.add_to(headers, headers_of(self.scope)) if self.own_cors else headers

    def _note_answer(self) -> None:
        self._has_answered = True
        if self._on_answer:
            self._on_answer.set()

    async def wait_for_settlement(self, patience: float) -> None:
        """Raises `Stopped` if the response is refused. It has `patience` seconds to reach us."""
        assert self.delivery
        if not (self._has_answered or self.detour):
            self._on_answer = self._on_answer or asyncio.Event()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._on_answer.wait(), patience)
            await drive_async(self.delivery.wait_for_action())
        if self.delivery.was_stopped:
            self._stop_the_app()

    async def close(self, error: BaseException | None) -> None:
        """`error` is what the app raised, if anything."""
        try:
            await self._close(error)
        finally:
            self._listener.stop()

    async def _close(self, error: BaseException | None) -> None:
        delivery = self.delivery
        refusal = self.refusal or (delivery.refusal if delivery and delivery.rejection else None)
        if self.has_broken_off:
            error = ConnectionAbortedError()
        if delivery and (error or delivery.state is not State.SENT):
            is_part_sent = self._is_sending_the_end or delivery.state in _PART_SENT
            is_cancelled = ending_of(error, self._has_hung_up) is Event.CANCELLED
            try:
                if is_cancelled and is_part_sent and not delivery.is_acting:
                    await self._listen_for_hang_up()
            finally:
                await self._end(delivery, error)
        if refusal:
            await self._refuse(refusal)

    async def _listen_for_hang_up(self) -> None:
        """Some servers cancel a request when its buyer has gone, which is no reason for a refund."""
        with anyio.move_on_after(_TIME_TO_HEAR, shield=True), suppress(Exception):
            while not self._has_hung_up:
                self._has_hung_up = (await self._listener.receive())["type"] == "http.disconnect"
                await anyio.lowlevel.checkpoint()

    async def _end(self, delivery: HttpDelivery, error: BaseException | None) -> None:
        event, reason = ending_of(error, self._has_hung_up), None
        is_stopped_in_a_stream = self.is_server_stopping and delivery.is_a_stream
        if event is Event.CANCELLED and (self._is_sending_the_end or is_stopped_in_a_stream):
            event, reason = Event.RAISED, CUT_SHORT
        if self._listener.has_heard_disconnect and not delivery.is_free:
            delivery.outflow.end()
        if delivery.is_acting:  # a cancellation is not kept waiting for a settlement
            in_background(delivery.take(event, reason))
        else:
            await drive_async(delivery.take(event, reason))
