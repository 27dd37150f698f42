"""Translating an HTTP response's status, headers and chunks into the events of `states.py`."""

from functools import cache

from ...checkout.charge_if import ask_charge_if
from ...checkout.metering import Metering
from ...checkout.outcomes import Rejection
from ...checkout.sale import Sale
from ...errors import log
from ...flow import Flow
from ...protocol.headers import receipt_headers
from ...rates.responses.usage_reader import MAX_DOCUMENT, MEDIA_TYPES, STREAM_TYPES
from ...web.body import media_type_of
from ...web.compression import Decompress, decompressor
from ...web.redirects import Detour, detour_of
from ...web.replies import Headers, Reply, error_reply
from ...web.request import Request
from ...web.responses import SETTLEMENT_OVERRIDES, in_place_of, paid_headers
from .delivery import Delivery
from .host_limits import warn_of_accel_redirect
from .outflow import Outflow
from .states import ENDINGS, FAILURES, HANG_UPS, PAID_UP, Event, State

_MOST_HELD = 8 * 1024 * 1024


class HttpDelivery(Delivery):
    """An integration calls `start`, then `add` for each chunk, and `note_sent` once that has left."""

    _headers: Headers = []
    _media_type = ""
    _decompress: Decompress | None = None
    _has_length = False
    _is_of_events = False
    _is_short = False  # enough to hold while its handler makes it, and may charge for it
    _has_goods = False  # there has been a chunk with something in it
    _is_read_whole = False  # for the usage that it reports
    _size = 0
    _status = 0
    _for_charge_if: bytearray | None = None  # the body, while that waits for all of it

    def __init__(self, sale: Sale, request: Request, state: State | None = None) -> None:
        super().__init__(sale, request, state)
        self.outflow = Outflow(sale)

    @property
    def headers(self) -> Headers:
        """Those to send."""
        return paid_headers(self._headers, receipt_headers(self.receipt))

    @property
    def refusal(self) -> Reply | None:
        """What goes out in the response's place."""
        return self.rejection and in_place_of(self._headers, rejection_reply(self.rejection))

    @property
    def needs_the_bytes(self) -> bool:
        """If so, a file must not be left for the server to read."""
        reads_them = self.sale.metering or self.sale.route.definition.charge_if
        return bool(reads_them) and not self.is_free

    @property
    def follows_detours(self) -> bool:
        return self.state in PAID_UP or (self.sale.is_due_up_front and not self.is_free)

    def detour_to_follow(self, status: int, headers: Headers) -> Detour | None:
        """Where the app must be called again, if it `follows_detours`."""
        detour = detour_of(self.request, status, headers)
        if detour is None or self.state in PAID_UP:  # sent there, the buyer would pay again
            return detour
        changes_only_slashes = detour.path != self.request.path and detour[:2] == (
            self.request.scheme,
            self.request.host(),
        )
        return detour if changes_only_slashes else None

    def take(self, event: Event, reason: str | None = None) -> Flow[None]:
        if event in ENDINGS and not self.is_free:
            self._note_ending(event, reason)
        return super().take(event, reason)

    def _note_ending(self, event: Event, reason: str | None) -> None:
        """Before the sale acts on it, so that one write holds both."""
        if self.was_stopped and not self.outflow.has_begun:
            return
        if event in FAILURES and not (reason or self.outflow.has_begun):
            self.note_refusal(500)  # as every server answers
        elif self._status or event in HANG_UPS:
            self.outflow.end()

    def note_refusal(self, status: int) -> None:
        """An error goes out in its response's place."""
        if not self.outflow.has_begun:
            self.sale.note_status(status)
            self.outflow.add(0, is_last=True)

    def start(self, status: int, headers: Headers, is_whole: bool = False) -> Flow[None]:
        """`is_whole` says that the handler has made all of the body already."""
        self._headers, metering = headers, self.sale.metering
        self._sees_the_end = not is_whole
        named = {name.lower(): value for name, value in headers}
        length = named.get("content-length", "").strip()
        declared = int(length) if length.isdecimal() and len(length) < 18 else None
        if self.is_awaited or (self.state is State.OPENED and not self.outflow.has_begun):
            self._status = status
            has_no_body = self.request.method == "HEAD" or status in (204, 304)
            self.outflow.length = 0 if has_no_body else declared
            self.sale.note_status(status)
        if SETTLEMENT_OVERRIDES in named:
            _warn_of_overrides(self.sale.route.name)
        if status >= 400 or (status > 300 and detour_of(self.request, status, headers)):
            return self.take(Event.DECLINED, f"the handler answered {status}")
        if "x-accel-redirect" in named:
            warn_of_accel_redirect(self.sale.route.name)
        encoding = named.get("content-encoding", "").strip().lower()
        self._decompress = decompressor(encoding) if encoding else None
        charge_if = self.sale.route.definition.charge_if
        if not ((metering or charge_if) and self.is_awaited):
            return self.take(Event.STARTED)
        self._media_type = media_type_of(named.get("content-type", ""))
        self._has_length = is_whole or bool(length)
        self._is_short = declared is not None and declared <= _MOST_HELD and not is_whole
        if metering:
            metering.watch(self._media_type, encoding, status)
        return self._start_watched(encoding)

    def _start_watched(self, encoding: str) -> Flow[None]:
        is_of_events = self._media_type in STREAM_TYPES and not self._has_length
        self._for_charge_if = None
        if self.sale.route.definition.charge_if:
            is_decided = yield from ask_charge_if(self.sale, self._status, self._headers, None)
            # A part of a body, as for a Range request, would not read as the whole does.
            if not (is_decided or is_of_events or self._status == 206) and decompressor(encoding):
                self._for_charge_if = bytearray()
            elif not is_decided:
                _warn_of_unread_body(self.sale.route.name)
        self._is_of_events = is_of_events
        is_a_stream = is_of_events and self.sale.metering and self.sale.may_stream
        yield from self.take(Event.STREAM_READY if is_a_stream else Event.STARTED)

    def add(self, chunk: bytes | None, is_last: bool) -> Flow[None]:
        """None stands for a file that the server is to read."""
        if chunk is None and self.sale.is_watched:
            yield from self.sale.stop_watching_response()
        is_held = self.state is State.STARTED
        if not (is_held or self.is_a_stream):
            return
        if not (is_held or self.sale.is_open):
            yield from self.take(Event.EXPIRED)
            return
        metering = self.sale.metering
        if metering and chunk:
            self._size += len(chunk)
            metering.feed(chunk)
        if self._for_charge_if is not None:
            if (yield from self._hold_for_charge_if(self._for_charge_if, chunk or b"", is_last)):
                return
            self._for_charge_if, self._has_goods = None, True
        self._has_goods = self._has_goods or is_last or chunk is None or self._holds_goods(chunk)
        if self._has_goods and is_held:
            event = self._metered_event(metering) if metering and not is_last else Event.READY
            if event:
                yield from self.take(event)
            if self.state is State.SENDING and self._sees_the_end and not is_last:
                self.sale.watch_response()

    def note_sent(self) -> Flow[None]:
        if self._has_goods:
            yield from self.take(Event.PART_SENT)
            self.sale.note_part_sent()

    def _hold_for_charge_if(self, body: bytearray, chunk: bytes, is_last: bool) -> Flow[bool]:
        """Gives whether it must go on waiting."""
        try:
            body += self._decompress(chunk) if self._decompress else chunk
            is_readable = len(body) <= _MOST_HELD
        except Exception:  # it is not encoded as it says
            is_readable = False
        if not is_readable:
            _warn_of_unread_body(self.sale.route.name)
        elif is_last:
            yield from ask_charge_if(self.sale, self._status, self._headers, bytes(body))
        return is_readable and not is_last

    def _holds_goods(self, chunk: bytes) -> bool:
        """A compressor may send a header of its own before the handler has given anything."""
        try:
            return bool(self._decompress(chunk) if self._decompress else chunk)
        except Exception:  # it is not encoded as it says
            return True

    def _metered_event(self, metering: Metering) -> Event | None:
        """At a chunk that is not the last. None while it must be held."""
        if self._is_of_events:
            return self._stream_event()
        if self._is_read_whole or metering.reads_response:
            self._is_read_whole = not self._media_type.startswith(MEDIA_TYPES)
            is_held = self._is_read_whole and self._size <= MAX_DOCUMENT
        elif self._has_length:
            is_held = self._is_short and self._size <= _MOST_HELD
        else:
            return self._stream_event()
        return None if is_held else Event.READY

    def _stream_event(self) -> Event | None:
        """A stream whose receipt must state its charge is held to its end, if it is not too long."""
        if self.sale.may_stream:
            return Event.STREAM_READY
        _warn_of_held_stream(self.sale.route.name)
        return Event.STREAM_READY if self._size > _MOST_HELD else None


def rejection_reply(rejection: Rejection) -> Reply:
    refusal = error_reply(rejection.error)
    refusal.headers.extend(receipt_headers(rejection.receipt))
    return refusal


@cache  # once for each route
def _warn_of_unread_body(route_name: str) -> None:
    log.warning(
        "%s was charged without its charge_if, which reads the body: that is not done for a stream of "
        "events, a range, or a body over 8 MiB; decide by the status or a header, or call payment.waive()",
        route_name,
    )


@cache  # once for each route
def _warn_of_held_stream(route_name: str) -> None:
    log.warning(
        "%s streams a metered response, which a buyer with a channel gets only at its end; "
        "give the route mime_type: text/event-stream, and it is offered no channel",
        route_name,
    )


@cache  # once for each route
def _warn_of_overrides(route_name: str) -> None:
    log.error(
        "%s calls the SDK's set_settlement_overrides, which does not change the charge; "
        'price the route with metered(max=...), and write payment.charge("$0.01") instead',
        route_name,
    )
