"""A price whose payee is chosen by a seller's function."""

from decimal import Decimal

from ...flow import Flow
from ...values.addresses import parse_address
from ...web.price_request import RequestFunction
from ..base import Price
from ..context import PriceContext
from ..offer import Offer


class PaidTo(Price):
    def __init__(self, price: Price, function: RequestFunction) -> None:
        self.price, self._function = price, function

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        offer = yield from self.price.resolve(context)
        if offer.pay_to or not (offer.amount or offer.tab):  # a rule's own wallet comes first
            return offer
        answer = yield from context.once(self, self._function.call(context.reader))
        steps = (*offer.steps, f"paid to the wallet that {self._function.name} names")
        return offer._replace(pay_to=parse_address(answer), steps=steps)

    def parts(self) -> list[Price]:
        return [self.price]

    def amount_at(self, now: float) -> Decimal | None:
        return self.price.amount_at(now)

    def describe(self) -> str:
        return f"{self.price.describe()}; paid to the wallet that {self._function.name} names"
