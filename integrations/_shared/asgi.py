"""Translating ASGI's requests and messages for the core."""

import asyncio
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress

from starlette.types import Message, Receive, Scope, Send

from x402_pricing.shop.for_web import (
    UPLOAD_PATIENCE,
    Await,
    Flow,
    Headers,
    Reply,
    Request,
    cut_short,
    drive_async,
    stalled,
)

START, BODY = "http.response.start", "http.response.body"
FILES = ("http.response.pathsend", "http.response.zerocopysend")  # for the server to read
CONTENT = (BODY, *FILES)
_ALWAYS_BUFFERED = 64 * 1024  # of an upload, so the buyer's sending cannot fail
_LONGEST_PAUSE = 1.0  # seconds, after which an upload is not waited for
_A_GLANCE = 0.01


def split_path(scope: Scope, root: str) -> tuple[str, str]:
    """The mount prefix and the path within it. Servers differ on whether `path` includes the prefix."""
    path: str = scope["path"]
    root = root.rstrip("/")
    return root, path[len(root) :] if path == root or path.startswith(f"{root}/") else path


class AsgiRequest(Request):
    def __init__(
        self, scope: Scope, receive: Receive, root: str, path: str, params: Mapping[str, str]
    ) -> None:
        self.carrier, self._receive = scope, receive
        self.method = scope["method"].upper()
        self.root = root
        self.path = root + path
        self.params = params
        self.query_string = scope.get("query_string", b"").decode("utf-8", "replace")
        self.scheme = scope.get("scheme", "http")
        pairs = scope["headers"]
        if type(pairs) is not list:  # it may be readable only once
            pairs = scope["headers"] = list(pairs)
        self._headers: dict[bytes, bytes] = dict(pairs)
        if not b"".join(self._headers).islower():  # a server may keep their case
            pairs = [(name.lower(), value) for name, value in pairs]
            self._headers = dict(pairs)
        self._pairs, self._has_repeats = pairs, len(self._headers) != len(pairs)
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
        return [value.decode("latin-1") for other, value in self._pairs if other == key]

    def header_names(self) -> list[str]:
        return [name.decode("latin-1") for name in self._headers]

    def peer(self) -> str:
        return str(next(iter(self.carrier.get("client") or ()), ""))

    def host(self) -> str:
        if named := self.header("host"):
            return named
        host, port = self.carrier.get("server") or ("", None)
        if port is None:  # as on a Unix socket
            return "localhost"
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    async def run_async(self) -> None:
        upload, more = self.begin_upload(), True
        while more and upload.size <= self.max_body:
            try:
                async with asyncio.timeout(upload.deadline - time.monotonic()):
                    message = self.unread.popleft() if self.unread else await self._receive()
            except TimeoutError:
                raise stalled() from None
            if message["type"] != "http.request":
                raise cut_short()
            upload.add(message.get("body", b""))
            more = message.get("more_body", False)
            del message  # or a caller who stalls would keep its chunk here
        self.raw_body = await drive_async(upload.whole())
        self.unread = deque([{"type": "http.request", "body": self.raw_body, "more_body": more}])

    def has_hung_up(self) -> Flow[bool]:
        has_gone: bool = yield Await(self._look_ahead())
        return has_gone

    async def _look_ahead(self) -> bool:
        """A server may first give what it has of the body, which is kept for the handler."""
        ahead: list[Message] = []
        with suppress(TimeoutError):
            for _ in range(2):
                async with asyncio.timeout(_A_GLANCE):
                    ahead.append(await self._receive())
                if ahead[-1]["type"] != "http.request":
                    break
        self.unread = deque([*(self.unread or ()), *ahead])
        return any(message["type"] == "http.disconnect" for message in ahead)

    def drop_body(self) -> None:
        """Once it has been answered. It may be in a cycle, which Python is slow to look for."""
        self.raw_body, self.unread = self.raw_body and b"", None

    async def discard_upload(self) -> None:
        """Before a reply, since some servers close the connection as soon as that is complete."""
        size, more = 0, self.unread_length() > _ALWAYS_BUFFERED
        give_up_at = time.monotonic() + UPLOAD_PATIENCE
        with suppress(TimeoutError):
            while more and size <= self.max_body and time.monotonic() < give_up_at:
                async with asyncio.timeout(_LONGEST_PAUSE):
                    message = await self._receive()
                size += len(message.get("body", b""))
                more = message.get("more_body", False)


async def send_reply(send: Send, reply: Reply, method: str = "GET") -> None:
    await send({"type": START, "status": reply.status, "headers": encoded(reply.headers)})
    await send({"type": BODY, "body": b"" if method == "HEAD" else reply.body})


def encoded(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]


def headers_of(message: Message) -> Headers:
    return [
        (name.decode("latin-1"), value.decode("latin-1"))
        for name, value in message.get("headers", ())
    ]
