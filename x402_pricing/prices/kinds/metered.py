"""A ceiling that the buyer authorizes, under which the handler names the charge."""

from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import markup_in_doubt
from ...values.money import ShareLike, format_money, parse_fraction
from ..base import Bounds, Price, parse_bounds, plain_offer
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..meter import Meter
from ..offer import Offer
from ..spelling import PriceLike, price_at, spelled_by_arguments
from .quantity import ByQuantity, joined


class Metered(Price):
    metered = True

    def __init__(
        self, most: Price, least: Price, unit: ByQuantity | None, markup: ShareLike
    ) -> None:
        self.most, self.least, self.unit = most, least, unit
        with under("markup"):
            self.markup = parse_fraction(markup, "markup")

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        ceiling = yield from plain_offer(self.most, context, "the max of metered")
        floor = yield from plain_offer(self.least, context, "the min of metered")
        offer, tariff = joined(floor._replace(steps=()), ceiling), None
        if self.unit:
            tariff, behind = yield from self.unit.tariff(context)
            offer = joined(behind, offer)
        meter = Meter(
            context.now(), min(floor.amount, ceiling.amount), unit=tariff, markup=self.markup
        )
        step = f"metered, from {format_money(meter.least)} to {format_money(ceiling.amount)}"
        return offer._replace(steps=(*offer.steps, step), meter=meter, tariff=None)

    def parts(self) -> list[Price]:
        return [self.most, self.least, *(self.unit.parts() if self.unit else ())]

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        ceiling = self.most.bounds(engines)
        return Bounds(min(self.least.bounds(engines).least, ceiling.least), ceiling.most)

    def describe(self) -> str:
        return f"metered, from {self.least.describe()} to {self.most.describe()}"


@spelled_by_arguments
def metered(
    max: PriceLike, min: PriceLike = 0, *, unit: PriceLike | None = None, markup: ShareLike = 0
) -> Price:
    """The buyer authorizes a ceiling, and pays what the handler passes to `Payment.charge`.

    Args:
        max: The ceiling. It is what is charged if the handler names no charge.
        min: The least that is charged.
        unit: The price of a charge by quantity: an amount, or `per_unit`, `volume`, `graduated` or
            `percentage` without its `quantity`.
        markup: The share that is added to a charge by `Usage`, as `0.2` or `"20%"`.
    """
    most, least = price_at("max", max), price_at("min", min)
    parse_bounds(least.bounds().least, most.bounds().most)
    tariff = None if unit is None else price_at("unit", unit)
    if tariff is not None and not isinstance(tariff, ByQuantity):
        tariff = ByQuantity("per_unit", [(None, tariff)], None)
    with under("unit"):
        if tariff and tariff.quantity:
            raise ConfigError(
                "the handler gives a metered price its quantity; remove quantity from unit"
            )
    return Metered(most, least, tariff, markup).doubting(markup_in_doubt(markup))
