"""When a handler's response is paid for: at its first chunk, once it is whole, or, for a metered stream, at its end."""

from contextvars import ContextVar
from functools import cache

from ...checkout.outcomes import Rejection
from ...checkout.sale import Sale
from ...errors import log
from ...flow import Flow
from ...protocol.headers import receipt_headers
from ...rates.responses.usage_reader import MAX_DOCUMENT, STREAM_TYPES
from ...web.replies import Headers, Reply, error_reply
from ...web.request import Request
from ...web.responses import SETTLEMENT_OVERRIDES, header_of, paid_headers, slash_redirect

# Bridges between ASGI and WSGI make a new scope or environ, but carry the context across.
_current: ContextVar["Delivery | None"] = ContextVar("x402_pricing.delivery", default=None)


class Delivery:
    """An integration calls `begin`, then `feed` for each chunk and `end` after the last, and always `close`.

    Where `needs_first_chunk` says so, it puts off `begin` until it has that chunk, or the buyer
    has hung up.
    """

    holding = False  # nothing may leave before `end`

    def __init__(self, sale: Sale, request: Request) -> None:
        self.sale = sale
        self.request = request
        self.payment = sale.payment
        self._headers: Headers | None = None
        self._size = 0
        self._closed = False

    @property
    def is_free(self) -> bool:
        """If so, the response can pass untouched."""
        return not self.sale.is_open and self.sale.receipt is None

    @property
    def settled_up_front(self) -> bool:
        return not self.sale.is_open and self.sale.receipt is not None

    @property
    def added_headers(self) -> Headers:
        return receipt_headers(self.sale.receipt)

    def announce(self) -> None:
        """Tell any integration inside this one that the request is paid for. Call it where the handler runs."""
        if not self.is_free:
            _current.set(self)

    @staticmethod
    def around(request: Request) -> "Delivery | None":
        """That of an outer integration, which has sold this very request and waits for its response."""
        outer = _current.get()
        if outer is None or outer._closed or outer._headers is not None:
            return None
        return outer if _target(outer.request) == _target(request) else None

    def abandon(self, reason: str) -> Flow[None]:
        """The request will get no response from its handler."""
        self._closed = True
        return self.sale.release(reason)

    def redirect_to_follow(self, status: int, headers: Headers) -> str | None:
        """Where a request that has paid up front must be taken now, since after a redirect it would pay again."""
        return slash_redirect(self.request, status, headers) if self.settled_up_front else None

    def needs_first_chunk(self, status: int, headers: Headers) -> bool:
        """Until then a response may fail with nothing delivered, and cannot be told from a stream."""
        if status >= 300 or not self.sale.is_open:
            return False
        # A metered event stream is charged for at its end.
        return not (self.sale.metering and _is_event_stream(headers))

    def begin(
        self, status: int, headers: Headers, whole: bool = False
    ) -> Flow[Reply | Headers | None]:
        """The headers to send, a reply to send in place of the response, or None to hold everything back."""
        sale, metering = self.sale, self.sale.metering
        if self.is_free:
            return headers
        self._headers = headers
        if header_of(headers, SETTLEMENT_OVERRIDES):
            _warn_of_overrides(sale.route.name)
        if status >= 400 or (status > 300 and slash_redirect(self.request, status, headers)):
            yield from sale.release(f"the handler answered {status}")
            return paid_headers(headers, self.added_headers)
        if metering:
            media_type = _media_type(headers)
            metering.watch(media_type, header_of(headers, "content-encoding").strip().lower())
            whole = whole or bool(header_of(headers, "content-length"))
            if media_type in STREAM_TYPES and not whole:
                return (yield from self._begin_stream(headers))
            if metering.reads_response:
                self.holding = not media_type.startswith(("audio/", "image/", "video/"))
                if self.holding:
                    return None
            elif not whole:
                return (yield from self._begin_stream(headers))
        rejection = yield from sale.collect()
        return self._after_charging(rejection)

    def _begin_stream(self, headers: Headers) -> Flow[Reply | Headers]:
        rejection = yield from self.sale.begin_stream()
        if rejection:
            return rejection_reply(rejection)
        return paid_headers(headers, self.added_headers)

    @property
    def streaming(self) -> bool:
        """Chunks leave at once, and `end` charges for them."""
        return self.sale.is_streaming

    @property
    def cut_off(self) -> bool:
        return self.streaming and not self.sale.is_open

    def feed(self, chunk: bytes) -> bool:
        """Returns whether so much is held that it must be charged for, and sent, now."""
        assert self.sale.metering
        self._size += len(chunk)
        self.sale.metering.feed(chunk)
        return self.holding and self._size > MAX_DOCUMENT

    def end(self, failed: bool = False) -> Flow[Reply | Headers]:
        self.holding = False
        rejection = yield from self.sale.collect(handler_failed=failed)
        return self._after_charging(rejection)

    def _after_charging(self, rejection: Rejection | None) -> Reply | Headers:
        if rejection:
            return rejection_reply(rejection)
        return paid_headers(self._headers or [], self.added_headers)

    def close(self, failed: bool) -> Flow[None]:
        """The request is over. `failed` means that the handler raised, and not that the buyer hung up."""
        if self._closed:
            return
        self._closed = True
        some_has_left = self.streaming and self._size > 0
        if self._headers is None or (failed and self.sale.is_open and not some_has_left):
            yield from self.sale.release(
                "the handler raised" if failed else "the handler did not respond"
            )
        elif self.sale.is_open:
            yield from self.end(failed)
        elif failed:
            yield from self.fail_late()

    def fail_late(self) -> Flow[None]:
        """The app raised after its response had been charged for."""
        return self.sale.flag_late_failure()


def rejection_reply(rejection: Rejection) -> Reply:
    refusal = error_reply(rejection.error)
    refusal.headers.extend(receipt_headers(rejection.receipt))
    return refusal


@cache  # once for each route
def _warn_of_overrides(route_name: str) -> None:
    log.error(
        "%s calls the SDK's set_settlement_overrides, which does not change the charge; "
        'price the route with metered(max=...), and write payment.charge("$0.01") instead',
        route_name,
    )


def _target(request: Request) -> tuple[str, list[str], str]:
    """What tells a request from the others that its handler may make to the same app."""
    return request.method, [part for part in request.path.split("/") if part], request.query_string


def _is_event_stream(headers: Headers) -> bool:
    return _media_type(headers) in STREAM_TYPES and not header_of(headers, "content-length")


def _media_type(headers: Headers) -> str:
    return header_of(headers, "content-type").partition(";")[0].strip().lower()
