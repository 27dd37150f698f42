"""A FastAPI dependency that names a route's price, and a way to charge from inside a handler."""

import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Unpack

from starlette.requests import Request

from x402_pricing.keywords import RouteKeys
from x402_pricing.shop.for_web import Payment, PriceLike, read_inline, read_required

from .._shared.frames import place_of, refuse_bare_decorator
from .._shared.wrappers import decorators_of, refuse_cached
from .dependency import ON_THE_ROUTE, Priced, sell_as_declared
from .misuse import watch_if_made_in_a_request, watch_until_awaited
from .sale import exchange_of, payment_of, sell_in_handler

__all__ = ["priced", "require_payment"]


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


def require_payment(
    request: Request, price: PriceLike, **route: Unpack[RouteKeys]
) -> Coroutine[Any, Any, Payment]:
    """Charge from inside a handler or a dependency, as `await require_payment(...)`. Gives the `Payment`.

    If the request is not paid for, it raises, and the buyer gets the 402 even if that is caught. The
    code before it runs twice: for the 402, and for the paid retry. The app needs the ASGI
    `PricingMiddleware`.

    Args:
        request: The request that is being served, under FastAPI or Starlette.
        price: An amount, such as a `Decimal` from your database, or any other kind of price.
        **route: Any route key, such as `description` or `pay_to`. The manual's Settings page lists them.

    Raises:
        ConfigError: The price or a key is wrong.
        RuntimeError: The middleware is missing, the response has begun, or the handler is cached.
    """
    # Not async itself, so that it can tell if it is never awaited.
    exchange, request = exchange_of(request, "require_payment")
    spec = read_required(price, route)
    caller = sys._getframe(1)
    endpoint = request.scope.get("endpoint")
    if any(getattr(layer, "__code__", None) is caller.f_code for layer in decorators_of(endpoint)):
        refuse_cached(endpoint)  # a dependency would run before the cache
    note_use = watch_until_awaited(exchange, place_of(caller))

    async def sell() -> Payment:
        note_use()
        await sell_as_declared(exchange, request.scope, request)  # in whichever order they run
        await sell_in_handler(exchange, request, spec)
        return payment_of(exchange)

    return sell()
