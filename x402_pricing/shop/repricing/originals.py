"""A route as its settings or its code have it, in a form that another process can be told."""

import json
from hashlib import sha256
from typing import Any, NamedTuple

from ...checkout.route import Route
from ...config.live_price import written_price
from ...config.routes import RouteSpec
from ...config.schema import RouteSection
from ...prices.base import Price
from ...prices.demand.capacity import Capacity
from ...prices.fixed import Fixed
from ...prices.kinds.access_pass import AccessPass
from ...prices.kinds.free_tier import FreeTier
from ...prices.kinds.function import Function
from ...prices.kinds.managed import Managed
from ...prices.kinds.metered import Metered
from ...prices.kinds.surge import Surge
from ...prices.kinds.tab import Tab
from ...prices.kinds.tokens import Tokens
from ...prices.passes_on_sale import wallet_places
from ...protocol.networks import Payee

# What a price learns of a request's cost: from `charge(quantity=)`, any `charge`, or a model's answer.
UNITS, CHARGES, TOKENS = "units", "charges", "tokens"
_TERMS = {
    AccessPass: "pass",
    Tab: "tab",
    FreeTier: "free tier",
    Managed: "price object",
    Capacity: "capacity",
}


class Original(NamedTuple):
    name: str
    wallets: str  # a mark of its payees
    price: object  # as data
    words: str
    is_in_code: bool
    is_free: bool
    rule_wallets: str  # a mark of which requests its rules pay to which wallet
    usage: list[str]
    has_function: bool
    terms: list[str]  # what it has beside amounts, as `_TERMS` names it
    keys: dict[str, Any]  # of the route, as far as a price is checked against them

    @property
    def id(self) -> str:
        """Of its live price, which is thus neither another app's nor left from another deploy."""
        return "route_" + mark_of([self.name, self.wallets, self.price])


def original_of(route: Route, spec: RouteSpec, is_in_code: bool) -> Original:
    default = route.services.default_price
    price = spec.price or default
    return Original(
        name=route.name,
        wallets=mark_of_payees(route.definition.payees),
        price=written_price(spec, default),
        words=route.definition.price.describe(),
        is_in_code=is_in_code,
        is_free=is_free(price),
        rule_wallets=mark_of(wallet_places(price, default)),
        usage=usage_in(price),
        has_function=any(isinstance(part, Function) for part in price.walk()),
        terms=terms_in(price),
        keys=_keys_of(route, spec),
    )


def _keys_of(route: Route, spec: RouteSpec) -> dict[str, Any]:
    accepts = [
        {"network": network, "asset": asset, "decimals": decimals, "extra": extra, "pay_to": wallet}
        for (network, asset, decimals, extra), wallet in route.definition.payees
    ]
    return {"accepts": accepts, "settle": spec.options.settle}


def spec_of(announced: Original) -> RouteSpec:
    return RouteSpec(None, RouteSection.read(announced.keys), None)


def is_free(price: Price) -> bool:
    return isinstance(price, Fixed) and not price.offer.amount


def usage_in(price: Price) -> list[str]:
    usage = set()
    for part in price.walk():
        if isinstance(part, Metered):
            usage.add(UNITS if part.unit else CHARGES)
        elif isinstance(part, Tokens):
            usage.add(TOKENS)
    return sorted(usage)


def terms_in(price: Price) -> list[str]:
    kinds = {type(part.tuning if isinstance(part, Surge) else part) for part in price.walk()}
    return [name for kind, name in _TERMS.items() if kind in kinds]


def mark_of_payees(payees: list[Payee]) -> str:
    return mark_of(sorted({(asset.network, wallet) for asset, wallet in payees}))


def mark_of(data: object) -> str:
    return sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]
