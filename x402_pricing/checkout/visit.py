"""One request of one route."""

from ..billing.scopes import Scope
from ..prices.binding import BoundPrice
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..values.tills import Till
from ..web.marks import RequestMark
from ..web.reader import RequestReader
from ..web.request import Request
from .outcomes import Credentials
from .route import Route


class Visit:
    __slots__ = ("context", "credentials", "price", "route", "services")

    def __init__(
        self, route: Route, price: BoundPrice, request: Request, credentials: Credentials
    ) -> None:
        self.route = route
        self.price = price
        self.credentials = credentials
        self.services = route.services
        request.max_body = route.services.max_body
        self.context = PriceContext(
            RequestReader(request), price.inputs, route.services.price_inputs
        )

    def scope_of(self, offer: Offer, till: Till) -> Scope:
        """Of the pass that this request would buy."""
        mark = RequestMark.of(self.route.name, self.context.reader, *self.context.read)
        return self.services.passes_on_sale.scope_of(offer, mark, self.price.passes, till.owner)
