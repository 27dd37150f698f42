"""The routes of a Starlette or FastAPI app."""

import inspect
import sys
from collections.abc import Iterator
from typing import Any

from starlette.endpoints import HTTPEndpoint
from starlette.routing import Host, Mount, Route, WebSocketRoute

from x402_pricing.shop.for_web import ANY_METHOD, RouteSpec, Survey, working_methods

from ._layers import identity_of
from ._operations import operations, original

_HANDLER_NAMES = ("get", "post", "put", "patch", "delete")


def mounts_of(app: object) -> Iterator[tuple[str, object]]:
    for operation in operations(app):
        if isinstance(original(operation), Mount | Host):
            yield getattr(operation, "path", None) or "", operation.app


def survey_starlette(survey: Survey, prefix: str, app: object) -> None:
    for operation in operations(app):
        route = original(operation)
        if isinstance(route, Route):
            _survey_route(survey, prefix + operation.path, operation)
        elif isinstance(route, WebSocketRoute):
            survey.add(["GET"], prefix + operation.path, None)
        elif not isinstance(route, Mount | Host):  # a kind of its own, which may match anything
            survey.add([ANY_METHOD], prefix + "/{path:path}", None)
    for path, files in _frontends(getattr(app, "router", app)):
        survey.add(["GET"], prefix + path.rstrip("/") + "/{path:path}", id(files))


def _survey_route(survey: Survey, path: str, operation: Any) -> None:
    endpoint = operation.endpoint
    in_code = _price_in_code(survey, operation)
    if inspect.isclass(endpoint) and issubclass(endpoint, HTTPEndpoint):
        for name in _HANDLER_NAMES:
            if hasattr(endpoint, name):
                survey.add([name.upper()], path, (id(endpoint), name), in_code)
        return
    methods = working_methods(operation.methods or [ANY_METHOD])
    survey.add(methods, path, identity_of(endpoint), in_code)


def _price_in_code(survey: Survey, operation: Any) -> RouteSpec | None:
    if "fastapi" not in sys.modules:
        return None
    from ._fastapi_misuse import review_operation

    return review_operation(survey, operation)


def _frontends(router: Any) -> Iterator[tuple[str, object]]:
    """FastAPI keeps those of `app.frontend(...)` apart from its other routes."""
    for group in getattr(router, "_iter_low_priority_routes", tuple)():
        for route in getattr(original(group), "routes", ()):
            yield getattr(group, "frontend_prefix", "") + route.path, route
