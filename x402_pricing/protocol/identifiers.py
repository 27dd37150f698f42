"""The `payment-identifier` extension: a buyer's own name for a purchase, which outlasts its signature."""

import re
from collections.abc import Mapping
from typing import Any

from ..errors import RequestError

PAYMENT_IDENTIFIER = "payment-identifier"
_WELL_FORMED = re.compile(r"[a-zA-Z0-9_-]{16,128}")
_HOW = f"16 to 128 letters, digits, - and _ at extensions.{PAYMENT_IDENTIFIER}.info.id"


def requires_identifier(declared: Mapping[str, Any]) -> bool:
    return _info(declared).get("required") is True


def identifier_in(sent: Mapping[str, Any] | None, declared: Mapping[str, Any]) -> str | None:
    """Of a payment's extensions, given the route's. Raises a 400 if it is missing or malformed."""
    if PAYMENT_IDENTIFIER not in declared:
        return None
    identifier = _info(sent or {}).get("id")
    if identifier is None:
        if requires_identifier(declared):
            raise RequestError(400, "payment_identifier_required", f"Send an id of {_HOW}.")
        return None
    if not (isinstance(identifier, str) and _WELL_FORMED.fullmatch(identifier)):
        raise RequestError(400, "invalid_payment_identifier", f"An id is {_HOW}.")
    return identifier


def _info(extensions: Mapping[str, Any]) -> Mapping[str, object]:
    extension = extensions.get(PAYMENT_IDENTIFIER)
    info = extension.get("info") if isinstance(extension, Mapping) else None
    return info if isinstance(info, Mapping) else {}
