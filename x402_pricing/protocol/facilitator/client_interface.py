"""What a facilitator's client object must have. It is apart because the SDK is slow to load."""

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from x402.schemas import PaymentPayload, PaymentRequirements


class FacilitatorClient(Protocol):
    """The SDK's interface, sync or async."""

    def get_supported(self) -> Any: ...

    def verify(self, payload: "PaymentPayload", requirements: "PaymentRequirements", /) -> Any: ...

    def settle(self, payload: "PaymentPayload", requirements: "PaymentRequirements", /) -> Any: ...
