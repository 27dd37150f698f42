"""What a request means, however it is spelled. Clients encode a request afresh for the paid retry.

Two requests that mean the same look the same to a price, but for the order of their keys.
"""

import json
import re
from collections.abc import Iterable

from ..errors import RequestError
from .body import by_name, parse_pairs
from .reader import BodyRead, RequestReader
from .request import Request

_BOUNDARY = re.compile(r"""(;\s*boundary=)(?:"[^"]*"|[^;]*)""", re.IGNORECASE)
_in_key_order = json.JSONEncoder(sort_keys=True, check_circular=False).encode


def query_meaning(query_string: str) -> object:
    try:
        return by_name(parse_pairs(query_string)) if query_string else ""
    except RequestError:  # too long to be read, which matters only to a price that reads it
        return query_string


def headers_meaning(request: Request, names: Iterable[str]) -> list[tuple[str, list[str]]]:
    meaning = []
    for name in names:
        values = request.header_values(name)
        if name == "content-type":
            values = [_BOUNDARY.sub(r"\1", value) for value in values]
        meaning.append((name, values))
    return meaning


def body_meaning(reader: RequestReader, read: BodyRead) -> bytes:
    """The body must have been fetched."""
    content = reader.body_content() if read == "content" else None
    if content is None:
        # With its type, which says how the bytes are read.
        content_type = json.dumps(reader.request.header_values("content-type"))
        return b"bytes" + content_type.encode() + reader.raw_body()
    # Another program's parser may take "Model" for "model", and then their order counts.
    encode = json.dumps if reader.request.strict_body else _in_key_order
    return encode(content).encode()
