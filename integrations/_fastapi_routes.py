"""The `priced` dependency, and finding it among a FastAPI app's routes."""

from collections.abc import Container, Iterator
from typing import Any

from fastapi import FastAPI, HTTPException, Request, WebSocketException, routing
from starlette.datastructures import UploadFile
from starlette.requests import HTTPConnection
from starlette.types import Scope

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import Payment, Route, RouteSpec, Shop, annotate, drive_async

from ._asgi import AsgiRequest, split_path
from ._exchange import EXCHANGE, Exchange, give_up

_DECIDED = "x402_pricing.decided"


class Priced:
    def __init__(self, spec: RouteSpec) -> None:
        self.spec = spec

    async def __call__(self, connection: HTTPConnection) -> Payment:
        if not isinstance(connection, Request):
            raise WebSocketException(1008, "payment required")
        exchange: Exchange | None = connection.scope.get(EXCHANGE)
        if exchange is None:
            raise RuntimeError(
                "priced(...) cannot settle payments on its own, so nothing was served; add this line: "
                "app.add_middleware(PricingMiddleware)  # from x402_pricing.integrations.starlette"
            )
        await _check_out(exchange, connection.scope, self, connection)
        if exchange.refusal or not exchange.admitted:
            # The middleware sends the rest.
            raise HTTPException(exchange.refusal.status if exchange.refusal else 500)
        exchange.admitted.announce()
        return exchange.admitted.payment


class _AlreadyRead(AsgiRequest):
    """The body has gone to the app, because a middleware inside ours read it before the route was known."""

    parsed: Request

    async def run_async(self) -> None:
        try:
            self.raw_body = await self.parsed.body()
        except RuntimeError:  # FastAPI has consumed it as a form
            form = await self.parsed.form()
            self.use_form([(name, _describe(value)) for name, value in form.multi_items()])


def _describe(value: UploadFile | str) -> object:
    return (
        {"filename": value.filename, "size": value.size} if isinstance(value, UploadFile) else value
    )


async def check_out_before_body(exchange: Exchange) -> None:
    """FastAPI parses the body before it runs dependencies. An unpaid call must get its 402 before that."""
    if exchange.scope.get(EXCHANGE) is exchange and "route" in exchange.scope:
        await _check_out(exchange, exchange.scope, None, None)


async def _check_out(
    exchange: Exchange, scope: Scope, asking: Priced | None, parsed: Request | None
) -> None:
    if exchange.covered or exchange.scope.get(_DECIDED):
        return
    # An included router's dependencies are on a per-inclusion copy of the route, in newer versions of FastAPI.
    operation = scope.get("fastapi", {}).get("effective_route_context") or scope.get("route")
    dependency = (
        _closest(operation, getattr(scope.get("app"), "dependency_overrides", {})) or asking
    )
    if dependency is None:
        return
    exchange.scope[_DECIDED] = True
    route = _bind(
        exchange.shop,
        dependency,
        operation,
        "GET" if scope["method"] == "HEAD" else scope["method"],
        None,
    )
    root, path = split_path(scope, scope.get("root_path", ""))
    params = {name: str(value) for name, value in scope.get("path_params", {}).items()}
    request: AsgiRequest
    if exchange.received and parsed:
        request = _AlreadyRead(scope, exchange.next_message, root, path, params)
        request.parsed = parsed
    else:
        request = AsgiRequest(scope, exchange.next_message, root, path, params)
    outcome = await drive_async(exchange.shop.edge.enter(route, request), orphaned=give_up)
    # A free route's price read the body, and ours did not.
    if exchange.request and exchange.request.unread:
        request.unread = exchange.request.unread
    exchange.adopt(request, outcome)


def _closest(operation: object, overridden: Container[object]) -> Priced | None:
    """Of several `priced`, the last is nearest the handler: a route's own beats its router's."""

    def search(dependant: object) -> Priced | None:
        for inner in reversed(getattr(dependant, "dependencies", ())):
            if not overridden or inner.call not in overridden:
                if isinstance(inner.call, Priced):
                    return inner.call
                if found := search(inner):
                    return found
        return None

    return search(getattr(operation, "dependant", None))


