"""The same amount for every request."""

from decimal import Decimal

from ..flow import Flow
from ..values.money import format_money
from .base import Bounds, Price
from .context import NO_ENGINES, EngineMap, PriceContext
from .offer import Offer


class Fixed(Price):
    def __init__(self, amount: Decimal) -> None:
        self.offer = Offer(amount, (format_money(amount),))

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        yield from ()  # a flow with no steps
        return self.offer

    def describe(self) -> str:
        return self.offer.steps[0]

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return Bounds(self.offer.amount, self.offer.amount)

    def amount_at(self, now: float) -> Decimal:
        return self.offer.amount
