"""A FastAPI dependency that names a route's price."""

import sys
from collections.abc import Awaitable, Callable
from typing import Unpack

from x402_pricing.keywords import RouteKeys
from x402_pricing.shop.for_web import Payment, PriceLike, read_inline

from .._shared.frames import place_of, refuse_bare_decorator
from .dependency import ON_THE_ROUTE, Priced
from .misuse import watch_if_made_in_a_request

__all__ = ["priced"]


def priced(
    price: PriceLike | None = None, **route: Unpack[RouteKeys]
) -> Callable[..., Awaitable[Payment]]:
    """Charge for a FastAPI route or router, as `Depends(priced(...))`. The dependency's value is the `Payment`.

    The app needs the ASGI `PricingMiddleware`, which settles the payment and adds the receipt.

    Args:
        price: An amount such as `"$0.01"`, a function of the `PriceRequest`, or any other kind of
            price. By default it is the setting `defaults.price`.
        **route: Any route key, such as `description`, `pay_to` or `settle`. The manual's Settings
            page lists them.

    Raises:
        ConfigError: The price or a key is wrong.
    """
    caller = sys._getframe(1)
    refuse_bare_decorator(price, caller, ON_THE_ROUTE)
    dependency = Priced(read_inline(price, route), place_of(caller))
    watch_if_made_in_a_request(dependency, caller.f_code)
    return dependency
