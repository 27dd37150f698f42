"""Seeing what really becomes of a response, beside Starlette's `BaseHTTPMiddleware`.

That middleware runs the app in a task of its own. Inside ours, it ends a response that broke off as
if it were whole, and lets the route go on to its background tasks while the payment is being settled.
Outside ours, it may answer by itself, as at a timeout, and then drops the response without a word.
"""

from typing import Any

from starlette.middleware.base import BaseHTTPMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._shared.apps import is_app
from .._shared.asgi import CONTENT, START
from .._shared.asgi_exchange import EXCHANGE, Exchange
from .._shared.wrappers import held_by, is_a, layers

# A middleware that holds the response until the route has returned must not be waited for.
_PATIENCE = 1.0


def has_routes(app: object) -> bool:
    is_a_router = is_a(app, "starlette.routing", "Router")
    return is_a_router or is_a(app, "starlette.applications", "Starlette")


def has_middleware(outermost: object, kind: type) -> bool:
    """Whether a request passes through one on its way to the app's routes."""
    for layer in layers(outermost, is_app):
        added = getattr(layer, "user_middleware", ()) if has_routes(layer) else ()
        kinds = [type(layer), *(middleware.cls for middleware in added)]
        if any(isinstance(found, type) and issubclass(found, kind) for found in kinds):
            return True
    return False


def answers_outside(receive: object) -> list[Any]:
    """For each one that stands outside ours, the event that it sets once it has sent a response."""
    events = []
    while getattr(receive, "__name__", "") == "receive_or_disconnect":
        held = held_by(receive)
        if "response_sent" in held:
            events.append(held["response_sent"])
        request = getattr(held.get("wrapped_receive"), "__self__", None)
        receive = getattr(request, "receive", None)  # that of the next one out
    return events


def watch_routes(outermost: object, app: Any) -> None:
    """Those of an app that has such a middleware."""
    if has_routes(app) and has_middleware(outermost, BaseHTTPMiddleware):
        router = getattr(app, "router", app)
        if not isinstance(router.middleware_stack, _Watch):
            router.middleware_stack = _Watch(router.middleware_stack)


class _Watch:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange: Exchange | None = scope.get(EXCHANGE)
        if exchange is None:
            return await self.app(scope, receive, send)
        is_under_way = False

        async def watched_send(message: Message) -> None:
            nonlocal is_under_way
            if not exchange.is_selling or message["type"] not in (START, *CONTENT):
                await send(message)
                return
            is_under_way = message["type"] == START or message.get("more_body", False)
            await send(message)
            if not is_under_way:
                await exchange.wait_for_settlement(_PATIENCE)

        try:
            await self.app(scope, receive, watched_send)
        except Exception:
            exchange.has_broken_off |= is_under_way
            raise
