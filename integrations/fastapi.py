"""A FastAPI dependency that names a route's price."""

import sys
from collections.abc import Awaitable, Callable
from typing import Any

from x402_pricing.shop.for_web import Payment, PriceLike, read_inline

from ._fastapi_misuse import watch_if_made_in_a_request
from ._fastapi_routes import ON_THE_ROUTE, Priced
from ._placement import place_of, refuse_bare_decorator

__all__ = ["priced"]


def priced(price: PriceLike | None = None, **route: Any) -> Callable[..., Awaitable[Payment]]:
    """For `Depends`, on a route or a router. The app needs `PricingMiddleware`, which settles and adds the receipt.

    `route` takes a configured route's keys, such as `description`, `pay_to` and `settle`.
    """
    caller = sys._getframe(1)
    refuse_bare_decorator(price, caller, ON_THE_ROUTE)
    dependency = Priced(read_inline(price, route), place_of(caller))
    watch_if_made_in_a_request(dependency, caller.f_code)
    return dependency
