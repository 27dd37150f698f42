"""Showing a FastAPI app's priced routes in its OpenAPI document and in discovery."""

from collections.abc import Iterator
from functools import partial

from fastapi import FastAPI

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import Route, Shop, ShopHandle, annotate, shapes_in

from ._fastapi_routes import bind, closest
from ._operations import operations


def _apps(app: object, prefix: str = "") -> Iterator[tuple[str, FastAPI]]:
    if isinstance(app, FastAPI):
        yield prefix, app
    for mount in operations(app):
        if hasattr(mount, "routes") and not getattr(mount, "endpoint", None):
            yield from _apps(mount.app, prefix + (getattr(mount, "path", None) or ""))


def _priced_operations(shop: Shop, prefix: str, app: FastAPI) -> Iterator[tuple[str, str, Route]]:
    for operation in operations(app):
        if getattr(operation, "dependant", None) is None:
            continue
        dependency, path = closest(operation, {}), operation.path_format
        for method in sorted(getattr(operation, "methods", None) or ()):
            try:
                found = shop.index.find(method, path, prefix)
            except RequestError:
                found = None
            if found and isinstance(found[0], Route) and not found[0].free:
                yield path, method, found[0]
            elif dependency:
                route = bind(shop, dependency, operation, method.replace("HEAD", "GET"), prefix)
                if not route.free:
                    yield path, method, route


def attach(handle: ShopHandle, wrapped: object, outer: object) -> None:
    """Have the app's priced routes show in its OpenAPI document and in discovery."""
    while not hasattr(wrapped, "routes") and hasattr(wrapped, "app"):
        wrapped = wrapped.app
    app = wrapped if isinstance(wrapped, FastAPI) or outer is None else outer
    for prefix, api in _apps(app):
        _attach_one(handle, prefix, api)


def _attach_one(handle: ShopHandle, prefix: str, app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, object]:
        document = generate()
        shop = handle.get()
        shop.routes.discover()  # a later route may give the curve of an engine that this one shares
        for path, method, route in _priced_operations(shop, prefix, app):
            if operation := document.get("paths", {}).get(path, {}).get(method.lower()):
                annotate(operation, route, method)
        return document

    def discover(shop: Shop) -> None:
        for path, method, route in _priced_operations(shop, prefix, app):
            if route.bazaar and route.bazaar.shapes is None:
                document = generate()
                operation = document["paths"].get(path, {}).get(method.lower(), {})
                route.bazaar.describe(shapes_in(document, operation))

    app.openapi = openapi  # type: ignore[method-assign]
    handle.prepare_each(lambda shop: shop.routes.discoverers.append(partial(discover, shop)))
