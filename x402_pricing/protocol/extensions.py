"""The protocol's extensions: which ones are honoured, and which a route declares unasked.

With `payment-identifier`, a buyer gives a purchase a name of their own, which outlasts its signature.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..errors import RequestError
from .bazaar.declaration import BAZAAR

PAYMENT_IDENTIFIER = "payment-identifier"
# The first two by us, and the rest by the facilitator.
HONOURED = (
    *(BAZAAR, PAYMENT_IDENTIFIER),
    *("builder-code", "eip2612GasSponsoring", "erc20ApprovalGasSponsoring"),
)
_WELL_FORMED = re.compile(r"[a-zA-Z0-9_-]{16,128}")
_HOW = f"16 to 128 letters, digits, - and _ at extensions.{PAYMENT_IDENTIFIER}.info.id"


def gas_sponsoring(
    extras: Sequence[Mapping[str, object]], offered: Collection[str]
) -> dict[str, object]:
    """What lets a wallet pay through Permit2 without first spending gas to approve it."""
    through_permit2 = [extra for extra in extras if extra.get("assetTransferMethod") == "permit2"]
    # Only a token with an EIP-712 domain takes a permit. Each declaration adds a kilobyte to a 402.
    takes_permit = {"name" in extra and "version" in extra for extra in through_permit2}
    declared: dict[str, object] = {}
    if True in takes_permit and "eip2612GasSponsoring" in offered:
        from x402.extensions.eip2612_gas_sponsoring import declare_eip2612_gas_sponsoring_extension

        declared |= declare_eip2612_gas_sponsoring_extension()
    if False in takes_permit and "erc20ApprovalGasSponsoring" in offered:
        from x402.extensions import erc20_approval_gas_sponsoring as approval

        declared |= approval.declare_erc20_approval_gas_sponsoring_extension()
    return declared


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
