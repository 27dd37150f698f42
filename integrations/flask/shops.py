"""Which shop sells for a Flask app: that of its middleware, or else one from its own `app.config`."""

import threading

from flask import Flask

from x402_pricing.errors import log
from x402_pricing.shop.for_web import Shop

from .._shared.app_shops import AppShops

EXTENSION = "x402_pricing"
_opening = threading.Lock()


def shop_of(app: Flask) -> Shop:
    """For a request that has not come through the middleware."""
    if EXTENSION not in app.extensions:
        with _opening:
            if EXTENSION not in app.extensions:
                app.extensions[EXTENSION] = AppShops(None, {}, app)
                warn_of_unsold_routes(app)
    shops: AppShops = app.extensions[EXTENSION]
    return shops.for_app(app)


def warn_of_unsold_routes(app: Flask) -> None:
    configured = app.extensions[EXTENSION].for_app(app).routes.configured
    names = [route.name for _, route in configured if not route.free]
    if names:
        log.warning(
            "%s in the settings is free, since requests do not pass the middleware; "
            "write app.wsgi_app = PricingMiddleware(app.wsgi_app)",
            names[0] if len(names) == 1 else f"{names[0]}, like every route",
        )
