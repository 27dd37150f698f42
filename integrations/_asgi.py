"""Translating ASGI's requests and messages for the core."""

from collections import deque
from collections.abc import Mapping

from starlette.types import Message, Receive, Scope, Send

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import (
    Headers,
    Reply,
    Request,
)

START, BODY = "http.response.start", "http.response.body"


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
    await send({"type": START, "status": reply.status, "headers": encoded(reply.headers)})
    await send({"type": BODY, "body": b"" if method == "HEAD" else reply.body})


def encoded(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]


def headers_of(message: Message) -> Headers:
    return [
        (name.decode("latin-1"), value.decode("latin-1"))
        for name, value in message.get("headers", ())
    ]
