"""Prices by a quantity that the request states."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Any, TypeAlias

from ...documents.keys import read_keys
from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import money_in_doubt, rate_in_doubt
from ...values.money import (
    EXACT,
    ONE,
    ZERO,
    Money,
    ShareLike,
    format_money,
    parse_fraction,
    parse_whole,
    plain,
    to_number,
)
from ...values.tariff import Tariff, TariffKind
from ..base import Bounds, Price, parse_bounds, plain_offer
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..fixed import Fixed
from ..offer import Offer, distinct_rooms
from ..quantities import Count, DefaultLike, Quantity, QuantityLike, quantity_in
from ..spelling import PriceLike, price_at, spelled_by_arguments

TiersLike: TypeAlias = Annotated[
    Iterable[tuple[int | Decimal | None, PriceLike] | Mapping[str, Any]], "Tiers"
]
SMALLEST_PRICE = Decimal("0.000001")


def probe_offer(least: Decimal) -> Offer:
    least = least or SMALLEST_PRICE
    step = f"the least price, {format_money(least)}, for a request that only asks"
    return Offer(least, (step,), probe=True)


_working = lru_cache(maxsize=1024)(Tariff.working)  # most requests ask for the same few quantities


def quantity_offer(tariff: Tariff, quantity: Decimal | None, stated: str) -> Offer:
    """`stated` says what the quantity is. The tariff's bands are a tuple."""
    if quantity is None:
        return probe_offer(tariff.cost(ZERO) or tariff.cost(ONE))
    step = f"{tariff.kind}: {stated}, so {_working(tariff, quantity)}"
    return Offer(tariff.cost(quantity), (step,), quantity=quantity, tariff=tariff)


