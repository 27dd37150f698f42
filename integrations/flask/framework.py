"""Flask, as the middleware sees it."""

import sys
from functools import partial
from types import MethodType
from typing import Any

from flask import Flask

from x402_pricing.shop.for_web import Survey

from .._shared.framework import Cors, Framework
from .cors import cors_headers
from .sale import watch_requests
from .shops import EXTENSION
from .views import survey_views


class _Flask(Framework):
    has_prices_in_code = True

    def app_at(self, layer: object) -> Any:
        """Its middleware ends in its own `wsgi_app` method."""
        owner = layer.__self__ if type(layer) is MethodType else None
        return owner if issubclass(type(owner), Flask) else None

    def inside(self, layer: Any) -> list[object] | None:
        return [layer.wsgi_app] if issubclass(type(layer), Flask) else None

    def survey(self, survey: Survey, prefix: str, app: Any) -> None:
        survey_views(survey, prefix, app)

    def call_before_handlers(self, app: Any) -> bool:
        watch_requests()
        return True

    def wsgi_cors(self, app: Any) -> Cors | None:
        return partial(cors_headers, app) if "flask_cors" in sys.modules else None

    def settings_of(self, app: Any) -> dict[str, object] | None:
        if not isinstance(app, Flask):
            return None
        return {name: value for name, value in app.config.items() if str(name).startswith("X402_")}

    def adopt(self, app: Any, shops: Any) -> None:
        app.extensions[EXTENSION] = shops
        watch_requests()


FRAMEWORK = _Flask()
