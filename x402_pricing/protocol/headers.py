"""The protocol over HTTP: a payment from its header, and a challenge and a receipt into theirs."""

import binascii
import json
from decimal import Decimal

from ..errors import RequestError
from ..values.json_codec import encode_bytes
from ..web.replies import (
    PAYMENT_ID,
    PAYMENT_PASS,
    PAYMENT_REQUIRED,
    PAYMENT_RESPONSE,
    Headers,
    Reply,
    reply,
)
from ..web.request import Request
from .payments import Authorization, InvalidPayment, read_payment
from .reasons import ALLOWANCE_REQUIRED
from .receipts import Receipt
from .requirements import Accepts

MAX_HEADER = 32 * 1024
_HOW_TO_PAY = "Sign one of the accepted payments with an x402 version 2 client, and retry with it in PAYMENT-SIGNATURE."


def read_payment_header(header: str) -> Authorization | None:
    """None for a payment of version 1."""
    try:
        return read_payment(_decoded(header))
    except InvalidPayment as problem:
        raise RequestError(
            400, "invalid_payment_header", f"The PAYMENT-SIGNATURE header {problem}."
        ) from None


def _decoded(header: str) -> bytes:
    if len(header) > MAX_HEADER:
        raise InvalidPayment(f"is over the limit of {MAX_HEADER:,} bytes")
    try:
        return binascii.a2b_base64(header.strip(), strict_mode=True)
    except ValueError:
        raise InvalidPayment("is not base64") from None


def challenge_reply(
    accepts: Accepts,
    request: Request,
    url: str,
    dollars: Decimal,
    quote: str | None,
    error: str,
    why: str,
) -> Reply:
    """The 402. Its body repeats the header, after two fields for people."""
    document, price = accepts.payment_required(request, url, dollars, quote, error)
    header = binascii.b2a_base64(document.encode("utf-8", "replace"), newline=False).decode()
    if why:
        message = json.dumps(f"{why} {_HOW_TO_PAY}")
    else:
        message = f'"This costs {"up to " if accepts.metered else ""}{price}. {_HOW_TO_PAY}"'
    body = f'{{"message":{message},\n"price":"{price}",\n{document[1:]}\n'
    status = 412 if error == ALLOWANCE_REQUIRED else 402
    return reply(status, body.encode("utf-8", "replace"), ((PAYMENT_REQUIRED, header),))


def receipt_headers(receipt: Receipt | None) -> Headers:
    headers: Headers = []
    if receipt is None:
        return headers
    if receipt.payment_id:
        headers.append((PAYMENT_ID, receipt.payment_id))
    if receipt.settlement:
        encoded = binascii.b2a_base64(encode_bytes(receipt.settlement), newline=False)
        headers.append((PAYMENT_RESPONSE, encoded.decode()))
    if receipt.pass_token:
        headers.append((PAYMENT_PASS, receipt.pass_token))
    return headers