class ByQuantity(Price):
    def __init__(
        self,
        kind: TariffKind,
        bands: Sequence[tuple[Decimal | None, Price]],
        quantity: Quantity | None,
        limits: Bounds | None = None,
        per: int = 1,
    ) -> None:
        self.kind, self.bands, self.limits = kind, bands, limits or Bounds()
        self.quantity, self.per = quantity, per

    def tariff(self, context: PriceContext) -> Flow[tuple[Tariff, Offer]]:
        """The tariff as of now, and an offer that holds the steps and engines behind its rates."""
        bands, behind = [], Offer(ZERO, ())
        for up_to, price in self.bands:
            offer = yield from plain_offer(price, context, self.kind)
            bands.append((up_to, offer.amount))
            if not isinstance(price, Fixed):
                behind = joined(behind, offer)._replace(rates_vary=True)
        return Tariff(self.kind, tuple(bands), *self.limits, self.per), behind

    def require_quantity(self) -> Quantity:
        """Only as the unit of a metered price may it go without."""
        if self.quantity is None:
            raise ConfigError(f'{self.kind} needs a quantity, such as quantity="body.pages"')
        return self.quantity

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        quantity, stated = yield from self.require_quantity().read(context)
        tariff, behind = yield from self.tariff(context)
        return joined(behind, quantity_offer(tariff, quantity, stated))

    def parts(self) -> list[Price]:
        return [price for _, price in self.bands]

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        if self.kind == "percentage":
            return self.limits
        rates = [(up_to, price.bounds(engines).least) for up_to, price in self.bands]
        # Of one unit, unless more units cost less, as the first few of a `volume` tier may.
        firsts = [ONE, *(up_to // 1 + 1 for up_to, _ in rates if up_to)]
        return Bounds(min(map(Tariff(self.kind, rates).cost, firsts)))

    def describe(self) -> str:
        what = self.quantity.describe() if self.quantity else "the quantity"
        if self.kind == "percentage":
            return f"{plain(self.bands[0][1].bounds().least.scaleb(2, EXACT))}% of {what}"
        rates = [
            price.describe() + ("" if up_to is None else f" up to {plain(up_to)}")
            for up_to, price in self.bands
        ]
        started = f" for each started {self.per:,}" if self.per > 1 else ""
        return f"{self.kind} on {what}: {', '.join(rates)}{started}"


def joined(earlier: Offer, offer: Offer) -> Offer:
    """`offer`, with the steps and engines of one that went into it."""
    engines = tuple(dict.fromkeys(earlier.engines + offer.engines))
    return offer._replace(
        steps=earlier.steps + offer.steps,
        engines=engines,
        rooms=distinct_rooms(earlier.rooms + offer.rooms) if earlier.rooms else offer.rooms,
        pay_to=offer.pay_to or earlier.pay_to,
        probe=offer.probe or earlier.probe,
        rates_vary=offer.rates_vary or earlier.rates_vary,
    )


def _parse_tiers(tiers: object) -> list[tuple[Decimal | None, Price]]:
    bands: list[tuple[Decimal | None, Price]] = []
    with under("tiers"):
        for index, tier in enumerate(tiers if isinstance(tiers, Iterable) else ()):
            with under(index):
                if isinstance(tier, Mapping):
                    fields = read_keys(tier, ("up_to", "price"), {"unit_price": "price"})
                    tier = fields.get("up_to"), fields.get("price")
                if not isinstance(tier, list | tuple) or len(tier) != 2:
                    raise ConfigError(
                        'a tier is a pair, such as (100, "$0.01") or {up_to: 100, price: "$0.01"}'
                    )
                up_to, below = to_number(tier[0]), bands[-1][0] if bands else ZERO
                if below is None or (tier[0] is not None and (up_to is None or up_to <= below)):
                    raise ConfigError(
                        "up_to must rise from tier to tier, and only the last one is left open"
                    )
                bands.append((up_to, price_at("price", tier[1])))
        if not bands or bands[-1][0] is not None:
            raise ConfigError(
                "the last tier prices all that is left; give it up_to: null (None in Python)"
            )
    return bands


@spelled_by_arguments
def per_unit(
    price: PriceLike,
    quantity: QuantityLike | None = None,
    *,
    default: DefaultLike | None = None,
    count: Count | None = None,
    per: int = 1,
) -> Price:
    """A price for each unit of a quantity.

    Args:
        price: What one unit costs.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
        default: The quantity of a request that gives none. Without it, that request gets a 400.
        count: `"characters"` or `"bytes"`, if the quantity is the size of a text or a list of texts.
        per: With 1000, the price is for each started thousand units.
    """
    with under("per"):
        size = parse_whole(per, "per", 1, 10**15)
    counted = quantity_in(quantity, default, count)
    return ByQuantity("per_unit", [(None, price_at("price", price))], counted, per=size)


@spelled_by_arguments
def volume(
    tiers: TiersLike,
    quantity: QuantityLike | None = None,
    *,
    default: DefaultLike | None = None,
    count: Count | None = None,
) -> Price:
    """The one tier that a quantity falls in prices all its units.

    Args:
        tiers: Pairs of `(up_to, price of a unit)`, rising. A tier includes its `up_to`, and the
            last one's is `None`.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
        default: The quantity of a request that gives none. Without it, that request gets a 400.
        count: `"characters"` or `"bytes"`, if the quantity is the size of a text or a list of texts.
    """
    return ByQuantity("volume", _parse_tiers(tiers), quantity_in(quantity, default, count))


@spelled_by_arguments
def graduated(
    tiers: TiersLike,
    quantity: QuantityLike | None = None,
    *,
    default: DefaultLike | None = None,
    count: Count | None = None,
) -> Price:
    """Each tier prices the units that fall in it.

    Args:
        tiers: Pairs of `(up_to, price of a unit)`, rising. A tier includes its `up_to`, and the
            last one's is `None`.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
        default: The quantity of a request that gives none. Without it, that request gets a 400.
        count: `"characters"` or `"bytes"`, if the quantity is the size of a text or a list of texts.
    """
    return ByQuantity("graduated", _parse_tiers(tiers), quantity_in(quantity, default, count))


@spelled_by_arguments
def percentage(
    rate: ShareLike,
    quantity: QuantityLike | None = None,
    *,
    min: Money = 0,
    max: Money | None = None,
    default: DefaultLike | None = None,
    count: Count | None = None,
) -> Price:
    """A share of a dollar value in the request.

    Args:
        rate: The share, as `0.029` or `"2.9%"`.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
        min: The least that is charged.
        max: The most that is charged.
        default: The quantity of a request that gives none. Without it, that request gets a 400.
        count: `"characters"` or `"bytes"`, if the quantity is the size of a text or a list of texts.
    """
    with under("rate"):
        fraction = parse_fraction(rate, "rate")
        if fraction > 1:
            is_bare = to_number(rate) is not None
            fix = f'write "{plain(fraction)}%" if that was meant' if is_bare else "lower it"
            raise ConfigError(f"a rate of {str(rate).strip()} is over 100%; {fix}")
    counted = quantity_in(quantity, default, count)
    share = ByQuantity("percentage", [(None, Fixed(fraction))], counted, parse_bounds(min, max))
    return share.doubting(
        rate_in_doubt(rate), money_in_doubt("min", min), money_in_doubt("max", max)
    )
