"""How a scheme is offered in a 402. What becomes of a payment under it is in `checkout/schemes/`."""

from typing import NamedTuple, Protocol

from ..facilitator.supported import Supported
from ..networks import Payee
from ..requirements import PaymentOption


class Scheme(Protocol):
    def option(
        self, supported: Supported, payee: Payee, timeout: int, upfront: bool
    ) -> PaymentOption | None:
        """None if it is not offered for this payee. Raises `ConfigError` if it must be, and cannot."""


class TransferScheme(NamedTuple):
    """Each payment is a transfer of its own."""

    name: str

    def option(
        self, supported: Supported, payee: Payee, timeout: int, upfront: bool
    ) -> PaymentOption:
        wire = supported.requirements(payee, self.name, timeout, upfront)
        return PaymentOption(wire, payee.asset.decimals, supported.signers_on(payee.asset.network))


_EXACT, _UPTO = TransferScheme("exact"), TransferScheme("upto")


def scheme_for(metered: bool) -> TransferScheme:
    """The one under which every such price is offered."""
    return _UPTO if metered else _EXACT
