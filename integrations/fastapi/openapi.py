"""Showing a FastAPI app's prices in its OpenAPI document, and its schemas in discovery."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from fastapi import FastAPI

from x402_pricing.shop.for_web import Route, Shop, ShopHandle, annotate, drive, shapes_in

from .._shared.apps import configured_route, mounted_apps
from .dependency import closest, in_code_of
from .routing import operations


def show_prices(handle: ShopHandle, outermost: object, around: object) -> None:
    """`around` is the app that added the middleware, which then sees only that app's router."""
    apps = list(mounted_apps(outermost))
    if not isinstance(apps[0].app, FastAPI) and around is not None:
        apps = list(mounted_apps(around))
    for mounted in apps:
        if isinstance(mounted.app, FastAPI):
            _show_prices_of(mounted.app, mounted.prefix, handle)


def _show_prices_of(app: FastAPI, prefix: str, handle: ShopHandle) -> None:
    generate = app.openapi
    marked: dict[tuple[str, str], bool] = {}  # with whether the app has its own 402 there

    def openapi() -> dict[str, object]:
        document, shop = generate(), handle.get()
        # What is kept is the document itself, so its id stays its own.
        return drive(shop.routes.now_and_then(id(document), partial(with_prices, document, shop)))

    def with_prices(document: dict[str, Any], shop: Shop) -> dict[str, object]:
        shop.routes.discover()
        priced = set()
        for path, method, route in _priced_operations(shop, prefix, app):
            if operation := document.get("paths", {}).get(path, {}).get(method.lower()):
                marked.setdefault((path, method), "402" in operation.get("responses", {}))
                annotate(operation, route, method)
                priced.add((path, method))
        for path, method in marked.keys() - priced:  # the document is kept, and it has become free
            operation = document.get("paths", {}).get(path, {}).get(method.lower(), {})
            operation.pop("x-payment-info", None)
            if not marked[path, method]:
                operation.get("responses", {}).pop("402", None)
        return document

    def describe_for_directories(shop: Shop) -> None:
        for path, method, route in _priced_operations(shop, prefix, app):
            if route.bazaar and route.bazaar.shapes is None:
                document = generate()
                operation = document["paths"].get(path, {}).get(method.lower(), {})
                route.bazaar.describe(shapes_in(document, operation))

    app.openapi = openapi  # type: ignore[method-assign]
    handle.prepare_each(
        lambda shop: shop.routes.discoverers.append(partial(describe_for_directories, shop))
    )


def _priced_operations(shop: Shop, prefix: str, app: FastAPI) -> Iterator[tuple[str, str, Route]]:
    for operation in operations(app):
        if getattr(operation, "dependant", None) is None:
            continue
        dependency, path = closest(operation, ()), operation.path_format
        key = in_code_of(dependency.spec, operation, prefix).key if dependency else None
        for method in sorted(getattr(operation, "methods", None) or ()):
            route = configured_route(shop, method, prefix + path)
            route = route or shop.routes.known_in_code(method, key)
            if route and not route.bound.costs_nothing:
                yield path, method, route
