"""Finding the guarded views of a Flask app, and the shop that sells them."""

import inspect
import re
import threading
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import wrapt
from flask import Flask

from x402_pricing.pricing import open_shop
from x402_pricing.shop.for_web import Route, RouteSpec, Shop

_EXTENSION = "x402_pricing"
_opening = threading.Lock()


class Guarded(wrapt.FunctionWrapper[Any, Any]):
    def __init__(
        self, view: Callable[..., object], guard: Callable[..., object], spec: RouteSpec
    ) -> None:
        super().__init__(view, guard)
        self._self_spec = spec


def shop_of(app: Flask) -> Shop:
    if _EXTENSION not in app.extensions:
        with _opening:
            if _EXTENSION not in app.extensions:
                attach(open_shop(None, {}, app.config), app)
    shop: Shop = app.extensions[_EXTENSION]
    return shop


def attach(shop: Shop, app: Flask) -> None:
    def discover() -> None:
        for rule in app.url_map.iter_rules():
            for method in sorted((rule.methods or set()) - {"HEAD", "OPTIONS"}):
                view = app.view_functions.get(rule.endpoint)
                handler = inspect.getattr_static(
                    getattr(view, "view_class", None), method.lower(), None
                )
                if guarded := next(chain(guards_of(view), guards_of(handler)), None):
                    bind(shop, guarded._self_spec, method, rule.rule)

    shop.routes.discoverers.append(discover)
    app.extensions[_EXTENSION] = shop


def guards_of(view: object) -> Iterator[Guarded]:
    """From the outermost decorator inwards."""
    while view is not None:
        if type(view) is Guarded:
            yield view
        view = getattr(view, "__wrapped__", None)


def bind(shop: Shop, spec: RouteSpec, method: str, rule: str) -> Route:
    key = id(spec), method, rule
    return shop.routes.in_code.get(key) or shop.routes.add_in_code(
        key, method, re.sub(r"<(?:[^>]*:)?(\w+)>", r"{\1}", rule), spec
    )
