"""The protocol over MCP: a payment from a call's `_meta`, and a challenge and a receipt into its result."""

import re
from base64 import b64decode, b64encode
from collections.abc import Mapping
from decimal import Decimal
from string import punctuation
from typing import Any, NamedTuple
from urllib import parse

from ..billing.records import KEY_PREFIX
from ..errors import RequestError
from ..values.json_codec import decode, encode, encode_bytes
from ..web.json_schemas import object_at
from ..web.replies import PAYMENT_ID as ID_HEADER
from ..web.replies import PAYMENT_PASS, PAYMENT_REQUIRED, Reply
from ..web.replies import PAYMENT_RESPONSE as RESPONSE_HEADER
from ..web.request import Request
from ..web.tool_request import ToolRequest
from .bazaar.declaration import BAZAAR
from .channels.vouchers import SCHEME
from .headers import MAX_HEADER, X_PAYMENT
from .payments import Authorization, InvalidPayment, read_payment
from .receipts import ALREADY_USED, Receipt
from .requirements import Accepts

PAYMENT, PAYMENT_RESPONSE = "x402/payment", "x402/payment-response"
CHALLENGE = "x402/error"  # not in the specification, but Cloudflare's client looks nowhere else
# Ours. MCP asks for a prefix of one's own.
PASS, KEY = "x402-pricing/pass", "x402-pricing/key"
PAYMENT_ID, FREE_TIER = "x402-pricing/payment-id", "x402-pricing/free-tier"
MAX_PAYMENT = MAX_HEADER // 4 * 3  # what fits in the longest header that is taken over HTTP
_MOST_TEXTS = 64  # passes or keys of one call
_PREFIXES = ("x402/", "x402.", "x402-pricing/")
_PAYING_HEADERS = ("payment-signature", X_PAYMENT, PAYMENT_PASS)
_KEY_HEADERS = ("authorization", "x-api-key")
_BEYOND_LATIN_1 = re.compile(r"[^\x00-\xff]")
_HOW_TO_PAY = f'Sign one of the accepted payments with an x402 client, and call again with it in _meta["{PAYMENT}"].'


class Refusal(NamedTuple):
    """A result with `isError`, in place of the tool's own."""

    document: dict[str, Any]
    meta: dict[str, object]


def without_x402(meta: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in meta.items() if not key.startswith(_PREFIXES)}


def holds_credentials(header: bytes, value: bytes) -> bool:
    """Whether a request's header has something that could be spent here."""
    name = header.decode("latin-1").lower()
    return name in _PAYING_HEADERS or (name in _KEY_HEADERS and KEY_PREFIX.encode() in value)


def payment_in(meta: Mapping[str, object]) -> Authorization | RequestError | None:
    """One that cannot be read is its error."""
    given = meta.get(PAYMENT)
    try:
        return None if given is None else _read(given)
    except InvalidPayment as problem:
        return RequestError(400, "invalid_payment", f'_meta["{PAYMENT}"] {problem}.')


def _read(given: object) -> Authorization:
    if not isinstance(given, dict | str):
        raise InvalidPayment("is neither an object nor base64 text")
    text = _decoded(given) if isinstance(given, str) else encode_bytes(given)
    if len(text) > MAX_PAYMENT:
        raise InvalidPayment(f"is over the limit of {MAX_PAYMENT:,} bytes")
    authorization = read_payment(text)
    if authorization is None:
        raise InvalidPayment("is of x402 version 1; send version 2")
    return authorization


def _decoded(given: str) -> bytes:
    if len(given) > MAX_HEADER:
        raise InvalidPayment(f"is over the limit of {MAX_HEADER:,} characters")
    try:
        text = b64decode(given.strip(), validate=True)
    except ValueError:
        raise InvalidPayment("is text, but not base64; send the payment as an object") from None
    try:
        return text.decode().encode()
    except UnicodeDecodeError:  # JavaScript's `btoa` encodes Latin-1
        return text.decode("latin-1").encode()


def texts_in(meta: Mapping[str, object], key: str) -> list[str]:
    """One text, or a list of them."""
    given = meta.get(key)
    listed = given[:_MOST_TEXTS] if isinstance(given, list) else [given]
    return [text.strip() for text in listed if isinstance(text, str)]


