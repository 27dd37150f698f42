"""The protocol over MCP: a payment from a call's `_meta`, and a challenge and a receipt into its result."""

import binascii
import re
from collections.abc import Mapping
from decimal import Decimal
from string import punctuation
from typing import Any, NamedTuple
from urllib import parse

from ..billing.records import KEY_PREFIX
from ..errors import RequestError
from ..values.json_codec import decode, encode, encode_bytes
from ..web.replies import PAYMENT_PASS
from ..web.tool_request import ToolRequest
from .headers import MAX_HEADER, X_PAYMENT
from .payments import Authorization, InvalidPayment, read_payment
from .receipts import Receipt
from .requirements import Accepts

PAYMENT, PAYMENT_RESPONSE = "x402/payment", "x402/payment-response"
CHALLENGE = "x402/error"  # not in the specification, but Cloudflare's client looks nowhere else
# Ours. MCP asks for a prefix of one's own.
PASS, KEY = "x402-pricing/pass", "x402-pricing/key"
PAYMENT_ID, FREE_TIER = "x402-pricing/payment-id", "x402-pricing/free-tier"
MAX_PAYMENT = MAX_HEADER // 4 * 3  # what fits in the longest header that is taken over HTTP
_PREFIXES = ("x402/", "x402.", "x402-pricing/")
_PAYING_HEADERS = ("payment-signature", X_PAYMENT, PAYMENT_PASS)
_KEY_HEADERS = ("x-api-key", "authorization")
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
        text = binascii.a2b_base64(given.strip(), strict_mode=True)
    except ValueError:
        raise InvalidPayment("is text, but not base64; send the payment as an object") from None
    try:
        return text.decode().encode()
    except UnicodeDecodeError:  # JavaScript's `btoa` encodes Latin-1
        return text.decode("latin-1").encode()


def texts_in(meta: Mapping[str, object], key: str) -> list[str]:
    """One text, or a list of them."""
    given = meta.get(key)
    listed = given if isinstance(given, list) else [given]
    return [text.strip() for text in listed if isinstance(text, str)]


def challenge_document(
    accepts: Accepts,
    request: ToolRequest,
    dollars: Decimal,
    quote: str | None,
    error: str,
    why: str,
) -> dict[str, Any]:
    """The protocol's `PaymentRequired`, after two fields for the model that reads it."""
    document, price = accepts.payment_required(request, request.own_url, dollars, quote, error)
    why = why or f"This costs {'up to ' if accepts.metered else ''}{price}."
    required = decode(document.encode("utf-8", "replace"))
    return {"message": f"{why} {_HOW_TO_PAY}", "price": price, **required}


def challenge_refusal(document: dict[str, Any], meta: dict[str, object]) -> Refusal:
    """The copy in `_meta` is echoed through `btoa`, so it leaves out what that would throw on."""
    copy = dict(document)
    for part in {"resource", "extensions"} & document.keys():
        copy[part] = {key: value for key, value in document[part].items() if _is_latin_1(value)}
    copy["resource"].setdefault("url", parse.quote(document["resource"]["url"], safe=punctuation))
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
