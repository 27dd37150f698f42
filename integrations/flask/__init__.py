"""A decorator that puts a price on a Flask view, and a way to charge from inside one."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, Unpack, cast

from flask import Response, has_request_context, request
from werkzeug.local import LocalProxy

from x402_pricing.keywords import RouteKeys
from x402_pricing.shop.for_web import (
    PAYMENT,
    Payment,
    PriceLike,
    RouteSpec,
    read_inline,
    read_required,
)

from .._shared.frames import refuse_bare_decorator, refuse_inside_a_cache
from .sale import check_out, require, watch_requests
from .views import Paywall

__all__ = ["current_payment", "paywall", "require_payment"]

View = TypeVar("View", bound=Callable[..., Any])


def _payment() -> Payment:
    if PAYMENT not in request.environ:
        raise RuntimeError(
            "this request has no payment; put @paywall(...) on its view, or a price on its route"
        )
    return cast(Payment, request.environ[PAYMENT])


current_payment = cast(Payment, LocalProxy(_payment))
"""The `Payment` of the request that is being served. Outside a priced view, reading it raises `RuntimeError`."""


def paywall(price: PriceLike | None = None, **route: Unpack[RouteKeys]) -> Callable[[View], View]:
    """Charge for a Flask view, a method of a class-based view, or the whole class.

    It goes below the route's decorator. Settings come from the `X402_*` keys of `app.config`.

    Args:
        price: An amount such as `"$0.01"`, a function of the `PriceRequest`, or any other kind of
            price. By default it is the setting `defaults.price`.
        **route: Any route key, such as `description`, `pay_to` or `settle`. The manual's Settings
            page lists them.

    Raises:
        ConfigError: The price or a key is wrong.
    """
    refuse_bare_decorator(price, sys._getframe(1), 'write @paywall("$0.01")')
    spec = read_inline(price, route)
    is_per_request = has_request_context()
    watch_requests()

    def guard(view: Callable[..., Any], _instance: object, args: Any, kwargs: Any) -> Any:
        refusal = check_out(spec, is_per_request)
        if refusal is None:
            return view(*args, **kwargs)
        return _eventually(refusal) if inspect.iscoroutinefunction(view) else refusal

    return Paywall(spec, guard)


def require_payment(price: PriceLike, **route: Unpack[RouteKeys]) -> Payment:
    """Charge from inside a view or a `before_request` function. Gives the `Payment`.

    If the request is not paid for, it raises, and the buyer gets the 402 even if that is caught. The
    code before it runs twice: for the 402, and for the paid retry.

    Args:
        price: An amount, such as a `Decimal` from your database, or any other kind of price.
        **route: Any route key, such as `description` or `pay_to`. The manual's Settings page lists them.

    Raises:
        ConfigError: The price or a key is wrong.
        RuntimeError: The response has begun, or it is called inside a cache.
    """

    def read_spec() -> RouteSpec:
        refuse_inside_a_cache(sys._getframe())
        return read_required(price, route)

    require(read_spec)
    return _payment()


async def _eventually(response: Response) -> Response:
    return response