def credential_headers(meta: Mapping[str, object], http: Request | None) -> dict[str, str]:
    """A call's credentials as a route reads them."""
    given = http.header_values if http else lambda name: []
    headers = {PAYMENT_PASS: ",".join(texts_in(meta, PASS) + given(PAYMENT_PASS))}
    if isinstance(payment := payment_in(meta), Authorization):
        text = payment.payload.model_dump_json(by_alias=True, exclude_none=True)
        headers["payment-signature"] = b64encode(text.encode()).decode()
    texts = [*texts_in(meta, KEY), *given("authorization"), *given("x-api-key")]
    if keys := [word for text in texts for word in text.split() if word.startswith(KEY_PREFIX)]:
        headers |= {"x-api-key": keys[0], "authorization": f"Bearer {keys[-1]}"}
    return {name: value for name, value in headers.items() if value}


def refusal_in(reply: Reply, url: str) -> Refusal:
    """A route's challenge or fault, as that of the tool at `url`. Raises `ValueError` if it is neither."""
    headers, body = dict(reply.headers), object_at(decode(reply.body))
    settlement, remaining = headers.get(RESPONSE_HEADER), headers.get("payment-free-remaining")
    meta = receipt_meta(Receipt(payment_id=headers.get(ID_HEADER)))
    if settlement:
        meta[PAYMENT_RESPONSE] = decode(b64decode(settlement))
    if remaining:
        meta[FREE_TIER] = {"remaining": int(remaining), "reset": int(headers["payment-free-reset"])}
    if PAYMENT_REQUIRED not in headers:
        wait = {"retryAfter": int(headers["retry-after"])} if "retry-after" in headers else {}
        return Refusal(body | {"status": reply.status} | wait, meta)
    required = decode(b64decode(headers[PAYMENT_REQUIRED]))
    required["resource"]["url"] = url
    object_at(required, "extensions").pop(BAZAAR, None)  # which describes the route
    required["accepts"] = [each for each in required["accepts"] if each["scheme"] != SCHEME]
    is_metered = required["accepts"][0]["scheme"] == "upto"
    return challenge_refusal(_for_a_model(required, body.get("price", ""), is_metered, ""), meta)


def challenge_document(
    accepts: Accepts,
    request: ToolRequest,
    dollars: Decimal,
    quote: str | None,
    error: str,
    why: str,
) -> dict[str, Any]:
    document, price = accepts.payment_required(request, request.own_url, dollars, quote, error)
    return _for_a_model(decode(document.encode("utf-8", "replace")), price, accepts.metered, why)


def _for_a_model(required: dict[str, Any], price: str, metered: bool, why: str) -> dict[str, Any]:
    """The protocol's `PaymentRequired`, after two fields for the model that reads it."""
    why = why or f"This costs {'up to ' if metered else ''}{price}."
    return {"message": f"{why} {_HOW_TO_PAY}", "price": price, **required}


def challenge_refusal(document: dict[str, Any], meta: dict[str, object]) -> Refusal:
    """The copy in `_meta` is echoed through `btoa`, so it leaves out what that would throw on."""
    copy = dict(document)
    for part in {"resource", "extensions"} & document.keys():
        copy[part] = {key: value for key, value in document[part].items() if _is_latin_1(value)}
    copy["resource"].setdefault("url", parse.quote(document["resource"]["url"], safe=punctuation))
    if document.get("error") == ALREADY_USED and PAYMENT_ID in meta:
        document = document | {"paymentId": meta[PAYMENT_ID]}
    return Refusal(document, meta | {CHALLENGE: copy})


def _is_latin_1(value: object) -> bool:
    return not _BEYOND_LATIN_1.search(encode(value))


def error_document(error: RequestError) -> dict[str, Any]:
    """It has no `accepts`, so no client takes it for a call to pay."""
    document: dict[str, Any] = {**error.as_json(), "status": error.status}
    if error.retry_after is not None:
        document["retryAfter"] = error.retry_after
    return document


def receipt_meta(receipt: Receipt | None) -> dict[str, object]:
    if receipt is None:
        return {}
    entries = {
        PAYMENT_ID: receipt.payment_id,
        PAYMENT_RESPONSE: receipt.settlement,
        PASS: receipt.pass_token,
        FREE_TIER: receipt.free_left and receipt.free_left._asdict(),
    }
    return {key: value for key, value in entries.items() if value}
