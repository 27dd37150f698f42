"""The protocol over HTTP: a payment from its header, and a challenge and a receipt into theirs."""

import binascii
import json
from decimal import Decimal

from ..errors import RequestError
from ..values.json_codec import encode_plain
from ..web.replies import (
    EXPOSE,
    PAYMENT_ID,
    PAYMENT_PASS,
    PAYMENT_REQUIRED,
    PAYMENT_RESPONSE,
    X_PAYMENT_RESPONSE,
    Headers,
    Reply,
    reply,
)
from ..web.request import Request
from .facilitator.reasons import ALLOWANCE_REQUIRED
from .payments import Authorization, InvalidPayment, read_payment
from .receipts import ALREADY_USED, Receipt
from .requirements import Accepts
from .version_1 import NAMES, Version1

X_PAYMENT = "x-payment"  # in version 1
_FREE_REMAINING, _FREE_RESET = "payment-free-remaining", "payment-free-reset"
_FOR_PEOPLE = ("message", "paymentId", "price")
MAX_HEADER = 32 * 1024
_HOW_TO_PAY = "Sign one of the accepted payments with an x402 version 2 client, and retry with it in PAYMENT-SIGNATURE."


def read_payment_header(header: str, name: str, version_1: Version1 | None) -> Authorization | None:
    """None for a payment of version 1, if there is nothing to translate it."""
    try:
        text = _decoded(header)
        authorization = read_payment(text)
        return authorization or (version_1.read_payment(text) if version_1 else None)
    except InvalidPayment as problem:
        message = f"The {name.upper()} header {problem}."
        raise RequestError(400, "invalid_payment_header", message) from None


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
    receipt: Receipt | None = None,
) -> Reply:
    """The 402. Its body repeats the header, after a few fields for people."""
    document, price = accepts.payment_required(request, url, dollars, quote, error)
    header = binascii.b2a_base64(document.encode("utf-8", "replace"), newline=False).decode()
    if why:
        message = json.dumps(f"{why} {_HOW_TO_PAY}")
        if receipt and error == ALREADY_USED and receipt.payment_id:
            message += f',\n"paymentId":"{receipt.payment_id}"'
    else:
        message = f'"This costs {"up to " if accepts.metered else ""}{price}. {_HOW_TO_PAY}"'
    body = f'{{"message":{message},\n"price":"{price}",\n{document[1:]}\n'
    status = 412 if error == ALLOWANCE_REQUIRED else 402
    return reply(status, body.encode("utf-8", "replace"), ((PAYMENT_REQUIRED, header),))


def with_version_1_body(challenge: Reply, accepts: list[dict[str, object]], error: str) -> Reply:
    """The same 402 for clients of both versions: those of version 2 read only its header."""
    version_2 = json.loads(challenge.body)
    for_people = {name: version_2[name] for name in _FOR_PEOPLE if name in version_2}
    error = error if accepts else "x402 version 2 is needed"
    body = json.dumps({**for_people, "x402Version": 1, "error": error, "accepts": accepts})
    return reply(challenge.status, body.encode(), challenge.headers[-1:])


def receipt_headers(receipt: Receipt | None) -> Headers:
    headers: Headers = []
    if receipt is None:
        return headers
    if receipt.payment_id:
        headers.append((PAYMENT_ID, receipt.payment_id))
    if receipt.settlement:
        headers.append((PAYMENT_RESPONSE, _encoded(receipt.settlement)))
    if receipt.settlement and receipt.version == 1:
        network = NAMES[str(receipt.settlement["network"])]
        headers.append((X_PAYMENT_RESPONSE, _encoded(receipt.settlement | {"network": network})))
        headers.append((EXPOSE, X_PAYMENT_RESPONSE.upper()))
    if receipt.pass_token:
        headers.append((PAYMENT_PASS, receipt.pass_token))
    if receipt.free_left:
        headers.append((_FREE_REMAINING, str(receipt.free_left.remaining)))
        headers.append((_FREE_RESET, str(receipt.free_left.reset)))
        headers.append((EXPOSE, f"{_FREE_REMAINING}, {_FREE_RESET}".upper()))
    return headers


def _encoded(settlement: dict[str, object]) -> str:
    return binascii.b2a_base64(encode_plain(settlement), newline=False).decode()
