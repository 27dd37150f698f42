"""A ceiling that the buyer authorizes, under which the handler names the charge."""

from typing import TYPE_CHECKING

from ..errors import ConfigError, under
from ..flow import Flow
from ..values.money import Money, format_money, parse_fraction
from .base import Bounds, Price, PriceLike, parse_bounds, plain_offer, price_at
from .meter import Meter
from .offer import Offer
from .quantity import ByQuantity, joined

if TYPE_CHECKING:
    from ..checkout.inquiry import Inquiry


class Metered(Price):
    metered = True

    def __init__(self, most: Price, least: Price, unit: ByQuantity | None, markup: Money) -> None:
        self.most, self.least, self.unit = most, least, unit
        with under("markup"):
            self.markup = parse_fraction(markup, "markup")

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        ceiling = yield from plain_offer(self.most, inquiry, "the max of metered")
        floor = yield from plain_offer(self.least, inquiry, "the min of metered")
        offer, tariff = joined(floor._replace(steps=()), ceiling), None
        if self.unit:
            tariff, behind = yield from self.unit.tariff(inquiry)
            offer = joined(behind, offer)
        meter = Meter(inquiry.shop.clock(), min(floor.amount, ceiling.amount), unit=tariff, markup=self.markup)
        step = f"metered, from {format_money(meter.least)} to {format_money(ceiling.amount)}"
        return offer._replace(steps=(*offer.steps, step), meter=meter, tariff=None)

    def parts(self) -> list[Price]:
        return [self.most, self.least, *(self.unit.parts() if self.unit else ())]

    def bounds(self) -> Bounds:
        return Bounds(self.least.bounds().least, self.most.bounds().most)

    def describe(self) -> str:
        return f"metered, from {self.least.describe()} to {self.most.describe()}"


def metered(max: PriceLike, min: PriceLike = 0, *, unit: PriceLike | None = None, markup: Money = 0) -> Price:
    """The buyer authorizes `max`, and pays what the handler passes to `payment.charge(...)`, at least `min`.

    `unit` prices a charge by quantity; `markup` is added to the cost of a charge by `Usage`.
    """
    most, least = price_at("max", max), price_at("min", min)
    parse_bounds(least.bounds().least, most.bounds().most)
    tariff = None if unit is None else price_at("unit", unit)
    if tariff is not None and not isinstance(tariff, ByQuantity):
        tariff = ByQuantity("per_unit", [(None, tariff)], None)
    with under("unit"):
        if tariff and tariff.quantity:
            raise ConfigError("the handler gives a metered price its quantity; remove quantity from unit")
    return Metered(most, least, tariff, markup)
