"""Translating one WSGI request and its response for the core."""

import io
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from http import HTTPStatus
from itertools import chain
from typing import IO, Any, NamedTuple, Protocol
from wsgiref.types import StartResponse, WSGIEnvironment

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import Delivery, Headers, Reply, Request, drive, in_place_of

SHOP, PAYMENT = "x402_pricing.shop", "x402_pricing.payment"
STATUS_LINES = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}
# The environ's keys for the headers that every request is asked for; spelling them each time shows in a 402.
_KEYS = {"content-type": "CONTENT_TYPE", "content-length": "CONTENT_LENGTH"}
_KEYS |= {
    name: "HTTP_" + name.upper().replace("-", "_")
    for name in ("payment-signature", "payment-pass", "x-payment", "accept")
}


def decoded(text: str) -> str:
    """WSGI gives bytes as Latin-1 text."""
    return text if text.isascii() else text.encode("latin-1", "replace").decode("utf-8", "replace")


def already_charged(environ: WSGIEnvironment) -> bool:
    return PAYMENT in environ and environ[PAYMENT].state != "free"


class WsgiRequest(Request):
    joins_headers = True

    def __init__(
        self, environ: WSGIEnvironment, root: str, path: str, params: Mapping[str, str]
    ) -> None:
        self.environ, self.root, self.path, self.params = environ, root, root + path, params
        self.method = environ["REQUEST_METHOD"].upper()
        self.query_string = decoded(environ.get("QUERY_STRING", ""))
        self.scheme = environ.get("wsgi.url_scheme", "http")

    def header(self, name: str) -> str | None:
        return self.environ.get(_KEYS.get(name) or "HTTP_" + name.upper().replace("-", "_"))

    def header_values(self, name: str) -> list[str]:
        value = self.header(name)
        return [] if value is None else [value]

    def header_names(self) -> list[str]:
        keys = (
            key
            for key in self.environ
            if key.startswith("HTTP_") or key in ("CONTENT_TYPE", "CONTENT_LENGTH")
        )
        return [key.removeprefix("HTTP_").lower().replace("_", "-") for key in keys]

    def peer(self) -> str:
        return self.environ.get("REMOTE_ADDR") or ""

    def host(self) -> str:
        return (
            self.environ.get("HTTP_HOST")
            or f"{self.environ['SERVER_NAME']}:{self.environ['SERVER_PORT']}"
        )

    def run(self) -> None:
        environ, stream = self.environ, self.environ["wsgi.input"]
        length = (environ.get("CONTENT_LENGTH") or "").strip()
        declared = int(length) if length.isascii() and length.isdigit() else None
        if declared is None and not environ.get("wsgi.input_terminated"):
            declared = 0
        self.raw_body = read_up_to(stream, self.max_body + 1 if declared is None else declared)
        if declared and len(self.raw_body) < declared:
            raise RequestError(
                400, "incomplete_body", "The connection closed before the body was complete."
            )
        if len(self.raw_body) > self.max_body:
            environ["wsgi.input"] = rejoined(self.raw_body, stream)
        else:
            environ["wsgi.input"] = io.BytesIO(self.raw_body)
            if declared is None:  # Django reads nothing of a body without a length
                environ["CONTENT_LENGTH"] = str(len(self.raw_body))


class _Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def read_up_to(stream: _Readable, limit: int) -> bytes:
    chunks = []
    while limit > 0:
        chunk = stream.read(min(limit, 1 << 20))
        if not chunk:
            break
        chunks.append(chunk)
        limit -= len(chunk)
    return b"".join(chunks)


class _Rejoined(io.RawIOBase):
    def __init__(self, start: bytes, rest: _Readable) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def rejoined(start: bytes, rest: _Readable) -> IO[bytes]:
    """A stream of what has been read, followed by what has not."""
    return io.BufferedReader(_Rejoined(start, rest))


class Response(NamedTuple):
    status: str
    headers: Headers
    body: Iterable[bytes]


class FollowRedirect(Exception):
    """The app must be called again at another path."""

    def __init__(self, path: str) -> None:
        self.path = path


def deliver(
    delivery: Delivery,
    respond: Callable[[StartResponse], Iterable[bytes]],
    may_follow: bool = False,
) -> Response:
    """Run a handler, and charge for its response. Raises `FollowRedirect` if it must be run again at another path."""
    body = None
    started: list[tuple[str, Headers]] = []
    early: list[bytes] = []
    begun = False

    def start_response(
        status: str, headers: Headers, exc_info: Any = None
    ) -> Callable[[bytes], object]:
        if begun and exc_info:
            raise exc_info[1]
        started.append((status, headers))
        return early.append

    try:
        body = respond(start_response)
        chunks = None if started else iter(body)
        if chunks:  # a generator starts its response with its first chunk
            early.append(next(chunks, b""))
        (status, headers), begun = started[-1], True
        path = delivery.redirect_to_follow(int(status[:3]), headers) if may_follow else None
        if path:
            raise FollowRedirect(path)
        whole = isinstance(body, list | tuple) or getattr(body, "streaming", None) is False
        outcome = drive(delivery.begin(int(status[:3]), headers, whole))
        if outcome is None:
            chunks, held = chain(early, chunks or body), []
            for chunk in chunks:
                held.append(chunk)
                if delivery.feed(chunk):
                    break
            outcome, early = drive(delivery.end()), held
    except BaseException as error:
        if not isinstance(error, FollowRedirect):
            drive(delivery.close(failed=True))
        close(body)
        raise
    if isinstance(outcome, Reply):
        close(body)
        refusal = in_place_of(headers, outcome)
        return Response(STATUS_LINES[refusal.status], refusal.headers, [refusal.body])
    if early or delivery.streaming:
        return Response(status, outcome, _Body(delivery, chain(early, chunks or body), body))
    return Response(status, outcome, body)


def close(body: object) -> None:
    if hasattr(body, "close"):
        body.close()


class _Body:
    """The rest of a response. A metered stream is charged for at its end, when it is closed, or when time runs out."""

    def __init__(self, delivery: Delivery, chunks: Iterator[bytes], original: object) -> None:
        self._delivery, self._chunks, self._original = delivery, chunks, original
        self._timer, self._failed = None, False
        seconds = delivery.time_left if delivery.streaming else None
        if seconds is not None:
            self._timer = threading.Timer(seconds, lambda: drive(delivery.cut()))
            self._timer.daemon = True
            self._timer.start()

    def __iter__(self) -> Iterator[bytes]:
        delivery = self._delivery
        try:
            for chunk in self._chunks:
                if delivery.cut_off:
                    raise ConnectionAbortedError("the stream outlasted its authorization")
                if delivery.streaming:
                    delivery.feed(chunk)
                yield chunk
        except Exception:
            self._failed = True
            self._end()
            raise
        self._end()

    def _end(self) -> None:
        if self._timer:
            self._timer.cancel()
        drive(self._delivery.close(self._failed))

    def close(self) -> None:
        try:
            # First, since a generator may call payment.charge as it is closed.
            close(self._original)
        finally:
            self._end()
