"""The `priced` dependency."""

from collections.abc import Callable, Container, Coroutine
from typing import Any

from fastapi import Request, params
from starlette.requests import HTTPConnection
from starlette.types import Scope

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_web import (
    HttpDelivery,
    InCode,
    Payment,
    Route,
    RouteSpec,
    Shop,
    drive_async,
)

from .._shared.asgi_exchange import EXCHANGE, Exchange, give_up
from .routing import operation_in
from .sale import RoutedRequest, exchange_of, payment_of, sell_in_handler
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
        exchange, request = exchange_of(connection, "priced(...)")
        is_declared = await sell_as_declared(exchange, request.scope, request)
        if not (is_declared or exchange.is_decided):  # a handler awaits it by itself
            await sell_in_handler(exchange, request, self.spec)
        return payment_of(exchange)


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


async def check_out_before_body(exchange: Exchange) -> None:
    """FastAPI parses the body before it runs dependencies. An unpaid call must get its 402 before that."""
    scope = exchange.scope
    if scope.get(EXCHANGE) is exchange and "route" in scope:
        await sell_as_declared(exchange, scope, None)


async def sell_as_declared(exchange: Exchange, scope: Scope, parsed: Request | None) -> bool:
    """Gives whether its route declares a price."""
    operation = operation_in(scope)
    dependency = closest(operation, getattr(scope.get("app"), "dependency_overrides", {}))
    if dependency and not (exchange.is_decided or isinstance(exchange.request, RoutedRequest)):
        price = in_code_of(dependency.spec, operation, "")
        route = _route_of(exchange.shop, scope["method"], price)
        request = RoutedRequest(exchange, scope, operation, parsed)
        will_call = is_called_after_validation()
        entering = exchange.shop.edge.enter(route, request, lambda _: will_call)
        exchange.adopt(request, await drive_async(entering, orphaned=give_up))
    elif dependency and exchange.delivery and _involves_a_sign_in(dependency, exchange.delivery):
        route = _route_of(
            exchange.shop, scope["method"], in_code_of(dependency.spec, operation, "")
        )
        second = exchange.shop.edge.refusal_of_second(exchange.delivery, route, route.bound)
        exchange.refusal = exchange.refusal or second
    return dependency is not None


def _involves_a_sign_in(dependency: Priced, delivery: HttpDelivery) -> bool:
    """Otherwise the price that let the request in simply wins."""
    return dependency.spec.options.sign_in or delivery.sale.is_only_signed_in


def _route_of(shop: Shop, method: str, price: InCode) -> Route:
    if route := shop.routes.known_in_code(method, price.key):
        return route
    shop.routes.discover()  # which knows the mount prefix, and so the route's full name
    return shop.routes.add_in_code(method, price)


def in_code_of(spec: RouteSpec, operation: object, prefix: str) -> InCode:
    path = getattr(operation, "path_format", "/")
    return InCode(spec, prefix + path, (id(spec), path, id(getattr(operation, "endpoint", None))))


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
