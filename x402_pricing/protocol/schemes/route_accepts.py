"""One route's payment requirements, built with the facilitator when they are first needed."""

import copy
from collections.abc import Iterator, Sequence

from ...errors import ConfigError, log
from ...flow import Flow
from ...values.json_codec import encode_bytes
from ..bazaar.declaration import BAZAAR, Declaration
from ..descriptions import MAX_CHALLENGE, Resource
from ..extensions import gas_sponsoring
from ..facilitator.calls import Facilitator
from ..networks import Payee, check_wallet, fits, is_evm
from ..requirements import Accepts
from .offering import Scheme, scheme_for

_MAX_KEPT = 256  # a price function may name a different wallet every time
# Bytes that a 402 usually spends on its envelope with the URL, and on each option with its quote.
_USUAL_ENVELOPE, _USUAL_OPTION = 200, 450


class RouteAccepts:
    def __init__(
        self,
        facilitator: Facilitator,
        route_name: str,
        payees: Sequence[Payee],
        timeout: int,
        upfront: bool,
        resource: Resource,
        extensions: dict[str, object],
        bazaar: Declaration | None,
        preferred: Sequence[Scheme],
    ) -> None:
        """`preferred` are offered before the usual scheme, since a client takes the first that it knows."""
        self._preferred = preferred
        self._facilitator = facilitator
        self._route_name = route_name
        self._payees = payees
        self._timeout = timeout
        self._upfront = upfront
        self._resource = resource
        self._extensions = {name: given for name, given in extensions.items() if name != BAZAAR}
        self.bazaar = bazaar
        self._warned: set[str] = set()
        self._built: dict[tuple[bool, str | None], Accepts] = {}
        self._by_payees: dict[object, RouteAccepts] = {}

    def paying(self, payees: Sequence[Payee]) -> "RouteAccepts":
        """The same but for its payees, as for the bill of a tab that has its own."""
        key = tuple((asset.network, asset.address, address) for asset, address in payees)
        other = self._by_payees.get(key)
        if other is None:
            other = copy.copy(self)
            other._payees, other._built = payees, {}
            if len(self._by_payees) < _MAX_KEPT:
                self._by_payees[key] = other
        return other

    def known(self, metered: bool, pay_to: str | None) -> Accepts | None:
        return self._built.get((metered, pay_to))

    def get(self, metered: bool, pay_to: str | None) -> Flow[Accepts]:
        accepts = self.known(metered, pay_to)
        if accepts:
            return accepts
        scheme = scheme_for(metered).name
        kinds = {(scheme, payee.asset.network) for payee in self.payees_for(metered, pay_to)}
        yield from self._facilitator.reach(kinds)
        return self.build(metered, pay_to)

    def build(self, metered: bool, pay_to: str | None) -> Accepts:
        """The facilitator must have said what it supports."""
        supported, options = self._facilitator.supported, []
        upfront = self._upfront and not metered
        for scheme in (*self._preferred, scheme_for(metered)):
            for payee in self.payees_for(metered, pay_to):
                if option := scheme.option(supported, payee, self._timeout, upfront):
                    options.append(option)
        sponsoring = gas_sponsoring([option.extra for option in options], supported.extensions)
        accepts = Accepts(options, self._resource, sponsoring | self._extensions, self.bazaar)
        self.report()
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
            for payee in payees:  # a function may have named it
                check_wallet(pay_to, payee.asset)
        if not payees:
            raise ConfigError(
                f"{self._route_name} accepts no network on which this price can be paid; add one"
            )
        return payees

    def warnings(self) -> Iterator[str]:
        """What keeps directories from listing the route, or all of it."""
        if self.bazaar:
            constant = len(encode_bytes([self._resource.beside_url(), self._extensions]))
            options = len(self._payees) * (1 + len(self._preferred))
            taken = _USUAL_ENVELOPE + constant + _USUAL_OPTION * options
            for text in self.bazaar.warnings(MAX_CHALLENGE - taken):
                yield f"{self._route_name}: {text}"

    def report(self) -> None:
        for text in self.warnings():
            if text not in self._warned:
                self._warned.add(text)
                log.warning("%s", text)
