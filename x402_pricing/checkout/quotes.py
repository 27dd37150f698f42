"""Quotes: an offer sealed together with all of the request that its price rests on. Issuing one writes nothing."""

from collections.abc import Iterable
from hashlib import blake2b
from typing import NamedTuple

from ..flow import Flow
from ..prices.offer import Offer
from ..values.json_codec import encode_bytes
from ..web.reader import EVERY_HEADER
from .inquiry import Inquiry


class Declined(Exception):
    """A payment that is answered with a fresh 402, whose `error` is `reason`."""

    def __init__(self, reason: str, message: str) -> None:
        self.reason, self.message = reason, message


class Quote(NamedTuple):
    id: str
    offer: Offer


def _digest(inquiry: Inquiry, headers: Iterable[str], with_body: bool) -> str:
    request = inquiry.request
    names = inquiry.reader.header_names() if EVERY_HEADER in headers else headers
    values = [(name, request.header_values(name)) for name in names] if names else None
    covered = (inquiry.sold_by.fingerprint, request.method, request.path, request.query_string, inquiry.buyer, values)
    digest = blake2b(encode_bytes(covered), digest_size=16)
    if with_body:
        digest.update(inquiry.reader.raw_body())
    return digest.hexdigest()


def issue_quote(inquiry: Inquiry, offer: Offer) -> str:
    shop, headers = inquiry.shop, sorted(inquiry.reader.headers_read)
    digest = _digest(inquiry, headers, inquiry.reader.body_read)
    expires = int((shop.clock() + shop.quote_ttl) * 1000)
    return shop.quote_seal.close([expires, digest, headers, inquiry.reader.body_read, offer.dump()])


def read_quote(inquiry: Inquiry, token: object) -> Flow[Quote]:
    opened = inquiry.shop.quote_seal.open(token)
    if opened is None:
        raise Declined("quote_invalid", "The quote is not one of this server's, or was altered.")
    quote_id, (expires, digest, headers, with_body, offer) = opened
    if inquiry.shop.clock() * 1000 > expires:
        raise Declined("quote_expired", "The quote has expired.")
    if with_body:
        yield from inquiry.reader.fetch_body()
    matches = _digest(inquiry, headers, with_body) == digest
    inquiry.reader.forget()
    if not matches:
        raise Declined("quote_mismatch", "The quote was given for another request, or to another buyer.")
    return Quote(f"{expires}:{quote_id}", Offer.load(offer))
