"""CORS for our replies in a Flask app: what flask-cors would have added, and the `cors` setting."""

import os
import sys
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from flask import Flask, Request

from x402_pricing.shop.for_web import Audit, Reply, RouteIndex

from .._shared.apps import take_survey
from .._shared.own_cors import own_cors
from .._shared.wrappers import decorators_of, held_by
from .._shared.wsgi import SHOPS
from .body import FlaskRequest
from .shops import EXTENSION, shop_of


def own_preflight(app: Flask, request: Request) -> Reply | None:
    """For an app with the `cors` setting and no middleware, which would have answered it."""
    may_have_it = EXTENSION in app.extensions or any(
        map(app.config.get, ("X402_CORS", "X402_CONFIG"))
    )
    if SHOPS in request.environ or not (may_have_it or os.environ.get("X402_CONFIG")):
        return None
    cors = own_cors(shop_of(app))
    asked = FlaskRequest(request.environ, request.root_path, request.path, {})
    return cors.preflight(asked, RouteIndex(), Audit(partial(take_survey, app))) if cors else None


def cors_headers(app: Any, environ: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    """The app's other `after_request` functions may count on its `before_request` having run."""
    with app.request_context(environ) as context:
        request = context.request
        response = add_cross_origin(app.view_functions.get(request.endpoint), app.response_class())
        for blueprint in (*request.blueprints, None):
            for function in reversed(app.after_request_funcs.get(blueprint, ())):
                if _is_from_flask_cors(function):
                    response = function(response)
        return list(response.headers)


def add_cross_origin(view: object, response: Any) -> Any:
    """What a view's `@cross_origin` would add to a response that has not passed through it."""
    for layer in decorators_of(view):
        options = held_by(layer).get("_options")
        if options is not None and _is_from_flask_cors(layer):
            only_headers = options | {"automatic_options": False}
            return sys.modules["flask_cors"].cross_origin(**only_headers)(lambda: response)()
    return response


def _is_from_flask_cors(function: object) -> bool:
    # A decorator takes its `__module__` from the view.
    return str(getattr(function, "__globals__", {}).get("__name__")).startswith("flask_cors.")
