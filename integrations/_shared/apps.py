"""Finding the apps behind a middleware, and listing their routes and prices."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import (
    ANY_METHOD,
    AppSchema,
    Audit,
    Request,
    Route,
    RouteIndex,
    Shop,
    Survey,
    read_template,
)

from .framework import Mounted, frameworks_in_use
from .wrappers import layers

_MAX_MOUNT_DEPTH = 20


def is_app(layer: object) -> bool:
    return any(framework.app_at(layer) is not None for framework in frameworks_in_use())


def apps_behind(outermost: object, prefix: str = "") -> list[Mounted]:
    found: dict[int, Mounted] = {}
    for layer in layers(outermost, is_app):
        for framework in frameworks_in_use():
            if (app := framework.app_at(layer)) is not None:
                found.setdefault(id(app), Mounted(prefix, outermost, app, framework))
    return list(found.values())


def mounted_apps(outermost: object, prefix: str = "", depth: int = 0) -> Iterator[Mounted]:
    apps = apps_behind(outermost, prefix)
    # Of several, nothing says which gets a request.
    is_known = len(apps) == 1 and depth < _MAX_MOUNT_DEPTH
    mounted = apps[0] if is_known else Mounted(prefix, outermost, None, None)
    yield mounted
    for path, inner in mounted.framework.mounts(mounted.app) if mounted.framework else ():
        yield from mounted_apps(inner, prefix + path.rstrip("/"), depth + 1)


def schema_of(outermost: object) -> AppSchema | None:
    _, _, app, framework = next(mounted_apps(outermost))
    return framework.schema_of(app) if framework else None


def is_under(path: str, prefix: str) -> bool:
    return f"{path}/".startswith(f"{prefix}/")


def innermost_mount(path: str, prefixes: Iterable[str]) -> str | None:
    """The prefix of the app that gets the path, if any does."""
    return max((prefix for prefix in prefixes if is_under(path, prefix)), key=len, default=None)


def take_survey(outermost: object) -> Survey | None:
    """None for an app whose routes are hidden."""
    apps = list(mounted_apps(outermost))
    return survey_of(apps) if apps[0].framework else None


def survey_of(apps: Iterable[Mounted]) -> Survey:
    survey = Survey()
    for prefix, _, app, framework in apps:
        if framework:
            framework.survey(survey, prefix, app)
        else:
            survey.add([ANY_METHOD], prefix + "/{path:path}", None)
    return survey


def list_prices_in_code(find_apps: Callable[[], Iterable[Mounted]], shop: Shop) -> None:
    """Have the shop know of them before a request comes for them. An app may add routes at any time."""

    def discover() -> None:
        apps = (
            each for each in find_apps() if each.framework and each.framework.has_prices_in_code
        )
        for pattern, _, price in survey_of(apps).routes:
            if price is None or pattern.method == ANY_METHOD:
                continue
            if not configured_route(shop, pattern.method, pattern.template):
                shop.routes.add_in_code(pattern.method, price)

    shop.routes.discoverers.append(discover)


def configured_route(shop: Shop, method: str, template: str) -> Route | None:
    """The one of the settings that charges for a route of the app, and so wins over its price in code."""
    try:
        found = shop.index.find(method, template)
    except RequestError:
        return None
    return found[0] if found and isinstance(found[0], Route) and not found[0].free else None


class KnownHandlers:
    """The routes whose framework drives `before_handler`. An app is asked to only if a price needs it."""

    def __init__(self, shop: Shop, outermost: object, is_asgi: bool) -> None:
        self._by_prefix: dict[str, RouteIndex[bool]] = {}
        if not any(route.may_be_due_up_front for route in shop.routes.sellers):
            return
        for mounted in mounted_apps(outermost):
            prefix, _, app, framework = mounted
            index = self._by_prefix.setdefault(prefix, RouteIndex())
            # A bridge would not carry the mark that it is driven with.
            is_in_reach = framework is not None and framework.speaks_asgi(app) == is_asgi
            if framework and is_in_reach and framework.call_before_handlers(app):
                for route in Audit(partial(survey_of, [mounted])).app_routes.all:
                    if route.view is not None:
                        # With another method it is the framework that turns the request away.
                        index.add(read_template(ANY_METHOD, route.pattern.path), True)

    def takes(self, request: Request) -> bool:
        path = request.path.removeprefix(request.root)
        prefix = innermost_mount(path, self._by_prefix)
        if prefix is None:
            return False
        try:
            return self._by_prefix[prefix].find(request.method, path) is not None
        except RequestError:
            return False
