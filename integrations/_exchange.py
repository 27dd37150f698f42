"""One ASGI request, from its sale to the end of its response."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar

from starlette.types import Message, Receive, Scope, Send

from x402_pricing.shop.for_web import (
    Delivery,
    Headers,
    Reply,
    Shop,
    drive_async,
    in_background,
    in_place_of,
)

from ._asgi import BODY, START, AsgiRequest, encoded, headers_of, send_reply

EXCHANGE, PAYMENT = "x402_pricing.exchange", "x402_pricing.payment"
current_exchange: ContextVar["Exchange | None"] = ContextVar(EXCHANGE, default=None)


class Stopped(OSError):
    """Raised from `send` to stop a handler whose response will not be delivered, as a server does on a hang-up."""


def give_up(outcome: Reply | Delivery) -> None:
    if isinstance(outcome, Delivery):
        in_background(outcome.abandon("the request was cancelled"))


class Exchange:
    """Stands between the server and the app. Until a sale is made or refused, it passes everything through."""

    admitted: Delivery | None = None
    refusal: Reply | None = None  # goes out in place of whatever the app answers
    request: AsgiRequest | None = None
    received = False  # the app has begun to read the body
    hung_up = False  # before the response was complete
    app_failed = False  # its response broke off, though an inner middleware may make it look whole
    replaced = False
    redirect: str | None = None  # a path at which the app must be called again
    before_body: Callable[["Exchange"], Awaitable[None]] | None = None
    _delivery: Delivery | None = None  # the same as `admitted`, unless that is free
    _start: Message | None = None  # a response start that has not gone out yet
    _has_begun = False
    _answered = False  # the response, or a refusal in its place, is on its way
    _complete = False
    _on_answer: asyncio.Event | None = None

    def __init__(self, shop: Shop, scope: Scope, receive: Receive, send: Send) -> None:
        self.shop, self.scope, self.from_server, self._to_server = shop, scope, receive, send
        # Each may refuse a response that nobody has paid for.
        self.last_checks: set[Callable[[Exchange], Reply | None]] = set()
        scope[EXCHANGE] = self
        current_exchange.set(self)

    @property
    def covered(self) -> bool:
        """Whether the request has been charged for, or refused. One that a route made free may still be priced."""
        return self.refusal is not None or (
            self.admitted is not None and self.admitted.payment.state != "free"
        )

    @property
    def is_selling(self) -> bool:
        return self._delivery is not None

    def adopt(self, request: AsgiRequest, outcome: Reply | Delivery) -> None:
        self.request = request
        if isinstance(outcome, Reply):
            self.refusal = outcome
            return
        self.admitted, self.scope[PAYMENT] = outcome, outcome.payment
        if not outcome.is_free:
            self._delivery, self._held = outcome, list[bytes]()

    async def receive(self) -> Message:
        if not self.received and self.before_body:
            await self.before_body(self)
        self.received = True
        return {"type": "http.disconnect"} if self.refusal else await self.next_message()

    async def next_message(self) -> Message:
        if self.request and self.request.unread:
            return self.request.unread.popleft()
        message = await self.from_server()
        if message["type"] == "http.disconnect" and not self._complete:
            self.hung_up = True
        return message

    async def send(self, message: Message) -> None:
        delivery = self._delivery
        if self.last_checks and message["type"] == START and not self.covered:
            refusals = [check(self) for check in list(self.last_checks)]
            self.refusal = next(filter(None, refusals), None)
        if self.replaced:
            if delivery and not self.redirect:
                raise Stopped("the payment for this response did not settle")
        elif self.refusal:
            if message["type"] == START:
                await self.refuse(headers_of(message), self.refusal)
        elif delivery is None:
            await self._to_server(message)
        elif message["type"] == START:
            await self._take_start(delivery, message)
        else:
            await self._pass_on(delivery, message)

    async def _take_start(self, delivery: Delivery, start: Message) -> None:
        self._start, status, headers = start, start["status"], headers_of(start)
        redirect = None if self.received else delivery.redirect_to_follow(status, headers)
        if redirect:
            self.redirect, self.replaced = redirect, True
        elif not delivery.needs_first_chunk(status, headers):
            await self._respond(headers, await self._begin(delivery, start, whole=False))

    async def _begin(
        self, delivery: Delivery, start: Message, whole: bool
    ) -> Reply | Headers | None:
        self._has_begun = True
        return await drive_async(delivery.begin(start["status"], headers_of(start), whole))

    async def wait_for_settlement(self, patience: float) -> None:
        """Raises `Stopped` if the response is refused. It has `patience` seconds to reach us."""
        if not (self.replaced or self._answered):
            self._on_answer = self._on_answer or asyncio.Event()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._on_answer.wait(), patience)
            if self._has_begun:
                await self._on_answer.wait()
        if self.replaced and not self.redirect:
            raise Stopped("the payment for this response did not settle")

    def _note_answer(self) -> None:
        self._answered = True
        if self._on_answer:
            self._on_answer.set()

    def follow_redirect(self) -> None:
        self.redirect, self.replaced, self.received = None, False, True

    async def refuse(self, headers: Headers, refusal: Reply) -> None:
        self.replaced = True
        self._note_answer()
        await send_reply(self._to_server, in_place_of(headers, refusal), self.scope["method"])

    async def _respond(self, original: Headers, outcome: Reply | Headers | None) -> None:
        assert self._start
        if isinstance(outcome, Reply):
            await self.refuse(original, outcome)
            raise Stopped("the payment for this response did not settle")
        if outcome is not None:
            start, self._start = self._start, None
            self._note_answer()
            await self._deliver({**start, "headers": encoded(outcome)})

    async def _pass_on(self, delivery: Delivery, message: Message) -> None:
        is_body, last = message["type"] == BODY, not message.get("more_body", False)
        if self.app_failed:
            return
        if self._start and not self._has_begun:
            if is_body and not (last or message.get("body")):
                return
            outcome = await self._begin(delivery, self._start, last)
            await self._respond(headers_of(self._start), outcome)
        if self._start:
            self._held.append(message.get("body", b""))
            holds_too_much = delivery.feed(self._held[-1])
            if not (holds_too_much or last):
                return
            outcome = await drive_async(delivery.end())
            await self._respond(headers_of(self._start), outcome)
            message = {**message, "body": b"".join(self._held)} if is_body else message
            self._held.clear()
        elif delivery.streaming and is_body:
            if delivery.cut_off:
                self.replaced = True
                raise Stopped("the stream outlasted its authorization")
            delivery.feed(message.get("body", b""))
            # Settle before the response ends, so that the receipt is there when the buyer looks.
            if last:
                await self._deliver({**message, "more_body": True})
                await drive_async(delivery.end())
                message = {"type": BODY, "body": b""}
        self._complete = is_body and last
        await self._deliver(message)

    async def _deliver(self, message: Message) -> None:
        try:
            await self._to_server(message)
        except OSError:
            self.hung_up = True
            raise

    async def close(self, failed: bool) -> None:
        if self._delivery:
            await self._close_sale(self._delivery, failed or self.app_failed)
        elif self.refusal and not self.replaced:
            await self.refuse([], self.refusal)

    async def _close_sale(self, delivery: Delivery, failed: bool) -> None:
        if self._has_begun or not self._start:
            failed = failed and not self.hung_up  # which makes an app raise
        elif self.hung_up and not failed:
            # Hanging up before the first chunk is no way to have the work done for nothing.
            await self._begin(delivery, self._start, whole=False)
        await drive_async(delivery.close(failed))
