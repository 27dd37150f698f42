"""The ways to write `priced` or `require_payment` so that it never runs. Each would leave its route free."""

import inspect
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType
from typing import Any, get_args

from starlette.types import Receive, Scope, Send

from x402_pricing.errors import attached_wrongly, log
from x402_pricing.shop.for_web import Reply, RouteSpec, Survey, error_reply

from .._shared.asgi_exchange import Exchange, current_exchange
from ..starlette.framework import as_served
from .dependency import ON_THE_ROUTE, Priced, WithoutDepends, closest

_UNFINISHED = (
    "require_payment(...) failed, was cancelled or was not awaited, so nothing was served; "
    "in a sync handler, write anyio.from_thread.run(require_payment, request, price)"
)


def review_operation(survey: Survey, operation: Any) -> RouteSpec | None:
    """Note its mistakes, and return the price that it has, or was meant to have."""
    dependant = getattr(operation, "dependant", None)
    if dependant is None:
        return _review_plain_route(survey, operation)
    meant = None
    for call in _dependencies_of(dependant):
        if isinstance(call, WithoutDepends):
            survey.mistakes.append(call.mistake)
            meant = call.spec
    dependency = closest(operation, ())
    return dependency.spec if dependency else meant


def _dependencies_of(dependant: object) -> Iterator[Any]:
    """All that FastAPI will call for it."""
    for inner in getattr(dependant, "dependencies", ()):
        yield inner.call
        yield from _dependencies_of(inner)


def _review_plain_route(survey: Survey, operation: Any) -> RouteSpec | None:
    """Starlette's own routes have no dependencies, even in a FastAPI app."""
    dependency = next(_prices_in_signature(operation.endpoint), None)
    if dependency is None:
        return None
    mistake = (
        f"{dependency.place}: priced(...) works only on FastAPI's own routes; "
        f"add {operation.path} with app.get or the like, or price it under routes"
    )
    survey.mistakes.append(mistake)
    route = as_served(operation)
    if getattr(route.app, "func", None) is not _serve_only_if_paid:
        route.app = partial(_serve_only_if_paid, route.app, mistake)
    return dependency.spec


def _prices_in_signature(endpoint: object) -> Iterator[Priced]:
    if not inspect.isfunction(endpoint):
        return
    for parameter in inspect.signature(endpoint).parameters.values():
        for given in (parameter.default, *get_args(parameter.annotation)):
            candidates = given, getattr(given, "dependency", None)
            yield from (candidate for candidate in candidates if isinstance(candidate, Priced))


async def _serve_only_if_paid(
    app: Any, mistake: str, scope: Scope, receive: Receive, send: Send
) -> None:
    exchange = current_exchange.get()
    if not (exchange and exchange.is_decided):
        raise RuntimeError(mistake)
    await app(scope, receive, send)


def watch_if_made_in_a_request(dependency: Priced, maker: CodeType) -> None:
    exchange = current_exchange.get()
    if exchange is None:
        return
    check = partial(_refuse_if_unused, weakref.ref(dependency), dependency.place, maker)
    exchange.last_checks.add(check)
    dependency.note_use = partial(exchange.last_checks.discard, check)


def watch_until_done(exchange: Exchange, place: str) -> Callable[[], object]:
    """For `require_payment`. Gives what to call once it has come to its end."""

    def refuse(_: Exchange) -> Reply:
        log.error("%s: %s", place, _UNFINISHED)
        return error_reply(attached_wrongly())

    exchange.last_checks.add(refuse)
    return partial(exchange.last_checks.discard, refuse)


def _refuse_if_unused(
    dependency: "weakref.ref[Priced]", place: str, maker: CodeType, exchange: Exchange
) -> Reply | None:
    """One that is kept may be for a route that is added later, unless a dependency made it."""
    dependant = getattr(exchange.scope.get("route"), "dependant", None)
    makers = [getattr(call, "__code__", None) for call in _dependencies_of(dependant)]
    if exchange.is_decided or (dependency() is not None and maker not in makers):
        return None
    log.error(
        "%s: priced(...) charges nothing when it is called in a request; %s", place, ON_THE_ROUTE
    )
    return error_reply(attached_wrongly())
