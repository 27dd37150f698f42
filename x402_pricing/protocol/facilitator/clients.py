"""Reaching a facilitator: over HTTP, or through a client object of the seller's."""

import inspect
import re
from base64 import b64decode
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

from pydantic import BaseModel
from x402.http import DEFAULT_FACILITATOR_URL
from x402.schemas import PaymentPayload, PaymentRequirements, SettleError, VerifyError

from ...documents.nesting import load_json
from ...flow import Await, Flow, Step
from ...threads import Threads, in_time
from ...web.client import HttpClient
from .client_interface import FacilitatorClient
from .verdicts import Answer

Endpoint: TypeAlias = Literal["verify", "settle", "supported"]

# A client object has timeouts of its own; this is the SDK's default, as a backstop.
_OBJECT_TIMEOUT = 90.0
_SUPPORTED_TIMEOUT = 5.0
_BODY = b'{"x402Version":2,"paymentPayload":%b,"paymentRequirements":%b}'
_THREADS = Threads("facilitator", 1000)
# The SDK's clients report an HTTP error only as text.
_HTTP_ERROR = re.compile(r"Facilitator \w+ failed \((\d{3})\): (.*)", re.DOTALL)
_HEADER_NAME = re.compile(r"[\w.-]+", re.ASCII)
_HEADER_VALUE = re.compile(r"[ -~]*")


class FacilitatorAddress(NamedTuple):
    url: str | None  # None is the SDK's default
    headers: dict[str, str]
    timeout: float
    # Makes fresh headers for one call.
    authorize: Callable[[Endpoint], Flow[Mapping[str, str]]] | None = None
    is_cdp: bool = False


class HeadersFailed(Exception):
    """So nothing was sent. Its text is safe to log."""


class OverHttp:
    def __init__(self, address: FacilitatorAddress) -> None:
        self._address = address
        self._http = HttpClient(address.url or DEFAULT_FACILITATOR_URL)
        self.name = self._http.host

    def supported(self) -> Flow[Answer]:
        return self._call("supported", None, min(self._address.timeout, _SUPPORTED_TIMEOUT))

    def ask(
        self, endpoint: Endpoint, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> Flow[Answer]:
        # Written afresh, and never as it came: another parser could read the buyer's text otherwise.
        body = _BODY % (_as_json(payload), _as_json(requirements))
        return self._call(endpoint, body, self._address.timeout)

    def _call(self, endpoint: Endpoint, body: bytes | None, timeout: float) -> Flow[Answer]:
        headers = self._address.headers
        if self._address.authorize:
            fresh = yield from self._address.authorize(endpoint)
            headers = {**headers, **fresh}
        status, content, told = yield self._http.call(f"/{endpoint}", headers, body, timeout)
        # "Bearer abc" may be quoted whole, or as "abc".
        secrets = [part for value in headers.values() for part in (value, value.rpartition(" ")[2])]
        responses = told.get("extension-responses")
        return Answer(status, _json_object(content), secrets, responses and _decoded(responses))


class ThroughObject:
    def __init__(self, client: FacilitatorClient) -> None:
        self._client = client
        self.name = type(client).__name__

    def supported(self) -> Flow[Answer]:
        return self._call(self._client.get_supported)

    def ask(
        self, endpoint: Endpoint, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> Flow[Answer]:
        return self._call(getattr(self._client, endpoint), payload, requirements)

    def _call(self, method: Callable[..., Any], *arguments: object) -> Flow[Answer]:
        try:
            result = yield _SellersCall(method, *arguments)
        except VerifyError as refusal:
            return Answer(200, {"isValid": False, **vars(refusal)})
        except SettleError as refusal:
            return Answer(200, {"success": False, **vars(refusal)})
        except Exception as error:
            found = _HTTP_ERROR.match(str(error))
            if found is None:
                raise
            return Answer(int(found[1]), _json_object(found[2]))
        if not isinstance(result, BaseModel):
            raise TypeError("not one of the SDK's responses")
        return Answer(200, vars(result), (), getattr(result, "extension_responses", None))


def headers_from(
    create_headers: Callable[[], object],
) -> Callable[[Endpoint], Flow[Mapping[str, str]]]:
    """`create_headers` is as the SDK takes it: it gives the headers for each endpoint."""

    def authorize(endpoint: Endpoint) -> Flow[Mapping[str, str]]:
        try:
            by_endpoint = yield _SellersCall(create_headers)
            older_name = "list" if endpoint == "supported" else endpoint
            headers = by_endpoint.get(endpoint, by_endpoint.get(older_name)) or {}
            for name, value in headers.items():
                if not (_HEADER_NAME.fullmatch(name) and _HEADER_VALUE.fullmatch(value)):
                    raise ValueError
        except Exception as error:
            raise HeadersFailed(
                f'{type(error).__name__}; create_headers must give {{"verify": {{...}}, "settle": {{...}}}}'
            ) from None
        return {name.lower(): value for name, value in headers.items()}

    return authorize


class _SellersCall(Step):
    """A function of the seller's, sync or async, that may take as long as a settlement."""

    def __init__(self, function: Callable[..., Any], *arguments: object) -> None:
        self._function, self._arguments = function, arguments

    def run(self) -> object:
        result = self._call()
        return (
            Await(in_time(result, _OBJECT_TIMEOUT)).run() if inspect.isawaitable(result) else result
        )

    async def run_async(self) -> object:
        if inspect.iscoroutinefunction(self._function):
            result = self._call()
        else:
            result = await _THREADS.run(self._call)
        return await in_time(result, _OBJECT_TIMEOUT) if inspect.isawaitable(result) else result

    def _call(self) -> Any:
        return self._function(*self._arguments)


def _as_json(model: BaseModel) -> bytes:
    return model.__pydantic_serializer__.to_json(model, by_alias=True, exclude_none=True)


def _decoded(header: str) -> dict[str, object]:
    """From any dialect of base64."""
    standard = header.replace("-", "+").replace("_", "/")
    try:
        return _json_object(b64decode(f"{standard}=="))
    except ValueError:
        return {}


def _json_object(content: str | bytes) -> dict[str, object]:
    try:
        document = load_json(content)
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
