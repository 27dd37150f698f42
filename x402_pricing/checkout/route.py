"""A route that is on sale: its price, bound to engines, wallets and the facilitator."""

from collections.abc import Iterator
from hashlib import sha256
from typing import Any, NamedTuple

from ..errors import excerpt, log
from ..flow import Flow
from ..prices.base import Price
from ..prices.binding import bind_price
from ..prices.context import PriceContext
from ..prices.fixed import Fixed
from ..prices.listings import list_passes
from ..prices.offer import Offer
from ..protocol.bazaar import BAZAAR, Declaration
from ..protocol.descriptions import MAX_DESCRIPTION, Resource, shortened
from ..protocol.extensions import HONOURED
from ..protocol.networks import Payee
from ..protocol.requirements import Accepts
from ..protocol.route_accepts import RouteAccepts
from ..protocol.shapes import Described
from ..protocol.version_1 import Version1
from ..values.money import format_money
from ..web.reader import RequestReader
from ..web.request import Request
from .services import Services


class RouteDefinition(NamedTuple):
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
    upstream_path: str | None
    takes_version_1: bool


class Route:
    def __init__(
        self, definition: RouteDefinition, services: Services, tab_route: "Route | None"
    ) -> None:
        """`tab_route` is the route through which balances are paid; for that route itself, None."""
        self.definition = definition
        self.services = services
        self.name = f"{definition.method} {definition.path}"
        self.price = definition.price
        self.collects_tabs = tab_route is None
        self.quotes_given = 0
        # Seconds before its expiry by which an authorization is settled.
        self.margin = min(10.0, definition.timeout / 2)
        # Quotes carry this across an upgrade, so `Payee` and `Asset` must go on printing as they do.
        paid_how = repr((self.name, definition.payees, definition.upfront))
        self.fingerprint = sha256(paid_how.encode()).hexdigest()[:16]

        given = definition.bazaar or definition.extensions.get(BAZAAR)
        self.bazaar = Declaration(given, definition.method, definition.template) if given else None
        engines = services.price_inputs.engines
        self.passes = list_passes(self.price, self.name, services.default_price)
        services.passes_on_sale.add(self.passes)
        self.inputs = bind_price(
            self.price,
            self.name,
            engines,
            self.passes,
            definition.provider_key,
            definition.upstream_path,
            self.bazaar.example_for if self.bazaar else lambda method: {},
        )
        self.metered = any(part.metered for part in self.price.walk())
        self.fixed = self.lift(self.price.offer) if type(self.price) is Fixed else None
        self.free = self.fixed is not None and not self.fixed.amount

        for warning in _unmet_promises(definition):
            log.warning("%s: %s", self.name, warning)
        self.price.warn_of_doubts(self.name)
        self.accepts: RouteAccepts = RouteAccepts(
            services.facilitator,
            self.name,
            definition.payees,
            definition.timeout,
            definition.upfront,
            definition.resource,
            definition.extensions,
            self.bazaar,
        )
        self.version_1 = (
            Version1(definition.payees, definition.timeout) if definition.takes_version_1 else None
        )
        self._accepts_for_bills = tab_route.accepts if tab_route else self.accepts

    @property
    def may_have_passes(self) -> bool:
        """Whether one that was sold may open it, even where today's price is not a pass."""
        return self.name in self.services.routes_with_passes

    def context_for(self, request: Request) -> PriceContext:
        request.max_body = self.services.max_body
        return PriceContext(RequestReader(request), self.inputs, self.services.price_inputs)

    def known_accepts(self, offer: Offer) -> Accepts | None:
        """`accepts_for` without the cost of a flow, which shows in a 402. None until they are built."""
        accepts = self._accepts_for_bills if offer.bill else self.accepts
        return accepts.known(offer.meter is not None, offer.pay_to)

    def accepts_for(self, offer: Offer) -> Flow[Accepts]:
        accepts = self._accepts_for_bills if offer.bill else self.accepts
        return accepts.get(offer.meter is not None, offer.pay_to)

    def lift(self, offer: Offer) -> Offer:
        """Up to `min_charge`, unless it is free."""
        least = self.services.min_charge
        if not 0 < offer.amount < least:
            return offer
        step = f"lifted to the min_charge of {format_money(least)}"
        return offer._replace(amount=least, steps=(*offer.steps, step))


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
