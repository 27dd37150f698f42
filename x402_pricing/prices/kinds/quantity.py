"""Prices by a quantity that the request states."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Annotated, Any, TypeAlias

from ...documents.keys import read_keys
from ...errors import ConfigError, RequestError, excerpt, under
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
    plain,
    to_number,
)
from ...values.tariff import Tariff, TariffKind
from ...web.price_request import PriceRequest, RequestFunction
from ...web.reader import RequestReader
from ..base import Bounds, Price, parse_bounds, plain_offer
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..fixed import Fixed
from ..offer import Offer
from ..sources import Source
from ..spelling import PriceLike, price_at, spelled_by_arguments

QuantityLike: TypeAlias = Annotated[str | Callable[[PriceRequest], object], "Quantity"]
TiersLike: TypeAlias = Annotated[
    Iterable[tuple[int | Decimal | None, PriceLike] | Mapping[str, Any]], "Tiers"
]
MAX_QUANTITY = Decimal(10) ** 15
SMALLEST_PRICE = Decimal("0.000001")


class Quantity:
    def __init__(self, given: object) -> None:
        with under("quantity"):
            self.origin = RequestFunction(given) if callable(given) else Source(given)
        self.name = str(self.origin) if isinstance(self.origin, Source) else "the quantity"

    def read(self, context: PriceContext) -> Flow[Decimal | None]:
        """The quantity, or None for a directory's probe that has none."""
        value = yield from context.once(self, self._find(context.reader))
        number = Decimal(len(value)) if isinstance(value, list | tuple) else to_number(value)
        # A probe is told by its query and its body, so a zero elsewhere is a buyer's own.
        is_elsewhere = isinstance(self.origin, Source) and self.origin.root in ("headers", "params")
        if number is None or (number == 0 and not is_elsewhere):
            is_probe = yield from context.is_probe()
            if is_probe:
                return None
        if number is None or not 0 <= number <= MAX_QUANTITY:
            found = "missing" if value is None else excerpt(value)
            raise RequestError(
                400, "bad_quantity", f"{self.name} is {found}; send a number from 0 to 1e15."
            )
        return number

    def _find(self, reader: RequestReader) -> Flow[object]:
        if isinstance(self.origin, Source):
            if self.origin.root == "body":
                yield from reader.fetch_body()
            return self.origin.read(reader).value.value
        try:
            return (yield from self.origin.call(reader))
        except (LookupError, TypeError, ValueError):
            # It did not find in the request what it looked for.
            return None


def counted_by(price: Price) -> list[Source]:
    """Where in a request it finds its quantity, if it names a place."""
    quantity = getattr(price, "quantity", None)
    return [quantity.origin] if quantity and isinstance(quantity.origin, Source) else []


def probe_offer(least: Decimal, engines: tuple[str, ...] = ()) -> Offer:
    least = least or SMALLEST_PRICE
    return Offer(
        least,
        (f"the least price, {format_money(least)}, for a request that only asks",),
        engines,
        probe=True,
    )


def quantity_offer(
    tariff: Tariff, quantity: Decimal | None, name: str, engines: tuple[str, ...] = ()
) -> Offer:
    if quantity is None:
        return probe_offer(tariff.cost(ZERO) or tariff.cost(ONE), engines)
    amount = tariff.cost(quantity)
    step = f"{tariff.kind}: {name} is {plain(quantity)}, which costs {format_money(amount)}"
    return Offer(amount, (step,), engines, quantity=quantity, tariff=tariff)


class ByQuantity(Price):
    def __init__(
        self,
        kind: TariffKind,
        bands: Sequence[tuple[Decimal | None, Price]],
        quantity: QuantityLike | None,
        limits: Bounds | None = None,
    ) -> None:
        self.kind, self.bands, self.limits = kind, bands, limits or Bounds()
        self.quantity = None if quantity is None else Quantity(quantity)

    def tariff(self, context: PriceContext) -> Flow[tuple[Tariff, Offer]]:
        """The tariff as of now, and an offer that holds the steps and engines behind its rates."""
        bands, behind = [], Offer(ZERO, ())
        for up_to, price in self.bands:
            offer = yield from plain_offer(price, context, self.kind)
            bands.append((up_to, offer.amount))
            if not isinstance(price, Fixed):
                behind = joined(behind, offer)._replace(rates_vary=True)
        return Tariff(self.kind, bands, *self.limits), behind

    def require_quantity(self) -> Quantity:
        """Only as the unit of a metered price may it go without."""
        if self.quantity is None:
            raise ConfigError(f'{self.kind} needs a quantity, such as quantity="body.pages"')
        return self.quantity

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        source = self.require_quantity()
        quantity = yield from source.read(context)
        tariff, behind = yield from self.tariff(context)
        return joined(behind, quantity_offer(tariff, quantity, source.name))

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
        what = self.quantity.name if self.quantity else "the quantity"
        if self.kind == "percentage":
            return f"{plain(self.bands[0][1].bounds().least.scaleb(2, EXACT))}% of {what}"
        rates = [
            price.describe() + ("" if up_to is None else f" up to {plain(up_to)}")
            for up_to, price in self.bands
        ]
        return f"{self.kind} on {what}: {', '.join(rates)}"


def joined(earlier: Offer, offer: Offer) -> Offer:
    """`offer`, with the steps and engines of one that went into it."""
    engines = tuple(dict.fromkeys(earlier.engines + offer.engines))
    return offer._replace(
        steps=earlier.steps + offer.steps,
        engines=engines,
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
def per_unit(price: PriceLike, quantity: QuantityLike | None = None) -> Price:
    """A price for each unit of a quantity.

    Args:
        price: What one unit costs.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
    """
    return ByQuantity("per_unit", [(None, price_at("price", price))], quantity)


@spelled_by_arguments
def volume(tiers: TiersLike, quantity: QuantityLike | None = None) -> Price:
    """The one tier that a quantity falls in prices all its units.

    Args:
        tiers: Pairs of `(up_to, price of a unit)`, rising. A tier includes its `up_to`, and the
            last one's is `None`.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
    """
    return ByQuantity("volume", _parse_tiers(tiers), quantity)


@spelled_by_arguments
def graduated(tiers: TiersLike, quantity: QuantityLike | None = None) -> Price:
    """Each tier prices the units that fall in it.

    Args:
        tiers: Pairs of `(up_to, price of a unit)`, rising. A tier includes its `up_to`, and the
            last one's is `None`.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
    """
    return ByQuantity("graduated", _parse_tiers(tiers), quantity)


@spelled_by_arguments
def percentage(
    rate: ShareLike,
    quantity: QuantityLike | None = None,
    *,
    min: Money = 0,
    max: Money | None = None,
) -> Price:
    """A share of a dollar value in the request.

    Args:
        rate: The share, as `0.029` or `"2.9%"`.
        quantity: Where the request states it, such as `"body.pages"` (a list counts its items),
            or a function of the `PriceRequest`. Leave it out for the `unit` of `metered`.
        min: The least that is charged.
        max: The most that is charged.
    """
    with under("rate"):
        fraction = parse_fraction(rate, "rate")
        if fraction > 1:
            is_bare = to_number(rate) is not None
            fix = f'write "{plain(fraction)}%" if that was meant' if is_bare else "lower it"
            raise ConfigError(f"a rate of {str(rate).strip()} is over 100%; {fix}")
    share = ByQuantity("percentage", [(None, Fixed(fraction))], quantity, parse_bounds(min, max))
    return share.doubting(
        rate_in_doubt(rate), money_in_doubt("min", min), money_in_doubt("max", max)
    )