def _bind(
    shop: Shop, dependency: Priced, operation: object, method: str, prefix: str | None
) -> Route:
    path = getattr(operation, "path_format", "/")
    key = dependency, method, path, id(getattr(operation, "endpoint", None))
    if prefix is None and key not in shop.routes.in_code:
        shop.routes.discover()  # which knows the mount prefix, and so the route's full name
    return shop.routes.add_in_code(key, method, (prefix or "") + path, dependency.spec)


def _operations(app: object) -> Iterator[Any]:
    routes = getattr(app, "routes", ())
    return iter(
        routing.iter_route_contexts(routes) if hasattr(routing, "iter_route_contexts") else routes
    )


def _apps(app: object, prefix: str = "") -> Iterator[tuple[str, FastAPI]]:
    if isinstance(app, FastAPI):
        yield prefix, app
    for mount in _operations(app):
        if hasattr(mount, "routes") and not getattr(mount, "endpoint", None):
            yield from _apps(mount.app, prefix + (getattr(mount, "path", None) or ""))


def _priced_operations(shop: Shop, prefix: str, app: FastAPI) -> Iterator[tuple[str, str, Route]]:
    for operation in _operations(app):
        if getattr(operation, "dependant", None) is None:
            continue
        dependency, path = _closest(operation, {}), operation.path_format
        for method in sorted(getattr(operation, "methods", None) or ()):
            try:
                found = shop.index.find(method, path, prefix)
            except RequestError:
                found = None
            if found and isinstance(found[0], Route) and not found[0].free:
                yield path, method, found[0]
            elif dependency:
                route = _bind(shop, dependency, operation, method.replace("HEAD", "GET"), prefix)
                if not route.free:
                    yield path, method, route


def attach(shop: Shop, wrapped: object, outer: object) -> None:
    """Have the app's priced routes show in its OpenAPI document and in discovery."""
    while not hasattr(wrapped, "routes") and hasattr(wrapped, "app"):
        wrapped = wrapped.app
    app = wrapped if isinstance(wrapped, FastAPI) or outer is None else outer
    for prefix, api in _apps(app):
        _attach_one(shop, prefix, api)


def _attach_one(shop: Shop, prefix: str, app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, object]:
        document = generate()
        for path, method, route in _priced_operations(shop, prefix, app):
            if operation := document.get("paths", {}).get(path, {}).get(method.lower()):
                annotate(operation, route)
        return document

    def discover() -> None:
        for path, method, route in _priced_operations(shop, prefix, app):
            if route.definition.bazaar and not route.accepts.knows_input:
                document = generate()
                route.accepts.describe_input(
                    _input_schema(document, document["paths"].get(path, {}).get(method.lower(), {}))
                )

    app.openapi = openapi  # type: ignore[method-assign]
    shop.routes.discoverers.append(discover)


def _input_schema(document: dict[str, Any], operation: dict[str, Any]) -> dict[str, Any]:
    body = (
        operation.get("requestBody", {})
        .get("content", {})
        .get("application/json", {})
        .get("schema")
    )
    query = [
        parameter for parameter in operation.get("parameters", ()) if parameter["in"] == "query"
    ]
    schema = body or {
        "type": "object",
        "properties": {parameter["name"]: parameter["schema"] for parameter in query},
        "required": [parameter["name"] for parameter in query if parameter.get("required")],
    }

    def inline(node: Any, within: tuple[str, ...]) -> Any:
        if isinstance(node, list):
            return [inline(item, within) for item in node]
        if not isinstance(node, dict):
            return node
        reference = node.get("$ref")
        if isinstance(reference, str):
            target = document["components"]["schemas"][reference.rpartition("/")[2]]
            return {} if reference in within else inline(target, (*within, reference))
        return {key: inline(value, within) for key, value in node.items()}

    return dict(inline(schema, ()))
