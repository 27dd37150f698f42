"""A request as the core sees it (`Incoming`) and as a price sees it (`PriceRequest`)."""

import json
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from inspect import isawaitable
from typing import Any
from urllib.parse import urlencode

from .body import Fields, parse_body, parse_pairs, repeated
from .errors import RequestError, excerpt
from .flow import Await, Flow, Step

DEFAULT_MAX_BODY = 10 * 1024 * 1024
EVERY_HEADER = "*"
# Clients add these to the paid retry, so no price may depend on them.
_RETRY_HEADERS = frozenset({"payment-signature", "x-payment", "access-control-expose-headers"})


class Incoming(Step):
    """What an integration translates its framework's request into. Performed as a step, it fetches the body.

    Fetching stops once more than `max_body` bytes are in, and leaves all of them for the handler to read.
    """

    method: str
    path: str  # decoded, with any mount prefix
    query_string: str
    root = ""  # the mount prefix
    scheme = "http"
    params: Mapping[str, str] = {}
    max_body = DEFAULT_MAX_BODY
    raw_body: bytes | None = None
    form: list[tuple[str, Any]] | None = None
    joins_headers = False  # WSGI servers join a repeated header with commas
    strict_body = False

    @abstractmethod
    def header_values(self, name: str) -> list[str]:
        """Every value of a header, given its name in lower case."""

    @abstractmethod
    def header_names(self) -> Iterable[str]: ...

    @abstractmethod
    def peer(self) -> str:
        """The address at the other end of the socket."""

    @abstractmethod
    def host(self) -> str: ...

    def header(self, name: str) -> str | None:
        values = self.header_values(name)
        return ",".join(values) if values else None

    def declares_too_much(self) -> bool:
        length = self.header("content-length") or ""
        return length.isascii() and length.isdigit() and (len(length) > 18 or int(length) > self.max_body)

    def use_form(self, fields: list[tuple[str, Any]]) -> None:
        """For a body that the app has already consumed, and parsed as a form."""
        self.form, self.raw_body = fields, ascii(fields).encode()

    def run(self) -> None:
        raise NotImplementedError("this request's body can only be read by the async driver")

    async def run_async(self) -> None:
        self.run()


class Described(Incoming):
    """A request that nobody sent: one to try a price on."""

    def __init__(self, method: str, path: str, query: str, headers: Iterable[tuple[str, str]], body: bytes) -> None:
        self.method, self.path, self.query_string, self.raw_body = method.upper(), path, query, body
        self._headers = [(name.lower(), value) for name, value in headers]

    def header_values(self, name: str) -> list[str]:
        return [value for key, value in self._headers if key == name]

    def header_names(self) -> list[str]:
        return [name for name, _ in self._headers]

    def peer(self) -> str:
        return ""

    def host(self) -> str:
        return "localhost"


class BodyNeeded(BaseException):
    """Interrupts a function that reads a body not yet fetched. Not an `Exception`, which it might swallow."""


