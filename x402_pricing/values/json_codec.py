"""Compact JSON for what we write ourselves: stored records, sealed tokens and receipts."""

import json
from typing import Any

import msgspec
from pydantic_core import to_json

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder().decode


def encode_bytes(value: object) -> bytes:
    try:
        return to_json(value)
    except ValueError:  # half a surrogate pair, which only an escape can spell
        return json.dumps(value, separators=(",", ":")).encode()


def encode_plain(value: object) -> bytes:
    """Faster, for a value of JSON's own types whose text is not hashed: a number's spelling may differ."""
    try:
        text = _encode(value)
    except (TypeError, ValueError):
        return encode_bytes(value)
    return encode_bytes(value) if b"null" in text else text  # which it writes for infinity too


def encode(value: object) -> str:
    return encode_bytes(value).decode()


def decode(text: str | bytes) -> Any:
    try:
        return _decode(text)
    except (ValueError, msgspec.DecodeError):
        return json.loads(text)
