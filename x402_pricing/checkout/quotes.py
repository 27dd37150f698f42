"""Quotes: an offer sealed together with all of the request that its price rests on. Issuing one writes nothing."""

from typing import NamedTuple

from ..flow import Flow
from ..prices.offer import Offer
from ..web.fingerprints import digest_of, hashed, header_names
from .outcomes import Declined, Visit


class Quote(NamedTuple):
    id: str
    offer: Offer


def issue_quote(visit: Visit, offer: Offer) -> str:
    services, reader, buyer = visit.services, visit.context.reader, visit.context.buyer
    headers, body_read = reader.all_that_was_read()
    names = header_names(reader, headers) if headers else ()
    digest = digest_of(reader, visit.route.fingerprint, buyer, names, body_read)
    expires = int((services.clock() + services.quote_ttl) * 1000)
    content = [expires, digest, sorted(headers), body_read, offer.dump(buyer is not None)]
    return services.seals.quotes.close(content)


def read_quote(visit: Visit, token: object) -> Flow[Quote | Declined]:
    """It holds if it is ours, in time, and for this very request."""
    services, context, reader = visit.services, visit.context, visit.context.reader
    opened = services.seals.quotes.open(token)
    if opened is None:
        return Declined("quote_invalid", "The quote is not one of this server's, or was altered.")
    expires, digest, headers, body_read, dumped = opened.content
    offer = Offer.load(dumped)
    if offer is None or services.clock() * 1000 > expires:
        return Declined("quote_expired", "The quote has expired.")
    if body_read:
        yield from reader.fetch_body()
    names = header_names(reader, headers)
    if isinstance(body_read, bool):  # the first release's
        matches = _digest_as_spelled(visit, names, body_read) == digest
        body_read = "bytes" if body_read else ""
    else:
        matches = (
            digest_of(reader, visit.route.fingerprint, context.buyer, names, body_read) == digest
        )
    reader.forget()
    if not matches:
        message = "The quote was given for another request, or to another buyer."
        return Declined("quote_mismatch", message)
    context.read = frozenset(headers), body_read
    return Quote(f"{expires}:{opened.id}", offer)


def _digest_as_spelled(visit: Visit, names: list[str], with_body: bool) -> str:
    reader = visit.context.reader
    request = reader.request
    headers = [(name, request.header_values(name)) for name in names] or None
    target = request.method, request.path, request.query_string
    covered = visit.route.fingerprint, *target, visit.context.buyer, headers
    return hashed(covered, reader.raw_body() if with_body else b"")
