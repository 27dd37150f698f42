"""Starlette, as the middleware sees it."""

import inspect
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from starlette.endpoints import HTTPEndpoint
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.routing import Host, Mount, Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import (
    ANY_METHOD,
    InCode,
    Survey,
    before_handler,
    drive_async,
    read_template,
    working_methods,
)

from .._shared.framework import Framework, Mounted, refusal
from .._shared.wrappers import identity_of, is_a
from .http_middleware import has_routes, watch_routes

_HANDLER_NAMES = ("get", "post", "put", "patch", "delete")


class StarletteFramework(Framework):
    def app_at(self, layer: object) -> Any:
        return layer if has_routes(layer) or _is_static(layer) else None

    def speaks_asgi(self, app: Any) -> bool:
        return True

    def operations(self, app: Any) -> Iterator[Any]:
        return iter(getattr(app, "routes", ()))

    def price_in_code(self, survey: Survey, prefix: str, operation: Any) -> InCode | None:
        return None

    def mounts(self, app: Any) -> Iterable[tuple[str, object]]:
        for operation in self.operations(app):
            if isinstance(original(operation), Mount | Host):
                yield getattr(operation, "path", None) or "", operation.app

    def survey(self, survey: Survey, prefix: str, app: Any) -> None:
        if _is_static(app):
            survey.add(["GET"], prefix + "/{path:path}", id(app))
        for operation in self.operations(app):
            route = original(operation)
            if isinstance(route, Route):
                self._survey_route(survey, prefix, operation)
            elif isinstance(route, WebSocketRoute):
                survey.add(["GET"], prefix + operation.path, None)
                if not self.price_in_code(survey, prefix, operation):
                    survey.sockets.append(read_template(ANY_METHOD, prefix + operation.path))
            elif not isinstance(route, Mount | Host):  # a kind of its own may match anything
                survey.add([ANY_METHOD], prefix + "/{path:path}", None)

    def _survey_route(self, survey: Survey, prefix: str, operation: Any) -> None:
        endpoint, path = operation.endpoint, prefix + operation.path
        in_code = self.price_in_code(survey, prefix, operation)
        if inspect.isclass(endpoint) and issubclass(endpoint, HTTPEndpoint):
            for name in _HANDLER_NAMES:
                if hasattr(endpoint, name):
                    survey.add([name.upper()], path, (id(endpoint), name), in_code)
            return
        methods = working_methods(operation.methods or [ANY_METHOD])
        survey.add(methods, path, identity_of(endpoint), in_code)

    def refusal_in(self, error: Exception) -> RequestError | None:
        if not isinstance(error, HTTPException):
            return None
        return refusal(error.status_code, error.detail, list((error.headers or {}).items()))

    def watch(self, mounted: Mounted) -> None:
        watch_routes(mounted.outermost, mounted.app)

    def call_before_handlers(self, app: Any) -> bool:
        for operation in self.operations(app):
            if isinstance(original(operation), Route) and not self.calls_by_itself(operation):
                route = as_served(operation)
                if getattr(route.app, "func", None) is not _call_before_handler:
                    route.app = partial(_call_before_handler, route.app)
        return has_routes(app)

    def calls_by_itself(self, operation: Any) -> bool:
        return False


async def _call_before_handler(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    may_run = await drive_async(before_handler(scope))
    # The middleware sends the refusal in that response's place.
    await (app if may_run else Response(status_code=402))(scope, receive, send)


def original(operation: Any) -> Any:
    """Newer versions of FastAPI give an included router's routes wrapped in their context."""
    return getattr(operation, "original_route", operation)


def as_served(operation: Any) -> Any:
    """The object whose `app` is called for it."""
    return getattr(operation, "_effective_route", operation)


def _is_static(app: object) -> bool:
    return is_a(app, "starlette.staticfiles", "StaticFiles")


FRAMEWORK = StarletteFramework()
