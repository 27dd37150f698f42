"""Finding out whether an app has an OpenAPI document, by asking it for one.

Its list of routes cannot say: that may be hidden, or a middleware may serve the document.
"""

from collections.abc import Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from starlette.types import Message, Send

from x402_pricing.shop.for_web import OPENAPI_PATH, Headers, Route, header_of

from .asgi import START, headers_of

_MOST_HELD = 32 * 1024 * 1024


def is_free_look(method: str, found: tuple[object, object] | None) -> bool:
    """`found` is the configured route that takes the path. One written for that very path is the app's."""
    if found is None:
        return method == "GET"
    route = found[0]
    is_a_free_wildcard = (
        isinstance(route, Route) and route.free and route.definition.path != OPENAPI_PATH
    )
    return method == "GET" and is_a_free_wildcard


class _Answer:
    def __init__(self) -> None:
        self.status = 404
        self.headers: Headers = []
        self.body = bytearray()

    @property
    def _was_sold(self) -> bool:
        """By a price in code on a wildcard route. Then it is the buyer's, whatever it is."""
        return bool(header_of(self.headers, "payment-id"))

    @property
    def may_be_one(self) -> bool:
        """A login or an error in front of a document is the app's to show."""
        is_endless = header_of(self.headers, "content-type").startswith("text/event-stream")
        is_absent = self.status in (402, 404, 405)
        return self._was_sold or not (is_absent or is_endless or len(self.body) > _MOST_HELD)

    @property
    def is_one(self) -> bool:
        """An app may answer every path with the same page."""
        is_readable = self.status < 300 and not header_of(self.headers, "content-encoding")
        has_the_keys = b'"paths"' in self.body and any(
            key in self.body for key in (b'"openapi"', b'"swagger"')
        )
        return self.may_be_one and (has_the_keys or self._was_sold or not is_readable)


class NoDocument(OSError):
    """Stops an app whose answer is not wanted, as a server does on a hang-up."""


class AsgiAnswer(_Answer):
    def __init__(self) -> None:
        super().__init__()
        self._messages: list[Message] = []

    @property
    def has_begun(self) -> bool:
        return bool(self._messages)

    async def hold(self, message: Message) -> None:
        self._messages.append(message)
        if message["type"] == START:
            self.status, self.headers = message["status"], headers_of(message)
        self.body += message.get("body", b"")
        if message.get("more_body") and not self.may_be_one:
            raise NoDocument

    async def pass_on(self, send: Send) -> None:
        for message in self._messages:
            await send(message)


class WsgiAnswer(_Answer):
    def __init__(self, app: WSGIApplication, environ: WSGIEnvironment) -> None:
        super().__init__()
        chunks = app(environ, self._start)
        try:
            for chunk in chunks:
                self.body += chunk
                if not self.may_be_one:
                    break
        finally:
            getattr(chunks, "close", tuple)()

    def _start(self, status: str, headers: Headers, exc_info: object = None, /) -> Any:
        self._status_line, self.status, self.headers = status, int(status[:3]), headers
        return self.body.extend

    def pass_on(self, start_response: StartResponse) -> Iterable[bytes]:
        start_response(self._status_line, self.headers)
        return [bytes(self.body)]
