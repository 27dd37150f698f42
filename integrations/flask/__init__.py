"""A decorator that puts a price on a Flask view."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, Unpack, cast

from flask import Response, request
from werkzeug.local import LocalProxy

from x402_pricing.keywords import RouteKeys
from x402_pricing.shop.for_web import PAYMENT, Payment, PriceLike, read_inline

from .._shared.frames import refuse_bare_decorator
from .sale import check_out, watch_requests
from .views import Paywall

__all__ = ["current_payment", "paywall"]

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
    watch_requests()

    def guard(view: Callable[..., Any], _instance: object, args: Any, kwargs: Any) -> Any:
        refusal = check_out(spec)
        if refusal is None:
            return view(*args, **kwargs)
        return _eventually(refusal) if inspect.iscoroutinefunction(view) else refusal

    return Paywall(spec, guard)


async def _eventually(response: Response) -> Response:
    return response