class Reading:
    """A request, with a note of what has been read from it: that is what a quote must cover."""

    headers_read: frozenset[str] = frozenset()
    body_read = False
    _query: Fields | None = None
    _body: tuple[Any] | None = None

    def __init__(self, incoming: Incoming) -> None:
        self.incoming = incoming
        self.faults: list[RequestError] = []

    def forget(self) -> None:
        self.headers_read, self.body_read, self._body = frozenset(), False, None
        self.faults.clear()

    def header(self, name: str) -> str | None:
        if name in _RETRY_HEADERS:
            return None
        self.headers_read |= {name}
        values = self.incoming.header_values(name)
        if len(set(values)) > 1:
            self.faults.append(repeated("header", name))
            raise self.faults[-1]
        return values[0] if values else None

    def header_names(self) -> list[str]:
        self.headers_read |= {EVERY_HEADER}
        return sorted(set(self.incoming.header_names()) - _RETRY_HEADERS)

    def query(self) -> Fields:
        if self._query is None:
            self._query = Fields(self._noting(parse_pairs, self.incoming.query_string), "query key", self.faults)
        return self._query

    def fetch_body(self) -> Flow[None]:
        if self.incoming.raw_body is None:
            if self.incoming.declares_too_much():
                self.incoming.raw_body = b""
            else:
                yield self.incoming

    def raw_body(self) -> bytes:
        incoming = self.incoming
        if incoming.raw_body is None:
            raise BodyNeeded
        self.body_read = True
        if len(incoming.raw_body) > incoming.max_body or incoming.declares_too_much():
            fault = RequestError(413, "body_too_large", f"The body is over the limit of {incoming.max_body:,} bytes.")
        elif (incoming.header("content-encoding") or "").strip().lower() not in ("", "identity"):
            fault = RequestError(415, "compressed_body", "The price depends on the body; send it uncompressed.")
        else:
            return incoming.raw_body
        self.faults.append(fault)
        raise fault

    def body(self) -> Any:
        if self._body is None:
            raw, incoming, content_type = self.raw_body(), self.incoming, self.header("content-type") or ""
            if incoming.form is not None:
                self._body = (Fields(incoming.form, "field", self.faults),)
            else:
                self._body = (self._noting(parse_body, raw, content_type, incoming.strict_body, self.faults),)
        return self._body[0]

    def refuse_lookalikes(self, fields: object, names: Iterable[str]) -> None:
        """Some upstreams, Go's among them, take "Model" for "model", which the price would not have seen."""
        if self.incoming.strict_body and isinstance(fields, dict):
            proper = {name.casefold(): name for name in names}
            for key in fields:
                if proper.get(key.casefold(), key) != key:
                    message = f"Write the key {excerpt(key)} as {proper[key.casefold()]!r}."
                    raise RequestError(400, "ambiguous_request", message)

    def _noting(self, parse: Callable[..., Any], *arguments: object) -> Any:
        try:
            return parse(*arguments)
        except RequestError as fault:
            self.faults.append(fault)
            raise


class _Headers(Mapping[str, str]):
    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def __getitem__(self, name: str) -> str:
        value = self._reading.header(name.lower())
        if value is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._reading.header_names())

    def __len__(self) -> int:
        return len(self._reading.header_names())


class PriceRequest:
    """What a price function gets. Build one yourself to test such a function."""

    __slots__ = ("_reading",)

    def __init__(
        self,
        method: str = "GET",
        path: str = "/",
        body: object = None,
        headers: Mapping[str, str] | None = None,
        query: Mapping[str, str] | None = None,
        params: Mapping[str, str] | None = None,
    ) -> None:
        raw = body if isinstance(body, bytes) else b"" if body is None else json.dumps(body).encode()
        incoming = Described(method, path, urlencode(query or {}), (headers or {}).items(), raw)
        incoming.params = dict(params or {})
        self._reading = Reading(incoming)

    @property
    def method(self) -> str:
        """In capitals. A HEAD request shows as GET, since it runs the same handler."""
        method = self._reading.incoming.method
        return "GET" if method == "HEAD" else method

    @property
    def path(self) -> str:
        return self._reading.incoming.path

    @property
    def body(self) -> Any:
        """The JSON document or the form's fields; `{}` if the body is neither."""
        return self._reading.body()

    @property
    def raw_body(self) -> bytes:
        return self._reading.raw_body()

    @property
    def headers(self) -> Mapping[str, str]:
        return _Headers(self._reading)

    @property
    def query(self) -> Mapping[str, str]:
        return self._reading.query()

    @property
    def params(self) -> Mapping[str, str]:
        return self._reading.incoming.params

    def __repr__(self) -> str:
        return f"<PriceRequest {self.method} {self.path!r}>"


class RequestFunction:
    """A user's function of a `PriceRequest`, sync or async, which may or may not read the body."""

    def __init__(self, function: Callable[[PriceRequest], object]) -> None:
        self.function = function
        self.name: str = getattr(function, "__name__", type(function).__name__)
        # A guess that saves a second call. A function that reaches the body some other way is caught below.
        names = getattr(getattr(function, "__code__", None), "co_names", ())
        self._reads_body = "body" in names or "raw_body" in names

    def call(self, reading: Reading) -> Flow[Any]:
        request = PriceRequest.__new__(PriceRequest)
        request._reading = reading
        while True:
            if self._reads_body:
                yield from reading.fetch_body()
            try:
                result = self.function(request)
                if not isinstance(result, str) and isawaitable(result):
                    result = yield Await(result)
            except BodyNeeded:
                self._reads_body = True
                continue
            except Exception:
                if not reading.faults:
                    raise
            # Even if the function caught the fault: its answer would rest on a request that it could not read.
            if reading.faults:
                raise reading.faults[0]
            return result
