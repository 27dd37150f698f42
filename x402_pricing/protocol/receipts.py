"""What a buyer is handed back about a payment."""

from ..billing.quotas import FreeLeft
from ..values.structs import Struct
from .facilitator.verdicts import Verdict

ALREADY_USED = "payment_already_used"  # the challenge whose receipt names the first payment


class Receipt(Struct):
    payment_id: str | None = None
    settlement: dict[str, object] | None = None  # the protocol's `SettleResponse`, as JSON
    pass_token: str | None = None
    version: int = 2  # of the payment
    free_left: FreeLeft | None = None


def describe_settlement(
    verdict: Verdict, network: str, payer: str, units: int
) -> dict[str, object]:
    """A facilitator may leave out fields that clients need, so only its additions are passed on."""
    settlement: dict[str, object] = {
        "success": verdict.accepted,
        "payer": payer,
        "transaction": verdict.transaction,
        "network": network,
    }
    if verdict.accepted:
        settlement["amount"] = str(units)
    else:
        settlement["errorReason"] = settlement["errorMessage"] = verdict.reason
    for name in ("extensions", "extra"):
        if isinstance(verdict.fields.get(name), dict):
            settlement[name] = verdict.fields[name]
    return settlement
