"""Compact JSON for what we write ourselves: stored records, sealed tokens and receipts."""

import json
from typing import Any

from pydantic_core import from_json, to_json


def encode_bytes(value: object) -> bytes:
    try:
        return to_json(value)
    except ValueError:  # half a surrogate pair, which only an escape can spell
        return json.dumps(value, separators=(",", ":")).encode()


def encode(value: object) -> str:
    return encode_bytes(value).decode()


def decode(text: str | bytes) -> Any:
    try:
        return from_json(text, cache_strings="keys")
    except ValueError:
        return json.loads(text)
