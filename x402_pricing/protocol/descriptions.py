"""A route's description comes back in every payment, and CDP refuses a payment with a long one."""

from x402.schemas import PaymentPayload

MAX_DESCRIPTION = 500


def shortened(description: str) -> str:
    """Counted in UTF-16, which is the strictest way to count characters."""
    units = description.encode("utf-16-le", "replace")
    if len(units) <= 2 * MAX_DESCRIPTION:
        return description
    return units[: 2 * (MAX_DESCRIPTION - 3)].decode("utf-16-le", "ignore") + "..."


def with_short_description(payload: PaymentPayload) -> PaymentPayload:
    """A buyer may have it from elsewhere than our 402. No signature covers it."""
    resource = payload.resource
    if resource is None or len(resource.description or "") <= MAX_DESCRIPTION // 2:
        return payload
    resource = resource.model_copy(update={"description": shortened(resource.description or "")})
    return payload.model_copy(update={"resource": resource})
