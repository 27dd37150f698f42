"""The `priced` dependency."""

from collections.abc import Callable, Container, Coroutine, Iterator
from functools import partial
from typing import Any

from fastapi import HTTPException, Request, WebSocketException, params, routing
from starlette.datastructures import UploadFile
from starlette.requests import HTTPConnection
from starlette.types import Scope

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_web import InCode, Payment, Route, RouteSpec, Shop, drive_async

from .._shared.asgi import AsgiRequest, split_path
from .._shared.asgi_exchange import EXCHANGE, Exchange, give_up
from .parameters import read_through
from .routing import Routed
from .validation import is_called_after_validation

ON_THE_ROUTE = "write dependencies=[Depends(priced(...))] in the route's decorator"


class Priced(params.Depends):
    """It is itself a `Depends`, so that where one was left out, FastAPI runs `WithoutDepends`."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, spec: RouteSpec, place: str) -> None:
        super().__init__(WithoutDepends(spec, place))
        self.spec, self.place = spec, place
        self.note_use: Callable[[], object] | None = None
        # FastAPI only looks here, to see whether to await it. Python calls the method below.
        vars(self)["__call__"] = Priced._sell

    def __call__(self, connection: HTTPConnection) -> Coroutine[Any, Any, Payment]:
        """Not async, so that it can refuse at once to be a decorator."""
        if not isinstance(connection, HTTPConnection):
            raise ConfigError(f"{self.place}: priced(...) is no decorator; {ON_THE_ROUTE}")
        return self._sell(connection)

    async def _sell(self, connection: HTTPConnection) -> Payment:
        if self.note_use:
            self.note_use()
        if not isinstance(connection, Request):
            raise WebSocketException(1008, "payment required")
        exchange: Exchange | None = connection.scope.get(EXCHANGE)
        if exchange is None:
            raise RuntimeError(
                "priced(...) cannot settle payments on its own, so nothing was served; add this line: "
                "app.add_middleware(PricingMiddleware)  # from x402_pricing.integrations.starlette"
            )
        await _check_out(exchange, connection.scope, self, connection)
        if exchange.refusal or not exchange.delivery:
            # The middleware sends the rest.
            raise HTTPException(exchange.refusal.status if exchange.refusal else 500)
        exchange.delivery.mark()  # the body may have been asked for in another task
        return exchange.delivery.payment


class WithoutDepends:
    def __init__(self, spec: RouteSpec, place: str) -> None:
        self.spec = spec
        self.mistake = (
            f"{place}: priced(...) charges nothing as it stands; write Depends(priced(...))"
        )

    async def __call__(self, connection: HTTPConnection) -> Payment:
        exchange: Exchange | None = connection.scope.get(EXCHANGE)
        if exchange and exchange.delivery and exchange.is_decided:  # by another price
            return exchange.delivery.payment
        raise RuntimeError(self.mistake)


class _InCodeRequest(AsgiRequest):
    # Given if the body has gone to the app, because a middleware inside ours read it before the route was known.
    parsed: Request | None = None

    async def run_async(self) -> None:
        if self.parsed is None:
            await super().run_async()
            return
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
    if exchange.is_decided or isinstance(exchange.request, _InCodeRequest):
        return
    # An included router's dependencies are on a per-inclusion copy of the route, in newer versions of FastAPI.
    operation = scope.get("fastapi", {}).get("effective_route_context") or scope.get("route")
    declared = closest(operation, getattr(scope.get("app"), "dependency_overrides", {}))
    dependency = declared or asking
    if dependency is None:
        return
    route = _route_of(exchange.shop, scope["method"], in_code_of(dependency.spec, operation, ""))
    root, path = split_path(scope, scope.get("root_path", ""))
    values = {name: str(value) for name, value in scope.get("path_params", {}).items()}
    request = _InCodeRequest(scope, exchange.next_message, root, path, values)
    request.parsed = parsed if exchange.has_received else None
    request.schema = partial(read_through, Routed(operation, "", scope.get("path_params", {})))
    # One that a handler calls by itself comes after validation.
    will_call = declared is not None and is_called_after_validation()
    entering = exchange.shop.edge.enter(route, request, lambda _: will_call)
    exchange.adopt(request, await drive_async(entering, orphaned=give_up))


def _route_of(shop: Shop, method: str, price: InCode) -> Route:
    if route := shop.routes.known_in_code(method, price.key):
        return route
    shop.routes.discover()  # which knows the mount prefix, and so the route's full name
    return shop.routes.add_in_code(method, price)


def in_code_of(spec: RouteSpec, operation: object, prefix: str) -> InCode:
    path = getattr(operation, "path_format", "/")
    return InCode(spec, prefix + path, (id(spec), path, id(getattr(operation, "endpoint", None))))


def operations(app: object) -> Iterator[Any]:
    """Newer versions of FastAPI keep an included router whole, and give its routes with their context."""
    with_contexts = getattr(routing, "iter_route_contexts", iter)
    found: Iterator[Any] = with_contexts(getattr(app, "routes", ()))
    return found


def closest(operation: object, overridden: Container[object]) -> Priced | None:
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
