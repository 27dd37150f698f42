"""All that a route derives from its price, as one value."""

from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

from ..rates.cards.catalogue import providers
from ..values.money import format_money
from ..values.structs import Struct
from .base import Bounds, Price
from .context import RouteInputs, SharedInputs
from .fixed import Fixed
from .kinds.free_tier import FreeTier
from .kinds.function import Function
from .kinds.match import Match
from .kinds.paid_to import PaidTo
from .kinds.surge import Surge
from .kinds.tokens import Tokens
from .offer import Offer
from .passes_on_sale import Listing, Place, Reached, list_passes, walk_places


class BoundPrice(Struct):
    """A request takes its route's once, so that it sees one price even if that is replaced meanwhile."""

    price: Price
    inputs: RouteInputs
    passes: Sequence[Listing]
    rule_wallets: frozenset[str]  # that its rules name
    min_charge: Decimal
    fixed: Offer | None  # what every request is offered, if that is the same
    free: bool
    metered: bool
    has_function: bool
    is_per_request: bool  # the app has made it for this request, from what only it knows
    wallets_vary: bool  # a request may be paid to a wallet that the route does not name

    @property
    def costs_nothing(self) -> bool:
        """Even so, it is not `free` if its route needs a proven wallet."""
        return self.fixed is not None and not self.fixed.amount

    def lift(self, offer: Offer) -> Offer:
        return _lifted(offer, self.min_charge) if self.min_charge else offer

    def bounds(self) -> Bounds:
        return self.price.bounds(self.inputs.engines)

    def describe(self) -> str:
        """With the curve of each engine that it shares."""
        text = self.price.describe()
        for part in self.inputs.engines:
            if isinstance(part, Surge):
                text = text.replace(part.describe(), part.describe(self.inputs.engines))
        return text


def bind_price(
    price: Price,
    route: RouteInputs,
    shared: SharedInputs,
    default: Price,
    min_charge: Decimal,
    is_per_request: bool,
) -> BoundPrice:
    """Gives its parts their engines, and names that every worker arrives at and that outlast a restart."""
    parts = _parts_of(price, route.name, default)
    if any(isinstance(part, Tokens) for part in parts):
        providers()  # takes a moment, which is better spent now than in a request
    # Of a price for one request, these are named by what they cost, as those of a function are.
    passes = [] if is_per_request else list_passes(price, route.name, default)
    inputs = route._replace(
        engines={
            part: part.engine_in(
                shared.engines, part.name_in_a_request(name) if is_per_request else name
            )
            for part, name in _surges_among(parts, route.name).items()
        },
        passes={listing.price: (listing.name, listing.rule) for listing in passes},
        free_tiers=_free_tier_names(parts, route.name),
    )
    rules = [rule for part in parts if isinstance(part, Match) for rule in part.rules]
    fixed = _lifted(price.offer, min_charge) if type(price) is Fixed else None
    return BoundPrice(
        price=price,
        inputs=inputs,
        passes=passes,
        rule_wallets=frozenset(rule.pay_to for rule in rules if rule.pay_to),
        min_charge=min_charge,
        fixed=fixed,
        free=fixed is not None and not fixed.amount,
        metered=any(part.metered for part in price.walk()),
        has_function=any(isinstance(part, Function) for part in parts),
        is_per_request=is_per_request,
        wallets_vary=is_per_request or isinstance(price, PaidTo),
    )


def surges_in(price: Price, route_name: str, default: Price) -> dict[Surge, str]:
    """Each with the name of its engine, should it give none."""
    return _surges_among(_parts_of(price, route_name, default), route_name)


def _parts_of(price: Price, route_name: str, default: Price) -> list[Price]:
    reached = walk_places(Reached(price, Place(route_name)), default)
    return list(dict.fromkeys([*price.walk(), *(each.price for each in reached)]))


def _surges_among(parts: Sequence[Price], route_name: str) -> dict[Surge, str]:
    surges = (part for part in parts if isinstance(part, Surge))
    return {part: _numbered(route_name, number) for number, part in enumerate(surges, 1)}


def _free_tier_names(parts: Sequence[Price], route_name: str) -> dict[object, str]:
    names: dict[object, str] = {}
    seen: Counter[str] = Counter()
    for part in parts:
        if isinstance(part, FreeTier) and not part.name:
            name = f"{route_name} {part.period}"
            seen[name] += 1
            names[part] = _numbered(name, seen[name])
    return names


def _numbered(name: str, number: int) -> str:
    return f"{name} #{number}" if number > 1 else name


def _lifted(offer: Offer, least: Decimal) -> Offer:
    """Up to `min_charge`, unless it is free."""
    if not 0 < offer.amount < least:
        return offer
    return offer.costing(least, f"lifted to the min_charge of {format_money(least)}")
