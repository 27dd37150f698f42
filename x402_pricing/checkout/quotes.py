"""Quotes: an offer sealed together with all of the request that its price rests on. Issuing one writes nothing."""

from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

from ..flow import Flow
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..values.json_codec import encode_bytes
from ..web.meaning import body_meaning, headers_meaning, query_meaning
from ..web.reader import EVERY_HEADER, BodyRead
from .outcomes import Declined
from .route import Route


class Quote(NamedTuple):
    id: str
    offer: Offer


def issue_quote(route: Route, context: PriceContext, offer: Offer) -> str:
    services, reader = route.services, context.reader
    headers, body_read = sorted(reader.headers_read), reader.body_read
    if reader.request.body_is_quoted:
        body_read = body_read or "content"
    digest = _digest(route, context, headers, body_read)
    expires = int((services.clock() + services.quote_ttl) * 1000)
    return services.seals.quotes.close([expires, digest, headers, body_read, offer.dump()])


def read_quote(route: Route, context: PriceContext, token: object) -> Flow[Quote]:
    """Raises `Declined` unless it is ours, in time, and for this very request."""
    opened = route.services.seals.quotes.open(token)
    if opened is None:
        raise Declined("quote_invalid", "The quote is not one of this server's, or was altered.")
    expires, digest, headers, body_read, offer = opened.content
    if route.services.clock() * 1000 > expires:
        raise Declined("quote_expired", "The quote has expired.")
    if body_read:
        yield from context.reader.fetch_body()
    if isinstance(body_read, bool):  # an earlier release's quote
        matches = _digest_as_spelled(route, context, headers, body_read) == digest
    else:
        matches = _digest(route, context, headers, body_read) == digest
    context.reader.forget()
    if not matches:
        raise Declined(
            "quote_mismatch", "The quote was given for another request, or to another buyer."
        )
    return Quote(f"{expires}:{opened.id}", Offer.load(offer))


def _digest(
    route: Route, context: PriceContext, headers: Sequence[str], body_read: BodyRead
) -> str:
    reader = context.reader
    names = reader.header_names() if EVERY_HEADER in headers else headers
    values = headers_meaning(reader.request, names) if names else None
    body = body_meaning(reader, body_read) if body_read else b""
    return _hashed(route, context, query_meaning(reader.request.query_string), values, body)


def _digest_as_spelled(
    route: Route, context: PriceContext, headers: Sequence[str], with_body: bool
) -> str:
    reader = context.reader
    names = reader.header_names() if EVERY_HEADER in headers else headers
    values = [(name, reader.request.header_values(name)) for name in names] or None
    body = reader.raw_body() if with_body else b""
    return _hashed(route, context, reader.request.query_string, values, body)


def _hashed(
    route: Route, context: PriceContext, query: object, headers: object, body: bytes
) -> str:
    request = context.reader.request
    covered = (route.fingerprint, request.method, request.path, query, context.buyer, headers)
    digest = blake2b(encode_bytes(covered), digest_size=16)
    digest.update(body)
    return digest.hexdigest()
