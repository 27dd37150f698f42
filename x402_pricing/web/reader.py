"""Reading a request for a price, with a note of what was read."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, TypeAlias, TypeVar

from ..documents.slices import at_once, in_turns
from ..errors import RequestError, excerpt
from ..flow import Flow
from .body import Body, Fields, form_fields, parse_body, parse_query, repeated
from .inputs.sent import HeadersInput, Input, Kind
from .request import Request
from .uploads import rooms

EVERY_HEADER = "*"
# Clients add these to the paid retry, so no price may depend on them.
_RETRY_HEADERS = frozenset(
    {"payment-signature", "x-payment", "sign-in-with-x", "access-control-expose-headers"}
)
_PARSED_AT_ONCE = 16 * 1024  # bytes
T = TypeVar("T")
BodyRead: TypeAlias = Literal["", "content", "bytes"]


class BodyNeeded(BaseException):
    """Interrupts a function that reads a body not yet fetched. Not an `Exception`, which it might swallow."""


class RequestReader:
    """A request, with a note of what has been read from it: that is what a quote must cover."""

    headers_read: frozenset[str] = frozenset()
    body_read: BodyRead = ""
    has_read_the_path = False
    items_read = 0
    _query: Fields | None = None
    _inputs: Mapping[str, Input] = {}
    _body: tuple[object] | None = None  # in a tuple, since a JSON body may be null

    def __init__(self, request: Request) -> None:
        self.request = request
        self.faults: list[RequestError] = []

    def forget(self) -> None:
        self.headers_read, self.body_read, self._body = frozenset(), "", None
        self.has_read_the_path, self.items_read, self._inputs = False, 0, {}
        self.faults.clear()

    def drop_parsed(self) -> None:
        """It may take many times the body's size, and can be made again."""
        self._body, self._inputs, self.request.parsed = None, {}, None

    def all_that_was_read(self) -> tuple[frozenset[str], BodyRead]:
        """The names of headers, and how the body was read. A tool's arguments always count."""
        if self.request.body_is_quoted and not self.body_read:
            return self.headers_read, "content"
        return self.headers_read, self.body_read

    def input(self, root: str) -> Input:
        """The body, the query, the headers or the params, as the handler will get them."""
        if root not in self._inputs:
            as_sent, schema = self._as_sent(root), self.request.schema
            found = schema(self, root, as_sent) if schema else as_sent
            self._inputs = {**self._inputs, root: found}
        return self._inputs[root]

    def _as_sent(self, root: str) -> Input:
        if root == "headers":
            return HeadersInput(self)
        if root == "body":
            body = self.body()
            return Input(self, body, Kind.TEXT if isinstance(body, Fields) else Kind.JSON)
        return Input(self, self.query() if root == "query" else dict(self.params()), Kind.TEXT)

    def params(self) -> Mapping[str, str]:
        self.has_read_the_path = True
        return self.request.params

    def note_headers(self, names: Iterable[str]) -> None:
        self.headers_read |= {*names} - _RETRY_HEADERS

    def header(self, name: str) -> str | None:
        if name in _RETRY_HEADERS:
            return None
        self.headers_read |= {name}
        return self._only_value(name)

    def header_field(self, name: str) -> Fields:
        """With all its values."""
        self.note_headers([name])
        values = () if name in _RETRY_HEADERS else self.request.header_values(name)
        return Fields(((name, value) for value in values), "header", self.faults)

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
                self._noting(parse_query, self.request.query_string), "query key", self.faults
            )
        return self._query

    def fetch_bytes(self) -> Flow[None]:
        if self.request.raw_body is None:
            if self.request.declares_too_much():
                self.request.raw_body = b""
            else:
                yield self.request

    def fetch_body(self) -> Flow[None]:
        """A large one is parsed here, where that can pause. A fault in it is raised once it is read."""
        yield from self.fetch_bytes()
        size = len(self.request.raw_body or b"")
        if size <= _PARSED_AT_ONCE or self._body or self.request.form or self._is_parsed():
            return
        turn = rooms.get().being_parsed[size.bit_length()]
        try:
            yield from turn.wait_for(self, size, limit=0)
            yield from in_turns(_parse(self.request))
        finally:
            turn.leave(self)

    @property
    def has_the_body(self) -> bool:
        return self._body is not None

    def _is_parsed(self) -> bool:
        parsed = self.request.parsed
        return parsed is not None and not (isinstance(parsed, Body) and parsed.is_lent)

    def parsed(self, even_if_lent: bool = False) -> Body:
        """The body, without a note that it was read. Each request's is parsed once."""
        request = self.request
        if not (self._is_parsed() or (even_if_lent and request.parsed)):
            at_once(_parse(request))
        if isinstance(request.parsed, RequestError):
            self.faults.append(request.parsed)
            raise request.parsed
        assert request.parsed
        return request.parsed

    def raw_body(self) -> bytes:
        raw = self.fetched()
        self.body_read = "bytes"
        return raw

    def fetched(self) -> bytes:
        """The body, without a note that it was read."""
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
            form = self.request.form
            self.fetched()
            self.body_read = self.body_read or "content"
            if form is not None:
                self._body = (Fields(form, "field", self.faults),)
            else:
                self._body = (self._noting(self.parsed().value, self.faults),)
        return self._body[0]

    def lend_body(self) -> object:
        """To a seller's function."""
        body = self.body()
        if isinstance(self.request.parsed, Body):
            self.request.parsed.lend()
        return body

    def form_fields(self) -> list[tuple[str, object]]:
        """As a handler that takes only a form reads the body, whatever else it could be."""
        if self.request.form is not None:
            return self.request.form
        parsed = self.parsed(even_if_lent=True)
        if parsed.json is None:
            return parsed.fields or []
        return form_fields(self.fetched(), self.request.header("content-type") or "")

    @property
    def has_looked(self) -> bool:
        """Whether anything that the sender chose may have been read."""
        has_read_the_url = self._query is not None or self.has_read_the_path
        return bool(self.body_read or self.headers_read or has_read_the_url)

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


def _parse(request: Request) -> Flow[None]:
    reader = RequestReader(request)
    try:
        raw, content_type = reader.fetched(), reader.header("content-type") or ""
        request.parsed = yield from parse_body(raw, content_type, request.strict_body)
    except RequestError as fault:
        # Without its traceback, which would keep all that has been parsed.
        request.parsed = RequestError(fault.status, fault.code, fault.message)
        reader.faults.clear()


class ItemReader(RequestReader):
    """The same request, with one item of a list as its body. What is read is noted for the whole."""

    def __init__(self, whole: RequestReader, item: Input) -> None:
        self.request, self.faults = whole.request, whole.faults
        self._whole, self._item = whole, item

    def input(self, root: str) -> Input:
        return self._item if root == "body" else self._whole.input(root)

    def fetch_body(self) -> Flow[None]:
        return self._whole.fetch_body()

    def body(self) -> object:
        sent, default = self._item.sent, self._item.value
        return sent if sent is not None else {} if default is None else default

    def raw_body(self) -> bytes:
        return json.dumps(self.body(), ensure_ascii=False, default=str).encode(errors="replace")

    def params(self) -> Mapping[str, str]:
        return self._whole.params()

    def query(self) -> Fields:
        return self._whole.query()

    def header(self, name: str) -> str | None:
        return self._whole.header(name)

    def header_names(self) -> list[str]:
        return self._whole.header_names()
