"""Knowing a request again, by its path and query and by the headers and the body that a price read."""

from collections.abc import Collection, Sequence
from hashlib import blake2b
from typing import NamedTuple

from ..errors import RequestError
from ..flow import Flow
from ..values.json_codec import encode_bytes
from .meaning import body_meaning, headers_meaning, query_meaning
from .reader import EVERY_HEADER, BodyRead, RequestReader
from .replies import PAYMENT_PASS


def digest_of(
    reader: RequestReader, label: str, buyer: str | None, names: Sequence[str], body_read: BodyRead
) -> str:
    """`names` are of headers. The body must have been fetched, if it was read."""
    request = reader.request
    headers = headers_meaning(request, names) if names else None
    query = query_meaning(request.query_string)
    body = body_meaning(reader, body_read) if body_read else b""
    return hashed((label, request.method, request.path, query, buyer, headers), body)


def hashed(covered: object, body: bytes) -> str:
    digest = blake2b(encode_bytes(covered), digest_size=16)
    digest.update(body)
    return digest.hexdigest()


def header_names(reader: RequestReader, read: Collection[str]) -> list[str]:
    return reader.header_names() if EVERY_HEADER in read else sorted(read)


class RequestMark(NamedTuple):
    """Of the request that bought a pass. It is stored."""

    route: str
    headers: Sequence[str]
    body_read: BodyRead
    digest: str

    @classmethod
    def of(
        cls, route: str, reader: RequestReader, headers: Collection[str], body_read: BodyRead
    ) -> "RequestMark":
        names = [name for name in header_names(reader, headers) if name != PAYMENT_PASS]
        return cls(
            route, sorted(headers), body_read, digest_of(reader, route, None, names, body_read)
        )

    def fits(
        self, route: str, reader: RequestReader, headers: Collection[str], body_read: BodyRead
    ) -> Flow[bool]:
        """`headers` and `body_read` are what today's price reads. It must find nothing that the mark lacks."""
        request = reader.request
        more = set(header_names(reader, headers)) - {*self.headers, PAYMENT_PASS}
        if EVERY_HEADER not in self.headers and any(map(request.header_values, more)):
            return False
        if body_read and not self.body_read and (request.raw_body or request.form):
            return False
        try:
            if self.body_read:
                yield from reader.fetch_body()
            return self.digest == self.of(route, reader, self.headers, self.body_read).digest
        except RequestError:  # a body that cannot be read
            return False
