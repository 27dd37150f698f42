"""Reading a request for a price, with a note of what was read."""

from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias, TypeVar

from ..errors import RequestError, excerpt
from ..flow import Flow
from .body import Fields, body_content, by_name, parse_body, parse_pairs, repeated
from .request import Request

EVERY_HEADER = "*"
# Clients add these to the paid retry, so no price may depend on them.
_RETRY_HEADERS = frozenset({"payment-signature", "x-payment", "access-control-expose-headers"})
T = TypeVar("T")
BodyRead: TypeAlias = Literal["", "content", "bytes"]


class BodyNeeded(BaseException):
    """Interrupts a function that reads a body not yet fetched. Not an `Exception`, which it might swallow."""


class RequestReader:
    """A request, with a note of what has been read from it: that is what a quote must cover."""

    headers_read: frozenset[str] = frozenset()
    body_read: BodyRead = ""
    _query: Fields | None = None
    _body: tuple[object] | None = None  # in a tuple, since a JSON body may be null

    def __init__(self, request: Request) -> None:
        self.request = request
        self.faults: list[RequestError] = []

    def forget(self) -> None:
        self.headers_read, self.body_read, self._body = frozenset(), "", None
        self.faults.clear()

    def all_that_was_read(self) -> tuple[frozenset[str], BodyRead]:
        """The names of headers, and how the body was read. A tool's arguments always count."""
        if self.request.body_is_quoted and not self.body_read:
            return self.headers_read, "content"
        return self.headers_read, self.body_read

    def header(self, name: str) -> str | None:
        if name in _RETRY_HEADERS:
            return None
        self.headers_read |= {name}
        return self._only_value(name)

    def _only_value(self, name: str) -> str | None:
        values = self.request.header_values(name)
        if len(set(values)) > 1:
            self.faults.append(repeated("header", name))
            raise self.faults[-1]
        return values[0] if values else None

    def header_names(self) -> list[str]:
        self.headers_read |= {EVERY_HEADER}
        return sorted(set(self.request.header_names()) - _RETRY_HEADERS)

    def query(self) -> Fields:
        if self._query is None:
            self._query = Fields(
                self._noting(parse_pairs, self.request.query_string), "query key", self.faults
            )
        return self._query

    def fetch_body(self) -> Flow[None]:
        if self.request.raw_body is None:
            if self.request.declares_too_much():
                self.request.raw_body = b""
            else:
                yield self.request

    def raw_body(self) -> bytes:
        raw = self._fetched()
        self.body_read = "bytes"
        return raw

    def _fetched(self) -> bytes:
        request = self.request
        if request.raw_body is None:
            raise BodyNeeded
        if len(request.raw_body) > request.max_body or request.declares_too_much():
            fault = RequestError(
                413, "body_too_large", f"The body is over the limit of {request.max_body:,} bytes."
            )
        elif (request.header("content-encoding") or "").strip().lower() not in ("", "identity"):
            fault = RequestError(
                415, "compressed_body", "The price depends on the body; send it uncompressed."
            )
        else:
            return request.raw_body
        self.faults.append(fault)
        raise fault

    def body(self) -> object:
        if self._body is None:
            request = self.request
            raw, content_type = self._fetched(), self._only_value("content-type") or ""
            self.body_read = self.body_read or "content"
            if request.form is not None:
                self._body = (Fields(request.form, "field", self.faults),)
            else:
                self._body = (
                    self._noting(parse_body, raw, content_type, request.strict_body, self.faults),
                )
        return self._body[0]

    def body_content(self) -> object:
        """Read afresh, since a price function may have changed what `body` gave it."""
        request, raw = self.request, self._fetched()
        if request.form is not None:
            return by_name(request.form)
        return body_content(raw, self._only_value("content-type") or "", request.strict_body)

    @property
    def has_looked(self) -> bool:
        """Whether anything that the sender chose may have been read."""
        return bool(
            self.body_read or self.headers_read or self._query is not None or self.request.params
        )

    def refuse_lookalikes(self, fields: object, names: Iterable[str]) -> None:
        """Some upstreams, Go's among them, take "Model" for "model", which the price would not have seen."""
        if self.request.strict_body and isinstance(fields, dict):
            proper = {name.casefold(): name for name in names}
            for key in fields:
                if proper.get(key.casefold(), key) != key:
                    message = f"Write the key {excerpt(key)} as {proper[key.casefold()]!r}."
                    raise RequestError(400, "ambiguous_request", message)

    def _noting(self, parse: Callable[..., T], *arguments: object) -> T:
        try:
            return parse(*arguments)
        except RequestError as fault:
            self.faults.append(fault)
            raise
