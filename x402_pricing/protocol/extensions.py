"""The protocol's extensions: which ones are honoured, and which a route declares unasked."""

from collections.abc import Collection, Mapping, Sequence

from .bazaar import BAZAAR
from .identifiers import PAYMENT_IDENTIFIER

# The first two by us, and the rest by the facilitator.
HONOURED = (
    *(BAZAAR, PAYMENT_IDENTIFIER),
    *("builder-code", "eip2612GasSponsoring", "erc20ApprovalGasSponsoring"),
)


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
