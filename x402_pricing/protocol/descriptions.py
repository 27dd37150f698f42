"""What a 402 says of its resource. It comes back in every payment, and so must fit others' limits."""

from typing import NamedTuple

from x402.schemas import PaymentPayload

MAX_DESCRIPTION = 500  # CDP refuses a payment with a longer one
# Bytes of a 402's header. nginx has 4,096 for all of a response's headers, unless it is told otherwise.
HEADER_BUDGET = 3500
MAX_CHALLENGE = HEADER_BUDGET // 4 * 3  # before base64
MAX_URL = 1000  # a longer one is named without its query
# Bazaar's limits.
MAX_LABEL = 32
MAX_TAGS = 5
MAX_ICON_URL = 2048


class Resource(NamedTuple):
    url: str | None  # in place of the request's own
    description: str | None
    mime_type: str | None
    service_name: str | None
    tags: list[str]
    icon_url: str | None

    def beside_url(self) -> dict[str, object]:
        """As the protocol names them."""
        fields = {
            "description": self.description and shortened(self.description),
            "mimeType": self.mime_type,
            "serviceName": self.service_name,
            "tags": self.tags,
            "iconUrl": self.icon_url,
        }
        return {name: value for name, value in fields.items() if value}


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
