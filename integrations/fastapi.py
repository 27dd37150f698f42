"""A FastAPI dependency that names a route's price."""

from collections.abc import Awaitable, Callable
from typing import Any

from x402_pricing.shop.for_web import Payment, PriceLike, read_inline

from ._fastapi_routes import Priced

__all__ = ["priced"]


def priced(price: PriceLike | None = None, **route: Any) -> Callable[..., Awaitable[Payment]]:
    """For `Depends`, on a route or a router. The app needs `PricingMiddleware`, which settles and adds the receipt.

    `route` takes a configured route's keys, such as `description`, `pay_to` and `settle`.
    """
    return Priced(read_inline(price, route))
