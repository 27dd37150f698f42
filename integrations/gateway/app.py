"""The gateway as an ASGI app: CORS, then the admin API, then the pricing middleware, then the proxy."""

import os
import re
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from x402_pricing import Pricing
from x402_pricing.errors import ConfigError, RequestError, excerpt, log, under
from x402_pricing.shop.for_operators import Settings, Shop, admitted, spelling_of, target_of
from x402_pricing.shop.for_web import (
    ANY_METHOD,
    OPENAPI_PATH,
    Reply,
    RequestReader,
    Route,
    drive,
    drive_async,
    error_reply,
    json_reply,
    openapi_document,
)

from .._shared.asgi import START, AsgiRequest, send_reply, split_path
from .._shared.asgi_exchange import EXCHANGE
from .._shared.own_cors import cors_middleware
from ..admin.app import PATHS as ADMIN_PATHS
from ..admin.app import YIELDING_PATHS, AdminApp
from ..starlette import PricingMiddleware
from .masking import secrets_of
from .proxy import Destination, forward
from .sending import tls

# How `serve` hands its arguments to worker processes.
CONFIG_VARIABLE, RATES_VARIABLE = "X402_CONFIG", "_X402_SERVE_PRICING_FILE"
_PAYMENTS = (b"payment-signature", b"x-payment")


class _StrictMiddleware(PricingMiddleware):
    _strict_bodies = True

    def _review(self, shop: Shop, root: str) -> None:
        super()._review(shop, root)
        self._own_cors = None  # the gateway's is around all of it


