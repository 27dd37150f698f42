"""A route that is on sale: its price, bound to engines, wallets and the facilitator."""

from collections.abc import Iterator
from hashlib import sha256
from typing import Any

from ..errors import excerpt, log
from ..flow import Flow
from ..prices.base import Price
from ..prices.binding import BoundPrice, bind_price
from ..prices.context import RouteInputs
from ..prices.offer import Offer
from ..prices.outgoing.targets import Target
from ..protocol.bazaar.declaration import BAZAAR, Declaration
from ..protocol.descriptions import MAX_DESCRIPTION, Resource, shortened
from ..protocol.extensions import HONOURED
from ..protocol.networks import Payee
from ..protocol.requirements import Accepts
from ..protocol.schemes.route_accepts import RouteAccepts
from ..protocol.sign_in import SignIn
from ..protocol.version_1 import Version1
from ..values.structs import Struct
from ..values.tills import Till
from ..web.price_request import RequestFunction
from ..web.route_schemas import Described
from ..web.tool_request import TOOL
from .services import Services


class RouteDefinition(Struct):
    """What the settings come to for one route."""

    method: str
    path: str
    template: str  # the path as OpenAPI writes it
    price: Price
    payees: list[Payee]
    timeout: int
    upfront: bool
    resource: Resource
    extensions: dict[str, Any]
    bazaar: Described | None
    provider_key: str | None
    target: Target | None
    takes_version_1: bool
    is_quoted: bool
    charge_if: RequestFunction | None
    origin: str | None  # at which wallets sign in, if they can
    needs_a_wallet: bool


class Route:
    bound: BoundPrice
    # The prices that it had, newest first, each with the time until which its quotes hold.
    former: tuple[tuple[BoundPrice, float], ...] = ()

    def __init__(
        self, definition: RouteDefinition, services: Services, tab_route: "Route | None"
    ) -> None:
        """`tab_route` is the route through which balances are paid; for that route itself, None."""
        self.definition = definition
        self.services = services
        self.name = f"{definition.method} {definition.path}"
        self.collects_tabs = tab_route is None
        # Seconds before its expiry by which an authorization is settled.
        self.margin = min(10.0, definition.timeout / 2)
        # Quotes carry this across an upgrade, so `Payee` and `Asset` must go on printing as they do.
        paid_how = repr((self.name, definition.payees, definition.upfront))
        self.fingerprint = sha256(paid_how.encode()).hexdigest()[:16]

        given = definition.bazaar or definition.extensions.get(BAZAAR)
        self.bazaar = Declaration(given, definition.method, definition.template) if given else None
        self._till = services.payees.till_of(definition.payees)
        self.set_price(definition.price)

        for warning in _unmet_promises(definition):
            log.warning("%s: %s", self.name, warning)
        definition.price.warn_of_doubts(self.name)
        # The SDK's MCP client keeps receipts from its scheme, so a channel's total could not advance.
        self.channels = None if definition.method == TOOL else services.channels
        self.accepts: RouteAccepts = RouteAccepts(
            services.facilitator,
            self.name,
            definition.payees,
            definition.timeout,
            definition.upfront,
            definition.resource,
            definition.extensions,
            self.bazaar,
            [self.channels] if self.channels else [],
        )
        self.version_1 = (
            Version1(definition.payees, definition.timeout) if definition.takes_version_1 else None
        )
        self.sign_in = None
        if definition.origin and tab_route:
            networks = [payee.asset.network for payee in definition.payees]
            self.sign_in = SignIn(definition.origin, networks, services.seals, services.clock)
        self._for_bills = tab_route.accepts if tab_route else self.accepts

    def set_price(self, price: Price, quotes_hold_until: float | None = None) -> None:
        """For the requests that arrive from now on."""
        bound = self.bind(price)
        if quotes_hold_until is not None and not self.bound.costs_nothing:
            self.former = ((self.bound, quotes_hold_until), *self._still_quoted())
        if "bound" in vars(self) and (self.bound.passes or self.bound.has_function):
            # Another worker may have sold one, of which this one has yet to learn.
            self.services.routes_with_passes.add(self.name)
        self.services.passes_on_sale.put(self, bound.passes, self.owners_under(bound))
        if bound.has_function:
            self.services.routes_with_functions.add(self.name)
        self.bound = bound

    def former_prices(self) -> list[BoundPrice]:
        return [price for price, _ in self._still_quoted()]

    def _still_quoted(self) -> list[tuple[BoundPrice, float]]:
        now = self.services.clock()
        return [(price, until) for price, until in self.former if now <= until]

    def bind(self, price: Price, is_per_request: bool = False) -> BoundPrice:
        services, definition = self.services, self.definition
        example = self.bazaar.example_for if self.bazaar else lambda method: {}
        inputs = RouteInputs(self.name, definition.provider_key, definition.target, example)
        shared, default = services.price_inputs, services.default_price
        bound = bind_price(price, inputs, shared, default, services.min_charge, is_per_request)
        return bound._replace(free=False) if definition.needs_a_wallet else bound

    def conditions(self) -> list[str]:
        """In words, what its other keys do to its price."""
        definition, charge_if = self.definition, self.definition.charge_if
        words = [f"charged only if {charge_if.name} holds for the response"] if charge_if else []
        if definition.needs_a_wallet:
            words.append("only for a proven wallet")
        return words if definition.is_quoted else [*words, "with no quote"]

    def describe(self) -> str:
        return "; ".join([self.bound.describe(), *self.conditions()])

    @property
    def free(self) -> bool:
        """For lists and checks. A request goes by the price that it took."""
        return self.bound.free

    @property
    def may_be_due_up_front(self) -> bool:
        flows = [payee.asset.extra.get("paymentFlow") for payee in self.definition.payees]
        return self.definition.upfront or "upfront" in flows

    def needs_the_schema(self, price: BoundPrice) -> bool:
        """To price a request, or to tell that it is not worth settling first."""
        return not price.fixed or self.may_be_due_up_front

    @property
    def may_have_passes(self) -> bool:
        """Whether one that was sold may open it, even where today's price is not a pass."""
        return self.name in self.services.routes_with_passes

    def till_for(self, pay_to: str | None) -> Till:
        return (
            self.services.payees.till_of(self.definition.payees, pay_to) if pay_to else self._till
        )

    def owners_under(self, price: BoundPrice) -> set[str]:
        return {self.till_for(pay_to).owner for pay_to in (None, *price.rule_wallets)}

    def ways_to_pay(self, offer: Offer) -> RouteAccepts:
        if offer.bill and offer.bill.till:
            return self._for_bills.paying(self.services.payees.payees_of(offer.bill.till))
        return self._for_bills if offer.bill else self.accepts

    def known_accepts(self, offer: Offer) -> Accepts | None:
        """`accepts_for` without the cost of a flow, which shows in a 402. None until they are built."""
        return self.ways_to_pay(offer).known(offer.meter is not None, offer.pay_to)

    def accepts_for(self, offer: Offer) -> Flow[Accepts]:
        return self.ways_to_pay(offer).get(offer.meter is not None, offer.pay_to)


def _unmet_promises(definition: RouteDefinition) -> Iterator[str]:
    description = definition.resource.description
    if description and shortened(description) != description:
        yield f"its description is cut to {MAX_DESCRIPTION} characters for payments, which is all that CDP takes"
    for name in definition.extensions:
        if name not in HONOURED:
            yield (
                f"it declares the extension {excerpt(name)}, and nothing here acts on it; "
                "remove it, unless your handler or your facilitator does"
            )
