"""Django, as the middleware sees it."""

import io
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import SOLD, Event, Survey, before_handler, drive, drive_async

from .._shared.framework import Cors, Framework, Mounted, refusal
from .._shared.wrappers import is_a
from .urls import survey_urls

_CORS = "corsheaders.middleware"
_REFUSALS = (
    ("django.http", "Http404", 404, "Not found."),
    ("django.core.exceptions", "PermissionDenied", 403, "Permission denied."),
    ("django.core.exceptions", "BadRequest", 400, "Bad request."),
)


class _Django(Framework):
    def app_at(self, layer: object) -> Any:
        return layer if is_a(layer, "django.core.handlers.base", "BaseHandler") else None

    def speaks_asgi(self, app: Any) -> bool:
        return is_a(app, "django.core.handlers.asgi", "ASGIHandler")

    def survey(self, survey: Survey, prefix: str, app: Any) -> None:
        survey_urls(survey, prefix)

    def watch(self, mounted: Mounted) -> None:
        if self.speaks_asgi(mounted.app):
            self.call_before_handlers(mounted.app)

    def call_before_handlers(self, app: Any) -> bool:
        """As the last `process_view`, which comes after all of the project's middleware."""
        hooks = getattr(app, "_view_middleware", None)
        hook = _before_asgi_view if self.speaks_asgi(app) else _before_wsgi_view
        if hooks is not None and hook not in hooks:
            hooks.append(hook)
        return hooks is not None

    def refusal_in(self, error: Any) -> RequestError | None:
        """Django keeps its own exceptions' texts from the caller, and so do we."""
        if is_a(error, "rest_framework.exceptions", "APIException"):
            return refusal(error.status_code, error.detail, [])
        for module, name, status, message in _REFUSALS:
            if is_a(error, module, name):
                return refusal(status, message, [])
        return None

    def asgi_cors(self, app: Any) -> Cors | None:
        return _cors_of_scope if _has_cors() else None

    def wsgi_cors(self, app: Any) -> Cors | None:
        return _cors_of_environ if _has_cors() else None


def _before_wsgi_view(request: Any, *view: object) -> object:
    return None if drive(before_handler(request.META)) else _stand_in_for_refusal()


async def _before_asgi_view(request: Any, *view: object) -> object:
    delivery = request.scope.get(SOLD)
    if delivery is None:
        return None
    if not await drive_async(delivery.before_handler()):
        return _stand_in_for_refusal()
    # At a hang-up Django gives no response, though a sync view goes on to its end.
    await drive_async(delivery.take(Event.HANDLER_BEGAN))
    return None


def _stand_in_for_refusal() -> object:
    return import_module("django.http").HttpResponse(status=402)


def _has_cors() -> bool:
    return f"{_CORS}.CorsMiddleware" in import_module("django.conf").settings.MIDDLEWARE


def _cors_of_scope(scope: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    if all(name.lower() != b"origin" for name, _ in scope["headers"]):
        return ()
    return _cors_of(import_module("django.core.handlers.asgi").ASGIRequest(scope, io.BytesIO()))


def _cors_of_environ(environ: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    return _cors_of(import_module("django.core.handlers.wsgi").WSGIRequest(environ))


def _cors_of(request: object) -> Iterable[tuple[str, str]]:
    response = import_module("django.http").HttpResponse()
    middleware = import_module(_CORS).CorsMiddleware(lambda _: response)
    return list(middleware(request).items())


FRAMEWORK = _Django()
