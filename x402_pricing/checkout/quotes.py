"""Quotes: an offer sealed together with all of the request that its price rests on. Issuing one writes nothing."""

from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

from ..flow import Flow
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..values.json_codec import encode_bytes
from ..web.reader import EVERY_HEADER
from .outcomes import Declined
from .route import Route


class Quote(NamedTuple):
    id: str
    offer: Offer


def issue_quote(route: Route, context: PriceContext, offer: Offer) -> str:
    services, reader = route.services, context.reader
    headers = sorted(reader.headers_read)
    digest = _digest(route, context, headers, reader.body_read)
    expires = int((services.clock() + services.quote_ttl) * 1000)
    return services.seals.quotes.close([expires, digest, headers, reader.body_read, offer.dump()])


def read_quote(route: Route, context: PriceContext, token: object) -> Flow[Quote]:
    """Raises `Declined` unless it is ours, in time, and for this very request."""
    opened = route.services.seals.quotes.open(token)
    if opened is None:
        raise Declined("quote_invalid", "The quote is not one of this server's, or was altered.")
    expires, digest, headers, with_body, offer = opened.content
    if route.services.clock() * 1000 > expires:
        raise Declined("quote_expired", "The quote has expired.")
    if with_body:
        yield from context.reader.fetch_body()
    matches = _digest(route, context, headers, with_body) == digest
    context.reader.forget()
    if not matches:
        raise Declined(
            "quote_mismatch", "The quote was given for another request, or to another buyer."
        )
    return Quote(f"{expires}:{opened.id}", Offer.load(offer))


def _digest(route: Route, context: PriceContext, headers: Sequence[str], with_body: bool) -> str:
    reader = context.reader
    request = reader.request
    names = reader.header_names() if EVERY_HEADER in headers else headers
    values = [(name, request.header_values(name)) for name in names] if names else None
    covered = (
        route.fingerprint,
        request.method,
        request.path,
        request.query_string,
        context.buyer,
        values,
    )
    digest = blake2b(encode_bytes(covered), digest_size=16)
    if with_body:
        digest.update(reader.raw_body())
    return digest.hexdigest()
