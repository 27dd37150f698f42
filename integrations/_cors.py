"""CORS headers for our own replies, from extensions that can only stand inside our middleware."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib import import_module
from typing import Any, TypeAlias

from x402_pricing.errors import log
from x402_pricing.shop.for_web import Reply

from ._layers import decorators_of, held_by
from ._survey import Mounted, has_middleware, is_django, is_flask, mounted_apps

# From a scope or an environ to the headers that the app would have added.
Cors: TypeAlias = Callable[[Mapping[str, Any]], Iterable[tuple[str, str]]]

_DJANGO_MIDDLEWARE = "corsheaders.middleware"
_TAKEN = ("access-control-allow-", "access-control-max-", "vary")


def with_cors(reply: Reply, cors: Cors, request: Mapping[str, Any]) -> Reply:
    try:
        added = [(name.lower(), value) for name, value in cors(request)]
    except Exception:
        log.exception("the app's CORS headers could not be added")
        return reply
    taken = [header for header in added if header[0].startswith(_TAKEN)]
    return reply._replace(headers=[*reply.headers, *taken])


def misplaced_cors(app: object) -> Iterator[str]:
    """Starlette's can stand outside ours, and should."""
    module = sys.modules.get("starlette.middleware.cors")
    if module and has_middleware(app, module.CORSMiddleware):
        yield (
            "CORSMiddleware is inside PricingMiddleware, so no browser can read a 402 and pay; "
            "call add_middleware(CORSMiddleware, ...) last, or put it first in middleware=[...]"
        )


def cors_for_asgi(app: object) -> Cors | None:
    return _from_django_asgi if _has_django_cors(next(mounted_apps(app))) else None


def cors_for_wsgi(app: object) -> Cors | None:
    apps = list(mounted_apps(app))
    if "flask_cors" in sys.modules or any(map(_has_django_cors, apps)):
        innermost_first = sorted(apps, key=lambda found: len(found.prefix))[::-1]
        return partial(_from_wsgi_apps, innermost_first)
    return None


def _has_django_cors(found: Mounted) -> bool:
    if not is_django(found.app):
        return False
    return (
        f"{_DJANGO_MIDDLEWARE}.CorsMiddleware" in import_module("django.conf").settings.MIDDLEWARE
    )


def _from_wsgi_apps(apps: list[Mounted], environ: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    if "HTTP_ORIGIN" not in environ:
        return ()
    path = environ.get("PATH_INFO", "")
    found = next((each for each in apps if f"{path}/".startswith(f"{each.prefix}/")), apps[-1])
    inner = {
        **environ,
        "SCRIPT_NAME": environ.get("SCRIPT_NAME", "") + found.prefix,
        "PATH_INFO": path.removeprefix(found.prefix),
        "wsgi.input": io.BytesIO(),
    }
    if is_flask(found.app):
        return _from_flask(found.app, inner)
    if _has_django_cors(found):
        return _from_django(import_module("django.core.handlers.wsgi").WSGIRequest(inner))
    return ()


def _from_flask(app: Any, environ: dict[str, Any]) -> Iterable[tuple[str, str]]:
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


def _from_django_asgi(scope: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    if all(name != b"origin" for name, _ in scope["headers"]):
        return ()
    return _from_django(import_module("django.core.handlers.asgi").ASGIRequest(scope, io.BytesIO()))


def _from_django(request: object) -> Iterable[tuple[str, str]]:
    response = import_module("django.http").HttpResponse()
    middleware = import_module(_DJANGO_MIDDLEWARE).CorsMiddleware(lambda _: response)
    return list(middleware(request).items())
