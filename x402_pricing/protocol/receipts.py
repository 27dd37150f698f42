"""What a buyer is handed back about a payment."""

from typing import NamedTuple

from x402.schemas import SettleResponse

_SETTLEMENT_FIELDS = [
    (name, field.alias or name)
    for name, field in SettleResponse.model_fields.items()
    if not field.exclude
]


class Receipt(NamedTuple):
    payment_id: str | None = None
    settlement: dict[str, object] | None = None  # the protocol's `SettleResponse`, as JSON
    pass_token: str | None = None


def describe_settlement(result: SettleResponse, **ours: str) -> dict[str, object]:
    """The facilitator's answer, with `ours` in place of the fields that we know better."""
    values = vars(result)
    return {
        alias: values[name] for name, alias in _SETTLEMENT_FIELDS if values[name] is not None
    } | ours
