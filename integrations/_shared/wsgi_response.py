"""Translating a WSGI app's response into the events of its sale, and holding it until it may leave."""

import io
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any
from wsgiref.types import StartResponse

from x402_pricing.shop.for_web import Detour, Event, Headers, HttpDelivery, State, drive

from .wsgi import STATUS_LINES

# What servers raise, as late as at the first chunk, at a header or a chunk that they cannot send.
# Any other error may be the buyer's doing.
_CANNOT_BE_SENT = (UnicodeError, TypeError, AssertionError)


class FollowDetour(Exception):
    """The app must be called again at another address."""

    def __init__(self, detour: Detour) -> None:
        self.detour = detour


class SoldResponse:
    """Calls the app, and draws on its body until the response may leave or is refused.

    Then `status`, `headers` and `body` are for the server. With `may_follow`, it may raise `FollowDetour`.
    """

    status = ""
    headers: Headers
    _rest: Iterator[bytes] = iter(())
    _unconfirmed = 0  # bytes that the server has, and has not come back from sending

    def __init__(
        self,
        delivery: HttpDelivery,
        respond: Callable[[StartResponse], Iterable[bytes]],
        may_follow: Callable[[], bool] | None = None,
    ) -> None:
        self._delivery, self._may_follow = delivery, may_follow
        self._new_headers: Headers | None = None  # which the delivery has not seen
        self._written: deque[bytes] = deque()
        self._held: list[bytes] = []
        self._original: Iterable[bytes] = ()
        self._error_around = sys.exception()  # that of an outer middleware which tries again
        try:
            self._original = respond(self._start_response)
            self._body = self._hold(self._original)
        except FollowDetour:
            self._close_original()
            raise
        except BaseException:
            self.fail()
            raise
        if delivery.rejection and (refusal := delivery.refusal):
            self.fail()
            self.status, self.headers = STATUS_LINES[refusal.status], refusal.headers
            self._body = [refusal.body]
        else:
            self.headers = delivery.headers
            # A server's first write to a closed connection still succeeds.
            if delivery.payment.id and drive(delivery.request.has_hung_up()):
                delivery.outflow.end()

    @property
    def body(self) -> Iterable[bytes]:
        return self if self._body is None else self._body

    def _start_response(
        self, status: str, headers: Headers, exc_info: Any = None
    ) -> Callable[[bytes], object]:
        if self.status and not self._delivery.is_awaited:
            raise exc_info[1] if exc_info else RuntimeError("the response has started already")
        self.status, self._new_headers = status, headers
        # What was given for an earlier start must not leave with this one.
        self._written.clear()
        self._held.clear()
        return self._written.append

    def _hold(self, original: Iterable[bytes]) -> Iterable[bytes] | None:
        """Gives the body for the server, unless that is to be drawn from this object."""
        delivery, is_a_list = self._delivery, type(original) in (list, tuple)
        is_whole = is_a_list or getattr(original, "streaming", None) is False
        self._start_if_new(is_whole)
        if self.status and _is_a_file(original) and not (self._written or delivery.needs_the_bytes):
            drive(delivery.add(None, is_last=True))
            return original
        self._rest = _with_writes(original, self._written)
        while delivery.is_awaited:
            chunk = next(self._rest, None)
            self._start_if_new(is_whole)
            if not self.status and chunk != b"":
                raise RuntimeError("the app gave its body without calling start_response")
            data = bytes(chunk or b"")
            if data:
                self._held.append(data)
            drive(delivery.add(data, is_last=chunk is None))
        if is_a_list:
            chunks = [*self._held, *self._rest]
            self._unconfirmed = delivery.outflow.length = sum(map(len, chunks))
            return ClosingChunks(chunks, self.close, self._counted)
        return None

    def _counted(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """A server asks for the next chunk once it has sent the last."""
        outflow = self._delivery.outflow
        for chunk in chunks:
            self._unconfirmed = len(chunk)
            yield chunk
            outflow.add(self._unconfirmed)
            self._unconfirmed = 0
        outflow.add(0, is_last=True)

    def _start_if_new(self, is_whole: bool) -> None:
        headers, self._new_headers = self._new_headers, None
        if headers is None:
            return
        status = int(self.status[:3])
        may_follow = self._may_follow and self._may_follow()
        if may_follow and (detour := self._delivery.detour_to_follow(status, headers)):
            raise FollowDetour(detour)
        drive(self._delivery.start(status, headers, is_whole))

    def send(self, start_response: StartResponse) -> Iterable[bytes]:
        try:
            start_response(self.status, self.headers)
        except BaseException:
            self.fail()
            raise
        return self.body

    def __iter__(self) -> Iterator[bytes]:
        return self._counted(self._chunks())

    def _chunks(self) -> Iterator[bytes]:
        delivery, first = self._delivery, b"".join(self._held)
        self._held.clear()
        is_a_stream = delivery.is_a_stream
        try:
            for chunk in chain([first] if first else [], self._rest):
                if is_a_stream and not first:
                    drive(delivery.add(bytes(chunk), is_last=False))
                if not delivery.may_leave:
                    raise ConnectionAbortedError("the rest of this response is not paid for")
                yield chunk
                first = b""
                if is_a_stream and delivery.state is State.OPENED:
                    drive(delivery.note_sent())
        except GeneratorExit:
            raise
        except BaseException:
            drive(delivery.take(Event.RAISED))
            raise
        drive(delivery.take(Event.FINISHED))

    def close(self) -> None:
        error = sys.exception()  # a server calls this in a `finally`
        is_unsendable = isinstance(error, _CANNOT_BE_SENT) and error is not self._error_around
        # As when a worker is told to quit at once, or has passed its timeout.
        is_stopped = not isinstance(error, Exception | GeneratorExit | None)
        is_cut_short = is_stopped and self._delivery.state is not State.SENT
        ending = Event.RAISED if is_unsendable or is_cut_short else Event.HUNG_UP
        if not (is_unsendable or is_stopped or isinstance(error, OSError)):
            self._delivery.outflow.add_if_last(self._unconfirmed)
        try:
            # First, since a generator may call payment.charge as it is closed.
            self._close_original()
        except Exception:
            if self._delivery.state is State.SENT:  # otherwise a hang-up may be its cause
                ending = Event.RAISED
            raise
        finally:
            drive(self._delivery.take(ending))

    def fail(self) -> None:
        """None of it will be sent."""
        try:
            drive(self._delivery.take(Event.RAISED))
        finally:
            self._close_original()

    def _close_original(self) -> None:
        original, self._original = self._original, ()
        self._body, self._rest = (), iter(())  # they may refer back to this object
        if hasattr(original, "close"):
            original.close()


class ClosingChunks:
    """A list of chunks, from which a server can tell their length, with something to do once they have gone."""

    def __init__(
        self,
        chunks: list[bytes],
        close: Callable[[], None],
        iterate: Callable[[list[bytes]], Iterator[bytes]] = iter,
    ) -> None:
        self._chunks, self.close, self._iterate = chunks, close, iterate

    def __iter__(self) -> Iterator[bytes]:
        return self._iterate(self._chunks)

    def __len__(self) -> int:
        return len(self._chunks)


def _with_writes(body: Iterable[bytes], written: deque[bytes]) -> Iterator[bytes]:
    """What an app passes to `write` comes before what it yields next."""
    while written:
        yield written.popleft()
    for chunk in body:
        while written:
            yield written.popleft()
        yield chunk
    yield from written


def _is_a_file(body: object) -> bool:
    """It is open already, and the server must get it as it is, to send it by the quickest means."""
    return hasattr(body, "filelike") or isinstance(body, io.IOBase)
