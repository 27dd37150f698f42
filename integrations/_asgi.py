"""Translating one ASGI request and its response for the core."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Mapping

from starlette.types import Message, Receive, Scope, Send

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import (
    Delivery,
    Headers,
    Reply,
    Request,
    Shop,
    drive_async,
    in_background,
    in_place_of,
)

EXCHANGE, PAYMENT = "x402_pricing.exchange", "x402_pricing.payment"
_START, _BODY = "http.response.start", "http.response.body"


class Stopped(OSError):
    """Raised from `send` to stop a handler whose response will not be delivered, as a server does on a hang-up."""


def split_path(scope: Scope, root: str) -> tuple[str, str]:
    """The mount prefix and the path within it. Servers differ on whether `path` includes the prefix."""
    path: str = scope["path"]
    root = root.rstrip("/")
    return root, path[len(root) :] if path == root or path.startswith(f"{root}/") else path


class AsgiRequest(Request):
    def __init__(
        self, scope: Scope, receive: Receive, root: str, path: str, params: Mapping[str, str]
    ) -> None:
        self._scope, self._receive = scope, receive
        self.method = scope["method"].upper()
        self.root = root
        self.path = root + path
        self.params = params
        self.query_string = scope.get("query_string", b"").decode("utf-8", "replace")
        self.scheme = scope.get("scheme", "http")
        self._headers: dict[bytes, bytes] = dict(scope["headers"])
        self._has_repeats = len(self._headers) != len(scope["headers"])
        # What was fetched for the price, for the handler to receive.
        self.unread: deque[Message] | None = None

    def header(self, name: str) -> str | None:
        if self._has_repeats:
            return super().header(name)
        value = self._headers.get(name.encode())
        return None if value is None else value.decode("latin-1")

    def header_values(self, name: str) -> list[str]:
        key = name.encode()
        if key not in self._headers:
            return []
        return [value.decode("latin-1") for other, value in self._scope["headers"] if other == key]

    def header_names(self) -> list[str]:
        return [name.decode("latin-1") for name in self._headers]

    def peer(self) -> str:
        return str((self._scope.get("client") or ("",))[0])

    def host(self) -> str:
        return self.header("host") or ":".join(
            map(str, self._scope.get("server") or ("localhost",))
        )

    async def run_async(self) -> None:
        chunks, size, more = [], 0, True
        while more and size <= self.max_body:
            message = await self._receive()
            if message["type"] != "http.request":
                raise RequestError(
                    400, "incomplete_body", "The connection closed before the body was complete."
                )
            chunks.append(message.get("body", b""))
            size, more = size + len(chunks[-1]), message.get("more_body", False)
        self.raw_body = b"".join(chunks)
        self.unread = deque([{"type": "http.request", "body": self.raw_body, "more_body": more}])


async def send_reply(send: Send, reply: Reply, method: str = "GET") -> None:
    await send({"type": _START, "status": reply.status, "headers": _encoded(reply.headers)})
    await send({"type": _BODY, "body": b"" if method == "HEAD" else reply.body})


def _encoded(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]


def _decoded(message: Message) -> Headers:
    return [
        (name.decode("latin-1"), value.decode("latin-1"))
        for name, value in message.get("headers", ())
    ]


def give_up(outcome: Reply | Delivery) -> None:
    if isinstance(outcome, Delivery):
        in_background(outcome.abandon("the request was cancelled"))


class Exchange:
    """Stands between the server and the app. Until a sale is made or refused, it passes everything through."""

    admitted: Delivery | None = None
    refusal: Reply | None = None  # goes out in place of whatever the app answers
    request: AsgiRequest | None = None
    received = False  # the app has begun to read the body
    hung_up = False
    replaced = False
    redirect: str | None = None  # a path at which the app must be called again
    before_body: Callable[["Exchange"], Awaitable[None]] | None = None
    _delivery: Delivery | None = None  # the same as `admitted`, unless that is free
    _start: Message | None = None  # a response start that has not gone out yet
    _timer: asyncio.TimerHandle | None = None

    def __init__(self, shop: Shop, scope: Scope, receive: Receive, send: Send) -> None:
        self.shop, self.scope, self.from_server, self._to_server = shop, scope, receive, send
        scope[EXCHANGE] = self

    @property
    def covered(self) -> bool:
        """Whether the request has been charged for, or refused. One that a route made free may still be priced."""
        return self.refusal is not None or (
            self.admitted is not None and self.admitted.payment.state != "free"
        )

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
        self.hung_up = self.hung_up or message["type"] == "http.disconnect"
        return message

    async def send(self, message: Message) -> None:
        delivery = self._delivery
        if self.replaced:
            if delivery and not self.redirect:
                raise Stopped("the payment for this response did not settle")
        elif self.refusal:
            if message["type"] == _START:
                await self.refuse(_decoded(message), self.refusal)
        elif delivery is None:
            await self._to_server(message)
        elif message["type"] == _START:
            self._start, headers = message, _decoded(message)
            status = message["status"]
            redirect = None if self.received else delivery.redirect_to_follow(status, headers)
            if redirect:
                self.redirect, self.replaced = redirect, True
            elif not delivery.needs_first_chunk(status, headers):
                outcome = await drive_async(delivery.begin(status, headers))
                await self._respond(headers, outcome)
        else:
            await self._pass_on(delivery, message)

    def follow_redirect(self) -> None:
        self.redirect, self.replaced, self.received = None, False, True

    async def refuse(self, headers: Headers, refusal: Reply) -> None:
        self.replaced = True
        await send_reply(self._to_server, in_place_of(headers, refusal), self.scope["method"])

    async def _respond(self, original: Headers, outcome: Reply | Headers | None) -> None:
        assert self._delivery and self._start
        if isinstance(outcome, Reply):
            await self.refuse(original, outcome)
            raise Stopped("the payment for this response did not settle")
        if outcome is not None:
            delivery, start, self._start = self._delivery, self._start, None
            seconds = delivery.time_left if delivery.streaming else None
            if seconds is not None:
                self._timer = asyncio.get_running_loop().call_later(
                    seconds, lambda: in_background(delivery.cut())
                )
            await self._deliver({**start, "headers": _encoded(outcome)})

    async def _pass_on(self, delivery: Delivery, message: Message) -> None:
        is_body, last = message["type"] == _BODY, not message.get("more_body", False)
        if self._start and not delivery.holding:
            headers = _decoded(self._start)
            outcome = await drive_async(delivery.begin(self._start["status"], headers, last))
            await self._respond(headers, outcome)
        if self._start:
            self._held.append(message.get("body", b""))
            holds_too_much = delivery.feed(self._held[-1])
            if not (holds_too_much or last):
                return
            outcome = await drive_async(delivery.end())
            await self._respond(_decoded(self._start), outcome)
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
                message = {"type": _BODY, "body": b""}
        await self._deliver(message)

    async def _deliver(self, message: Message) -> None:
        try:
            await self._to_server(message)
        except OSError:
            self.hung_up = True
            raise

    async def close(self, failed: bool) -> None:
        if self._timer:
            self._timer.cancel()
        if self._delivery:
            await drive_async(self._delivery.close(failed and not self.hung_up))
        elif self.refusal and not self.replaced:
            await self.refuse([], self.refusal)
