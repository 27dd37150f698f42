"""One request of one route."""

from ..prices.binding import BoundPrice
from ..prices.context import PriceContext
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
