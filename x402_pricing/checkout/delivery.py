"""When a handler's response is paid for: as it starts, once it is whole, or, for a metered stream, at its end."""

import time

from ..errors import log
from ..flow import Flow
from ..rates.usage_reader import MAX_DOCUMENT, STREAM_TYPES
from ..web.replies import Headers, Reply, json_reply
from ..web.responses import header_of, paid_headers, slash_redirect
from .sale import Sale


class Delivery:
    """An integration calls `begin`, then `feed` for each chunk and `end` after the last, and always `close`."""

    holding = False  # nothing may leave before `end`
    streaming = False  # chunks leave at once, and `end` charges for them

    def __init__(self, sale: Sale) -> None:
        self.sale = sale
        self._headers: Headers | None = None
        self._size = 0

    def detour(self, status: int, headers: Headers) -> str | None:
        """Where a request that has paid up front must be taken now, since after a redirect it would pay again."""
        sale = self.sale
        return slash_redirect(sale.request, status, headers) if sale.headers and not sale.is_open else None

    def needs_first_chunk(self, status: int, headers: Headers) -> bool:
        """Whether only the first chunk can tell a whole response from a stream."""
        undecided = self.sale.metering is not None and status < 400 and not header_of(headers, "content-length")
        return undecided and _media_type(headers) not in STREAM_TYPES

    def begin(self, status: int, headers: Headers, whole: bool = False) -> Flow[Reply | Headers | None]:
        """The headers to send, a reply to send in place of the response, or None to hold everything back."""
        sale, metering = self.sale, self.sale.metering
        if not sale.is_open and not sale.headers:
            return headers
        self._headers = headers
        if status >= 400 or (status > 300 and slash_redirect(sale.request, status, headers)):
            yield from sale.release(f"the handler answered {status}")
            return paid_headers(headers, sale.headers)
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
        return (yield from sale.collect()) or paid_headers(headers, sale.headers)

    def _begin_stream(self, headers: Headers) -> Flow[Reply | Headers]:
        if self.time_left == 0:
            yield from self.sale.release("the authorization expired before the response began")
            message = "The authorization expired before the response began; nothing was charged."
            return json_reply(402, {"error": "authorization_expiring", "message": message})
        self.streaming = True
        return paid_headers(headers, self.sale.headers)

    @property
    def time_left(self) -> float | None:
        """A stream must be cut and charged after this many seconds, or a slow reader would get it for nothing."""
        deadline = self.sale.deadline
        return None if deadline is None else min(max(0.0, deadline - time.time()), 7 * 86_400)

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
        refusal = yield from self.sale.collect(delivered=self.streaming, handler_failed=failed)
        return refusal or paid_headers(self._headers or [], self.sale.headers)

    def cut(self) -> Flow[None]:
        if self.sale.is_open:
            log.warning("%s outlasted its authorization and was cut short; raise its timeout", self.sale.route.name)
            yield from self.end()

    def close(self, failed: bool) -> Flow[None]:
        """The request is over. `failed` means that the handler raised, and not that the buyer hung up."""
        if self._headers is None or (failed and self.sale.is_open and not (self.streaming and self._size)):
            yield from self.sale.release("the handler raised" if failed else "the handler did not respond")
        elif self.sale.is_open:
            yield from self.end(failed)


def _media_type(headers: Headers) -> str:
    return header_of(headers, "content-type").partition(";")[0].strip().lower()