class _Proxy:
    """Apart from the gateway, or the middleware would take the admin app for the one that it prices."""

    def __init__(self, shop: Shop) -> None:
        self._shop, self._destinations = shop, destinations(shop.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await receive()
            await send({"type": "lifespan.startup.complete"})
            await receive()
            self._shop.close()
            return await send({"type": "lifespan.shutdown.complete"})
        if scope["type"] != "http":
            return await send({"type": "websocket.close", "code": 1008})
        delivery = scope[EXCHANGE].delivery if EXCHANGE in scope else None
        try:
            if delivery is None:
                raise RequestError(404, "no_such_route", "This gateway has no such route.")
            destination = self._destinations[delivery.payment.route]
            return await forward(self._shop, destination, delivery, scope, receive, send)
        except RequestError as error:
            return await send_reply(send, error_reply(error), scope["method"])


class _Gateway:
    def __init__(self, pricing: Pricing) -> None:
        self._shop, settings = pricing._shop, pricing._shop.settings
        self._priced = _StrictMiddleware(_Proxy(self._shop), pricing)
        self._admin = AdminApp(pricing) if settings.root.admin.token else None
        self._admin_root = settings.root.admin.path or ""
        # A route with the very path of one of ours wins.
        self._taken_paths = {
            pattern.path.rstrip("/")
            for pattern, _ in self._shop.routes.configured
            if pattern.method in ("GET", ANY_METHOD)
        }
        self._started = time.monotonic()
        tls()  # slow, so not left to the first request

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            if self._admin and self._is_for_admin(self._admin, scope):
                return await self._admin({**scope, "root_path": self._admin_root}, receive, send)
            if scope["path"] == OPENAPI_PATH or b";" in (scope.get("raw_path") or b""):
                await drive_async(self._shop.upkeep.get_ready())  # both go by the prices
            own = self._own_reply(scope["path"]) if scope["method"] in ("GET", "HEAD") else None
            if own:
                return await send_reply(send, own, scope["method"])
            scope["headers"] = admitted(scope["headers"])
            try:
                self._check_path(scope, receive)
            except RequestError as error:
                return await send_reply(send, error_reply(error), scope["method"])
        return await self._priced(scope, receive, send)

    def _check_path(self, scope: Scope, receive: Receive) -> None:
        """Before pricing, since a payment may be settled before the request is sent."""
        raw_path = scope.get("raw_path") or b""
        is_paying = any(name in _PAYMENTS for name, _ in scope["headers"])
        if not (is_paying or b";" in raw_path):
            return
        root, path = split_path(scope, scope.get("root_path", ""))
        request, find = AsgiRequest(scope, receive, root, path, {}), self._shop.index.find
        route, request.params = find(request.method, path, root, spelling_of(request)) or (None, {})
        if not (isinstance(route, Route) and route.definition.target):
            return
        if b";" in raw_path:
            # Some servers drop it with what follows, and would serve a path that has another price.
            shorter = find(request.method, re.sub(";[^/]*", "", path), root)
            if not (route.bound.fixed and shorter and shorter[0] is route):
                scope["raw_path"] = raw_path.replace(b";", b"%3B")
        if is_paying:
            route.definition.target.address(RequestReader(request))

    def _is_for_admin(self, admin: AdminApp, scope: Scope) -> bool:
        path = f"{scope['path']}/"
        if self._admin_root:
            return path.startswith(f"{self._admin_root}/")
        if path.startswith(YIELDING_PATHS):
            is_a_route = self._shop.index.find(scope["method"], scope["path"]) is not None
            return admin._is_admin(scope) or not is_a_route
        return path.startswith(ADMIN_PATHS)

    def _own_reply(self, path: str) -> Reply | None:
        if path in self._taken_paths:
            return None
        if path == "/health":
            uptime = round(time.monotonic() - self._started, 3)
            return json_reply(200, {"status": "ok", "ok": True, "uptime": uptime})
        if path == OPENAPI_PATH and self._shop.openapi:
            return drive(self._shop.routes.now_and_then("gateway", self._openapi))
        return None

    def _openapi(self) -> Reply:
        routes = (route for _, route in self._shop.routes.configured)
        return json_reply(200, openapi_document(routes, "x402-pricing gateway"))


def destinations(settings: Settings) -> dict[str, Destination]:
    try:
        return {name: _destination(settings, name) for name in settings.routes}
    except ConfigError as error:
        raise settings.explain(error) from None


def _destination(settings: Settings, name: str) -> Destination:
    (pattern, spec), upstreams = settings.routes[name], settings.root.upstreams
    target, chosen = target_of(pattern, spec, settings.root), spec.options.upstream
    with under("routes", name, "upstream"):
        if target is None:
            problem = (
                f"there is no upstream {excerpt(chosen)}"
                if chosen
                else "this route names no upstream"
            )
            raise ConfigError(
                f"{problem}; name one of those under upstreams ({', '.join(upstreams) or 'none yet'})"
            )
    with under("routes", name, "path"):
        target.check()
    read = (source for part in spec.price.walk() for source in part.sources()) if spec.price else ()
    for header in {each.key for each in read if each.root == "headers"} & target.headers.keys():
        log.warning(
            "%s: its price reads the buyer's %s, but the upstream is sent your own; remove one of the two",
            name,
            header,
        )
    upstream = upstreams[target.upstream]
    secrets = secrets_of(upstream, [spec.options.path or ""], settings.secrets_in_use)
    return Destination(target, upstream.timeout, secrets)


def gateway(pricing: Pricing) -> ASGIApp:
    app, root = _Gateway(pricing), pricing._shop.settings.root
    cors = root.gateway.cors or root.cors
    return _with_one_vary(cors_middleware(app, cors)) if cors else app


def _with_one_vary(app: ASGIApp) -> ASGIApp:
    """The CORS middleware adds Origin even where the upstream has."""

    async def merging(scope: Scope, receive: Receive, send: Send) -> None:
        await app(scope, receive, lambda message: send(_merged_vary(message)))

    return merging


def _merged_vary(message: Message) -> Message:
    headers = message["headers"] if message["type"] == START else ()
    varied = b",".join(value for name, value in headers if name == b"vary")
    if not varied:
        return message
    names = {name.strip().lower(): name.strip() for name in varied.split(b",")}
    others = [pair for pair in headers if pair[0] != b"vary"]
    return {**message, "headers": [*others, (b"vary", b", ".join(names.values()))]}


def for_worker() -> ASGIApp:
    return gateway(
        Pricing(os.environ[CONFIG_VARIABLE], custom_pricing_file=os.environ.get(RATES_VARIABLE))
    )
