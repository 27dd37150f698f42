"""Replies: the responses that the core makes itself."""

import json
from collections.abc import Iterable
from typing import TypeAlias

from ..errors import RequestError
from ..values.structs import Struct

Headers: TypeAlias = list[tuple[str, str]]

PAYMENT_REQUIRED = "payment-required"
PAYMENT_RESPONSE = "payment-response"
X_PAYMENT_RESPONSE = "x-payment-response"  # in version 1
PAYMENT_ID = "payment-id"
PAYMENT_PASS = "payment-pass"
EXPOSE = "access-control-expose-headers"
EXPOSED = "PAYMENT-REQUIRED, PAYMENT-RESPONSE, PAYMENT-ID, PAYMENT-PASS"
_ALWAYS = (("cache-control", "no-store"), (EXPOSE, EXPOSED))


class Reply(Struct):
    status: int
    headers: Headers
    body: bytes


def reply(
    status: int,
    body: bytes,
    extra: Iterable[tuple[str, str]] = (),
    media_type: str = "application/json",
) -> Reply:
    return Reply(
        status,
        [("content-type", media_type), ("content-length", str(len(body))), *_ALWAYS, *extra],
        body,
    )


def json_reply(status: int, content: object, extra: Iterable[tuple[str, str]] = ()) -> Reply:
    return reply(status, json.dumps(content, default=float).encode() + b"\n", extra)


def error_reply(error: RequestError) -> Reply:
    extra = [("retry-after", str(error.retry_after))] if error.retry_after else []
    extra += error.headers
    if error.status == 401 and "www-authenticate" not in dict(extra):
        extra.append(("www-authenticate", "Bearer"))
    return json_reply(error.status, error.as_json(), extra)
