"""The headers that flask-cors would add to a reply of ours, which does not pass through it."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

from .._shared.wrappers import decorators_of, held_by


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
