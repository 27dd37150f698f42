"""A directory lists only what answers its probe with a 402, though a price may have no answer for it."""

from ..errors import RequestError, StoreError, Unpriceable, log
from ..flow import Flow
from ..prices.context import PriceContext
from ..prices.meter import Meter
from ..prices.offer import Offer
from ..prices.quantity import probe_offer
from .route import Route


def offer_despite(failure: Exception, route: Route, context: PriceContext) -> Flow[Offer]:
    """The route's least price if a probe made its price fail. Otherwise this raises `failure`."""
    if isinstance(failure, RequestError):
        is_for_want_of_input = isinstance(failure, Unpriceable) or failure.code == "bad_quantity"
    else:
        is_for_want_of_input = context.reader.has_looked and not isinstance(failure, StoreError)
    if not (is_for_want_of_input and (yield from context.is_probe())):
        raise failure
    log.debug("%s has no price for a probe: %r", route.name, failure)
    offer = probe_offer(route.price.bounds().least)
    return offer._replace(meter=Meter(context.now())) if route.metered else offer
