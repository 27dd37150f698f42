"""Finding the apps behind a middleware, and listing their routes. A framework is imported only if it is in use."""

from collections.abc import Iterator
from types import MethodType
from typing import Any, NamedTuple

from x402_pricing.shop.for_web import ANY_METHOD, Survey

from ._layers import is_a, layers

_MAX_MOUNT_DEPTH = 20


class Mounted(NamedTuple):
    prefix: str
    outermost: object  # as it was mounted, with its middleware
    app: Any  # None if we cannot tell what answers here


def is_flask(app: object) -> bool:
    return is_a(app, "flask", "Flask")


def is_django(app: object) -> bool:
    return is_a(app, "django.core.handlers.base", "BaseHandler")


def is_starlette(app: object) -> bool:
    return is_a(app, "starlette.applications", "Starlette") or is_a(
        app, "starlette.routing", "Router"
    )


def _is_dispatcher(app: object) -> bool:
    return is_a(app, "werkzeug.middleware.dispatcher", "DispatcherMiddleware")


def _is_static(app: object) -> bool:
    return is_a(app, "starlette.staticfiles", "StaticFiles")


def is_app(layer: object) -> bool:
    """Whether it routes requests. For Flask that is the method which its middleware ends in."""
    if type(layer) is MethodType:
        return is_flask(layer.__self__)
    return is_starlette(layer) or is_django(layer) or _is_dispatcher(layer) or _is_static(layer)


def _apps_behind(outermost: object) -> list[Any]:
    found = filter(is_app, layers(outermost, is_app))
    apps = [layer.__self__ if type(layer) is MethodType else layer for layer in found]
    return list({id(app): app for app in apps}.values())


def has_middleware(outermost: object, kind: type) -> bool:
    """Whether a request passes through one on its way to the app's routes."""
    for layer in layers(outermost, is_app):
        added = getattr(layer, "user_middleware", ()) if is_starlette(layer) else ()
        kinds = [type(layer), *(middleware.cls for middleware in added)]
        if any(isinstance(found, type) and issubclass(found, kind) for found in kinds):
            return True
    return False


def nearest_flask(outermost: object) -> Any:
    """The Flask app whose settings count, or None. Of a dispatcher's apps, that is its default."""
    for app in _apps_behind(outermost):
        if is_flask(app):
            return app
        if _is_dispatcher(app):
            return nearest_flask(app.app)
    return None


def mounted_apps(outermost: object, prefix: str = "", depth: int = 0) -> Iterator[Mounted]:
    apps = _apps_behind(outermost)
    # Of several, nothing says which gets a request.
    app = apps[0] if len(apps) == 1 and depth < _MAX_MOUNT_DEPTH else None
    yield Mounted(prefix, outermost, app)
    for path, inner in _mounts_of(app):
        yield from mounted_apps(inner, prefix + path.rstrip("/"), depth + 1)


def _mounts_of(app: Any) -> list[tuple[str, object]]:
    if _is_dispatcher(app):
        return [("", app.app), *app.mounts.items()]
    if is_starlette(app):
        from ._starlette_routes import mounts_of

        return list(mounts_of(app))
    return []


def take_survey(outermost: object) -> Survey | None:
    apps, survey = list(mounted_apps(outermost)), Survey()
    if apps[0].app is None:
        return None
    for prefix, _, app in apps:
        survey_app(survey, prefix, app)
    return survey


def survey_app(survey: Survey, prefix: str, app: Any) -> None:
    """Without the apps that it mounts."""
    if is_starlette(app):
        from ._starlette_routes import survey_starlette

        survey_starlette(survey, prefix, app)
    elif is_flask(app):
        from ._flask_views import survey_flask

        survey_flask(survey, prefix, app)
    elif is_django(app):
        from ._django_urls import survey_django

        survey_django(survey, prefix)
    elif _is_static(app):
        survey.add(["GET"], prefix + "/{path:path}", id(app))
    elif app is None:
        survey.add([ANY_METHOD], prefix + "/{path:path}", None)
