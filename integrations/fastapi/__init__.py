"""A FastAPI dependency that names a route's price, and a way to charge from inside a handler."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Unpack

from starlette.requests import Request

from x402_pricing.keywords import RouteKeys
from x402_pricing.shop.for_web import Payment, PriceLike, read_inline, read_required

from .._shared.frames import place_of, refuse_bare_decorator, refuse_inside_a_cache
from .dependency import ON_THE_ROUTE, Priced, sell_as_declared
from .misuse import watch_if_made_in_a_request, watch_until_done
from .sale import exchange_of, payment_of, sell_in_handler

__all__ = ["priced", "require_payment"]

_TURN = "x402_pricing.turn"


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
        RuntimeError: The middleware is missing, the response has begun, or it is called inside a cache.
    """
    # Not async itself, so that it can tell if it is never awaited.
    exchange, request = exchange_of(request, "require_payment")
    caller = sys._getframe(1)
    note_end = watch_until_done(exchange, place_of(caller))
    refuse_inside_a_cache(caller)
    spec = read_required(price, route)

    async def sell() -> Payment:
        async with exchange.scope.setdefault(_TURN, asyncio.Lock()):  # for calls made at once
            await sell_as_declared(exchange, request.scope, request)  # in whichever order they run
            await sell_in_handler(exchange, request, spec)
        note_end()
        return payment_of(exchange)

    return sell()
