"""One route's payment requirements, built with the facilitator when they are first needed."""

from collections.abc import Mapping, Sequence

from ..errors import ConfigError
from ..flow import Flow
from .descriptions import Resource
from .extensions import Extensions, gas_sponsoring
from .facilitator import Facilitator
from .networks import Payee, fits, is_evm
from .requirements import Accepts, PaymentOption

_MAX_KEPT = 256  # a price function may name a different wallet every time


class RouteAccepts:
    def __init__(
        self,
        facilitator: Facilitator,
        route_name: str,
        payees: Sequence[Payee],
        timeout: int,
        upfront: bool,
        resource: Resource,
        extensions: Extensions,
    ) -> None:
        self._facilitator = facilitator
        self._route_name = route_name
        self._payees = payees
        self._timeout = timeout
        self._upfront = upfront
        self._resource = resource
        self._extensions = extensions
        self._built: dict[tuple[bool, str | None], Accepts] = {}

    def known(self, metered: bool, pay_to: str | None) -> Accepts | None:
        return self._built.get((metered, pay_to))

    def get(self, metered: bool, pay_to: str | None) -> Flow[Accepts]:
        accepts = self.known(metered, pay_to)
        if accepts:
            return accepts
        kinds = {
            (scheme_for(metered), payee.asset.network) for payee in self.payees_for(metered, pay_to)
        }
        yield from self._facilitator.reach(kinds)
        return self.build(metered, pay_to)

    def build(self, metered: bool, pay_to: str | None) -> Accepts:
        """The facilitator must have said what it supports."""
        supported, options = self._facilitator.supported, []
        upfront = self._upfront and not metered
        for payee in self.payees_for(metered, pay_to):
            wire = supported.requirements(payee, scheme_for(metered), self._timeout, upfront)
            signers = supported.signers_on(payee.asset.network)
            options.append(PaymentOption(wire, payee.asset.decimals, signers))
        sponsoring = gas_sponsoring([option.extra for option in options], supported.extensions)
        accepts = Accepts(options, self._resource, sponsoring | self._extensions.declare())
        if len(self._built) < _MAX_KEPT:
            self._built[metered, pay_to] = accepts
        return accepts

    def payees_for(self, metered: bool, pay_to: str | None) -> list[Payee]:
        payees = [payee for payee in self._payees if is_evm(payee.asset.network) or not metered]
        if pay_to:
            payees = [
                payee._replace(address=pay_to)
                for payee in payees
                if fits(pay_to, payee.asset.network)
            ]
        if not payees:
            raise ConfigError(
                f"{self._route_name} accepts no network on which this price can be paid; add one"
            )
        return payees

    @property
    def knows_input(self) -> bool:
        return self._extensions.input_schema is not None

    def describe_input(self, schema: Mapping[str, object]) -> None:
        self._extensions.input_schema = schema
        self._built.clear()


def scheme_for(metered: bool) -> str:
    return "upto" if metered else "exact"
