"""Running a WSGI handler, and charging for its response."""

import io
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple
from wsgiref.types import StartResponse

from x402_pricing.shop.for_web import Delivery, Headers, Reply, drive, in_place_of

from ._wsgi import STATUS_LINES


class Response(NamedTuple):
    status: str
    headers: Headers
    body: Iterable[bytes]


class FollowRedirect(Exception):
    """The app must be called again at another path."""

    def __init__(self, path: str) -> None:
        self.path = path


class _Head:
    """A response's status and headers, held until its first chunk is ready."""

    status = ""
    headers: Headers
    is_fixed = False  # it has been charged for, or given up

    def __init__(self) -> None:
        self.early: list[bytes] = []  # what the handler has given, and the server has not had

    def start_response(
        self, status: str, headers: Headers, exc_info: Any = None
    ) -> Callable[[bytes], object]:
        if self.is_fixed and exc_info:
            raise exc_info[1]
        self.status, self.headers = status, headers
        return self.early.append


def deliver(
    delivery: Delivery,
    respond: Callable[[StartResponse], Iterable[bytes]],
    may_follow: bool = False,
) -> Response:
    """Raises `FollowRedirect` if the handler must be run again at another path."""
    head, body = _Head(), None
    early = head.early
    try:
        body = respond(head.start_response)
        whole = isinstance(body, list | tuple) or getattr(body, "streaming", None) is False
        chunks = None if head.status and (whole or _is_a_file(body)) else iter(body)
        if chunks and not head.status:  # a generator starts its response with its first chunk
            early.append(next(chunks, b""))
        if (
            chunks
            and not any(early)
            and delivery.needs_first_chunk(int(head.status[:3]), head.headers)
        ):
            early.append(next(filter(None, chunks), b""))
        status = int(head.status[:3])
        path = delivery.redirect_to_follow(status, head.headers) if may_follow else None
        if path:
            raise FollowRedirect(path)
        head.is_fixed = True
        outcome = drive(delivery.begin(status, head.headers, whole))
        if outcome is None:
            chunks = chain(early, chunks or body)
            early = _hold(delivery, chunks)
            outcome = drive(delivery.end())
    except BaseException as error:
        head.is_fixed = True
        if not isinstance(error, FollowRedirect):
            drive(delivery.close(failed=True))
        _close(body)
        raise
    if isinstance(outcome, Reply):
        _close(body)
        refusal = in_place_of(head.headers, outcome)
        return Response(STATUS_LINES[refusal.status], refusal.headers, [refusal.body])
    if chunks or early or delivery.streaming:
        return Response(head.status, outcome, _Body(delivery, chain(early, chunks or body), body))
    return Response(head.status, outcome, body)


def _is_a_file(body: object) -> bool:
    """It is open already, and the server must get it as it is, to send it by the quickest means."""
    return hasattr(body, "filelike") or isinstance(body, io.IOBase)


def _hold(delivery: Delivery, chunks: Iterator[bytes]) -> list[bytes]:
    held = []
    for chunk in chunks:
        held.append(chunk)
        if delivery.feed(chunk):
            break
    return held


def _close(body: object) -> None:
    if hasattr(body, "close"):
        body.close()


class _Body:
    """The rest of a response. A metered stream is charged for at its end, or when it is closed."""

    def __init__(self, delivery: Delivery, chunks: Iterator[bytes], original: object) -> None:
        self._delivery, self._chunks, self._original = delivery, chunks, original
        self._is_complete = False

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
            self._end(failed=True)
            raise
        self._is_complete = True
        self._end(failed=False)

    def _end(self, failed: bool) -> None:
        drive(self._delivery.close(failed))

    def close(self) -> None:
        try:
            # First, since a generator may call payment.charge as it is closed.
            _close(self._original)
        except Exception:
            if self._is_complete:  # otherwise the buyer hung up, which may be its cause
                drive(self._delivery.fail_late())
            raise
        finally:
            self._end(failed=False)
