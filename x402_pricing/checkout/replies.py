"""Responses that the core makes itself, and what it changes in a handler's."""

import json
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote, urlsplit

from ..errors import RequestError
from ..request import Incoming

Headers: TypeAlias = list[tuple[str, str]]

REQUIRED, RECEIPT, PAYMENT_ID, PASS = "payment-required", "payment-response", "payment-id", "payment-pass"
EXPOSE, EXPOSED = "access-control-expose-headers", "PAYMENT-REQUIRED, PAYMENT-RESPONSE, PAYMENT-ID, PAYMENT-PASS"
_ALWAYS = (("cache-control", "no-store"), (EXPOSE, EXPOSED))
# Ours to set, or a way to tell a CDN to keep a copy.
_DROPPED = (RECEIPT, PAYMENT_ID, PASS, "surrogate-control", "cdn-cache-control", "x-accel-expires")


class Reply(NamedTuple):
    status: int
    headers: Headers
    body: bytes


def reply(
    status: int, body: bytes, extra: Iterable[tuple[str, str]] = (), media_type: str = "application/json"
) -> Reply:
    return Reply(status, [("content-type", media_type), ("content-length", str(len(body))), *_ALWAYS, *extra], body)


def json_reply(status: int, content: object, extra: Iterable[tuple[str, str]] = ()) -> Reply:
    return reply(status, json.dumps(content, default=float).encode() + b"\n", extra)


def error_reply(error: RequestError) -> Reply:
    extra = [("retry-after", str(error.retry_after))] if error.retry_after else []
    extra += [("www-authenticate", "Bearer")] if error.status == 401 else []
    return json_reply(error.status, {"error": error.code, "message": error.message}, extra)


def store_down() -> RequestError:
    return RequestError(503, "store_unavailable", "Payments cannot be recorded now; nothing was charged.", 5)


def header_of(headers: Headers, name: str) -> str:
    return next((value for key, value in headers if key.lower() == name), "")


def in_place_of(headers: Headers, refusal: Reply) -> Reply:
    """A refusal keeps the CORS headers of the response that it replaces, or a browser could not read it."""
    kept = [
        (name, value)
        for name, value in headers
        if name.lower().startswith(("access-control-allow-", "access-control-max-"))
    ]
    return refusal._replace(headers=[*refusal.headers, *kept]) if kept else refusal


def paid_headers(headers: Headers, added: Headers) -> Headers:
    """A shared cache must never hand one buyer's goods to the next caller."""
    kept, caching, exposed = [], ["private"], [EXPOSED]
    for name, value in headers:
        lowered = name.lower()
        if lowered == "cache-control":
            directives = (directive.strip() for directive in value.split(","))
            caching += [d for d in directives if d and not d.lower().startswith(("public", "private", "s-maxage"))]
        elif lowered == EXPOSE:
            exposed.insert(0, value)
        elif not lowered.endswith(_DROPPED):
            kept.append((name, value))
    return [*kept, ("cache-control", ", ".join(caching)), (EXPOSE, ", ".join(exposed)), *added]


def slash_redirect(incoming: Incoming, status: int, headers: Headers) -> str | None:
    """The new path, if this response only sends the buyer to the same URL with other slashes."""
    if status not in (301, 307, 308):
        return None
    try:
        target = urlsplit(header_of(headers, "location"))
    except ValueError:
        return None
    path, hosts = unquote(target.path), ("", incoming.host(), incoming.header("x-forwarded-host"))
    same_place = list(filter(None, path.split("/"))) == list(filter(None, incoming.path.split("/")))
    same_query = unquote(target.query) == unquote(incoming.query_string)
    on_our_host = target.netloc in hosts or incoming.host() in (f"{target.netloc}:80", f"{target.netloc}:443")
    return path if same_place and same_query and on_our_host and path != incoming.path else None
