"""Quotes: an offer sealed together with all of the request that its price rests on. Issuing one writes nothing."""

from contextlib import suppress

from ..errors import RequestError
from ..flow import Flow
from ..prices.offer import Offer
from ..values.structs import Struct
from ..web.fingerprints import body_meaning, digest_of, fetch_as_read, hashed, header_names
from ..web.reader import RequestReader
from ..web.request import BodyWasConsumed
from .dues import resolve_at_calm
from .outcomes import Declined, Visit


class Quote(Struct):
    id: str
    offer: Offer


def cover_the_body(visit: Visit) -> Flow[None]:
    """A price that was made in the request may rest on a body that only the app has read."""
    reader = RequestReader(visit.context.reader.request)
    visit.context.answers = {}
    with suppress(RequestError, BodyWasConsumed):  # such a one is left to the mark of the price
        yield from reader.fetch_body()
        body_meaning(reader, "content")
        reader.request.body_is_quoted = True


def expiry_of_a_quote(visit: Visit) -> int:
    """In milliseconds."""
    return int((visit.services.clock() + visit.services.quote_ttl) * 1000)


def mark_of_price(visit: Visit, expires: int) -> Flow[str]:
    """For a price that was made in the request. It changes with all but a surge and the hour."""
    calm = yield from resolve_at_calm(visit, expires / 1000 - visit.services.quote_ttl)
    # Without what an earlier release's quote lacks, so that its mark still holds.
    meter = calm.meter and calm.meter._replace(quoted_at=0.0, aliases={}, most_output=0)
    return hashed(calm._replace(steps=(), meter=meter).dump(for_known_buyer=True), b"")


def issue_quote(visit: Visit, offer: Offer, expires: int, price_mark: str | None) -> str:
    services, reader, buyer = visit.services, visit.context.reader, visit.context.buyer
    headers, body_read = reader.all_that_was_read()
    names = header_names(reader, headers) if headers else ()
    digest = digest_of(reader, visit.route.fingerprint, buyer, names, body_read)
    content = [expires, digest, sorted(headers), body_read, offer.dump(buyer is not None)]
    return services.seals.quotes.close([*content, price_mark] if price_mark else content)


def read_quote(visit: Visit, token: object) -> Flow[Quote | Declined]:
    """It holds if it is ours, in time, and for this very request."""
    services, context, reader = visit.services, visit.context, visit.context.reader
    opened = services.seals.quotes.open(token)
    if opened is None:
        return Declined("quote_invalid", "The quote is not one of this server's, or was altered.")
    expires, digest, headers, body_read, dumped, *marks = opened.content
    offer = Offer.load(dumped)
    if offer is None or services.clock() * 1000 > expires:
        return Declined("quote_expired", "The quote has expired.")
    if body_read:
        yield from fetch_as_read(reader, body_read)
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
    if marks != (
        [(yield from mark_of_price(visit, expires))] if visit.price.is_per_request else []
    ):
        return Declined("quote_mismatch", "The quote was given for another amount.")
    context.read = frozenset(headers), body_read
    return Quote(f"{expires}:{opened.id}", offer)


def _digest_as_spelled(visit: Visit, names: list[str], with_body: bool) -> str:
    reader = visit.context.reader
    request = reader.request
    headers = [(name, request.header_values(name)) for name in names] or None
    target = request.method, request.path, request.query_string
    covered = visit.route.fingerprint, *target, visit.context.buyer, headers
    return hashed(covered, reader.raw_body() if with_body else b"")
