"""A decorator that puts a price on a Flask view."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from flask import Response, request
from werkzeug.local import LocalProxy

from x402_pricing.shop.for_web import Payment, PriceLike, read_inline

from ._flask_dispatch import stop_with
from ._flask_sale import check_out
from ._flask_views import Paywall
from ._placement import refuse_bare_decorator
from ._wsgi import PAYMENT

__all__ = ["current_payment", "paywall"]

View = TypeVar("View", bound=Callable[..., Any])


def _payment() -> Payment:
    if PAYMENT not in request.environ:
        raise RuntimeError(
            "this request has no payment; put @paywall(...) on its view, or a price on its route"
        )
    return cast(Payment, request.environ[PAYMENT])


current_payment = cast(Payment, LocalProxy(_payment))


def paywall(price: PriceLike | None = None, **route: Any) -> Callable[[View], View]:
    """Charge for a view, a method of a class-based view, or the whole class. Settings come from `app.config`.

    `route` takes a configured route's keys, such as `description`, `pay_to` and `settle`.
    """
    refuse_bare_decorator(price, sys._getframe(1), 'write @paywall("$0.01")')
    spec = read_inline(price, route)

    def guard(view: Callable[..., Any], _instance: object, args: Any, kwargs: Any) -> Any:
        refusal = check_out(spec)
        if refusal is None:
            return view(*args, **kwargs)
        stop_with(refusal)
        return _eventually(refusal) if inspect.iscoroutinefunction(view) else refusal

    return Paywall(spec, guard)


async def _eventually(response: Response) -> Response:
    return response
