"""What stands in for a price that cannot be put in force, where the route would otherwise be free."""

from ..errors import RequestError
from ..flow import Flow
from .base import Price
from .context import PriceContext
from .offer import Offer


class Closed(Price):
    def resolve(self, context: PriceContext) -> Flow[Offer]:
        yield from ()  # a flow with no steps
        raise RequestError(503, "no_price_yet", "This route has no price that can be paid now.", 5)

    def describe(self) -> str:
        return "closed, since its live price cannot be put in force"
