"""Seeing a response as the route gave it, behind Starlette's `BaseHTTPMiddleware`.

That middleware runs the route in a task of its own. It ends a response that broke off as if it
were whole, and lets the route go on to its background tasks while the payment is being settled.
"""

from starlette.middleware.base import BaseHTTPMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ._asgi import BODY, START
from ._exchange import EXCHANGE, Exchange
from ._survey import has_middleware, is_starlette, mounted_apps

# A middleware that holds the response until the route has returned must not be waited for.
_PATIENCE = 1.0
_CONTENT = (BODY, "http.response.pathsend")


def watch_routes(app: object) -> None:
    """In the app behind our middleware, and in those that it mounts, wherever that is needed."""
    for _, outermost, inner in mounted_apps(app):
        if is_starlette(inner) and has_middleware(outermost, BaseHTTPMiddleware):
            router = getattr(inner, "router", inner)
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
            if not exchange.is_selling or message["type"] not in (START, *_CONTENT):
                await send(message)
                return
            is_under_way = message["type"] == START or message.get("more_body", False)
            await send(message)
            if not is_under_way:
                await exchange.wait_for_settlement(_PATIENCE)

        try:
            await self.app(scope, receive, watched_send)
        except Exception:
            exchange.app_failed |= is_under_way
            raise
