"""The ASGI middleware: finding a request's route, selling it, and calling the app."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Never, Unpack

from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from x402_pricing.errors import ConfigError, RequestError
from x402_pricing.keywords import HttpSettingKeys
from x402_pricing.pricing import Config, open_shop
from x402_pricing.shop.for_web import (
    METHODS,
    OPENAPI_PATH,
    PAYMENT,
    SOLD,
    Audit,
    Detour,
    Payment,
    Reply,
    Route,
    Shop,
    ShopHandle,
    Survey,
    drive_async,
    error_reply,
    refuse_server,
    refuse_tools,
)

from .._shared.app_openapi import AsgiAnswer, is_free_look
from .._shared.apps import (
    KnownHandlers,
    is_app,
    list_prices_in_code,
    mounted_apps,
    schema_of,
    take_survey,
)
from .._shared.asgi import AsgiRequest, headers_of, send_reply, split_path
from .._shared.asgi_exchange import EXCHANGE, Exchange, current_exchange, give_up
from .._shared.cors import cors_for_asgi, with_cors
from .._shared.framework import Cors, Mounted, frameworks_in_use
from .._shared.own_cors import own_cors
from .._shared.wrappers import layers, takes
from .http_middleware import answers_outside, has_middleware
from .lifespan import run_lifespan

_CORS_IS_INSIDE = (
    "CORSMiddleware is inside PricingMiddleware, so no browser can read a 402 and pay; "
    "call add_middleware(CORSMiddleware, ...) last, or put it first in middleware=[...]"
)


class PricingMiddleware:
    """Charges for an ASGI app's routes: those in the settings, and those that use `priced`.

    It also serves the status, receipt and discovery paths. A handler finds its `Payment` in
    `request.scope["x402_pricing.payment"]`.

    Args:
        app: The ASGI app. `add_middleware` passes it for you.
        config: The path of a settings file, a mapping of settings, or a `Pricing` to share. By
            default it is the file that `X402_CONFIG` names, if any.
        **settings: Any setting, such as `pay_to`, `network`, `facilitator`, `store` or `routes`.
            These win over `config` and the environment. The manual's Settings page lists them.

    Raises:
        ConfigError: A setting is wrong or missing. Under `add_middleware`, the server's start-up fails.
    """

    _strict_bodies = False
    _indexed_at: int

    def __init__(
        self,
        app: ASGIApp,
        config: Config = None,
        *_server: Never,
        **settings: Unpack[HttpSettingKeys],
    ) -> None:
        self.app = app
        self._given = config, settings, _server
        self._handle: ShopHandle | None = None
        self._attached = False
        self._exchanges: set[Exchange] = set()
        self._reviewed: Shop | None = None
        self._cors: Cors | None = None
        self._before_body: Callable[[Exchange], Awaitable[None]] | None = None
        # FastAPI applies its own root_path only once a request is inside it.
        root = getattr(app, "root_path", "")
        self._root = root if isinstance(root, str) else ""
        try:
            self._open()
        except ConfigError:
            # Starlette builds its middleware during the lifespan call, and uvicorn takes an exception there to mean
            # "no lifespan here", and starts anyway. So it is raised again later, as a failed start-up.
            if not _is_inside_starlette(app):
                raise

    def _open(self) -> ShopHandle:
        config, settings, server = self._given
        refuse_server(server)
        refuse_tools(settings)
        _refuse_wsgi(self.app)
        self._handle = open_shop(config, settings)
        self._handle.prepare_each(self._audit_in)
        return self._handle

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._start_up(scope, receive, send)
        if "path" not in scope:  # some protocol that has no routes
            return await self.app(scope, receive, send)
        shop = (self._handle or self._open()).get()
        if shop is not self._reviewed:
            self._review(self._attach(scope), self._root or scope.get("root_path", ""))
        outer: Exchange | None = scope.get(EXCHANGE)
        if outer:
            is_awaited = outer.delivery is not None and outer.delivery.is_awaited
            if outer is not current_exchange.get():  # it is another call's, which still runs
                its_own = (EXCHANGE, SOLD) if is_awaited else (EXCHANGE,)
                scope = {key: scope[key] for key in scope if key not in its_own}
            elif is_awaited:
                return await self.app(scope, receive, send)
        root, path = self._root or scope.get("root_path", ""), scope["path"]
        if root:
            root, path = split_path(scope, root)
        raw_path = scope.get("raw_path") or b""
        escaped = (
            raw_path.partition(b"?")[0].decode("latin-1").removeprefix(root)
            if b"%" in raw_path
            else ""
        )
        if scope["type"] != "http":
            return await self._guard_socket(scope, receive, send, root, path, escaped)
        method = scope["method"].upper()
        if path == OPENAPI_PATH or (self._own_cors and method == "OPTIONS"):
            await self._catch_up(shop)
        if self._own_cors and method == "OPTIONS":
            asked = AsgiRequest(scope, receive, root, path, {})
            if preflight := self._own_cors.preflight(asked, self._index, self._audit_in(shop)):
                return await send_reply(send, preflight)
        try:
            found = self._index.find(method, path, root, escaped)
        except RequestError as error:
            return await self._answer(scope, send, method, error_reply(error))
        if path == OPENAPI_PATH and shop.openapi and is_free_look(method, found):
            if await self._serve_apps_openapi(shop, scope, receive, send):
                return None
            found = shop.openapi, {}
        if found is None and self._before_body is None:
            return await self.app(scope, receive, send)
        if found is None:
            return await self._serve(Exchange(shop, scope, receive, send, answers_outside))
        request = AsgiRequest(scope, receive, root, path, found[1])
        request.strict_body, request.schema = self._strict_bodies, self._schema
        outcome = await drive_async(
            shop.edge.enter(found[0], request, self._handlers.takes), orphaned=give_up
        )
        if isinstance(outcome, Reply):
            if method != "GET":
                await request.discard_upload()
            return await self._answer(scope, send, method, outcome)
        exchange = Exchange(shop, scope, receive, send, answers_outside)
        exchange.adopt(request, outcome)
        exchange.may_follow_detour = outcome.follows_detours
        return await self._serve(exchange)

    async def _catch_up(self, shop: Shop) -> None:
        """For what goes by the prices and is no sale. They also decide who answers for OpenAPI."""
        await drive_async(shop.upkeep.get_ready())
        if self._indexed_at != shop.routes.price_changes:
            self._make_index(shop)

    def _make_index(self, shop: Shop) -> None:
        self._indexed_at = shop.routes.price_changes
        self._index = shop.index_beside(self._audit_in(shop).app_routes)

    async def _serve_apps_openapi(
        self, shop: Shop, scope: Scope, receive: Receive, send: Send
    ) -> bool:
        """Returns whether it has one."""
        answer = AsgiAnswer()
        # With no extensions, since a document sent as a file's path could not be read.
        asked = {**scope, "extensions": {}, PAYMENT: Payment()}
        try:
            await self._serve(Exchange(shop, asked, receive, answer.hold, answers_outside))
        except Exception:
            if answer.may_be_one or not answer.has_begun:
                raise
        if answer.is_one:
            await answer.pass_on(send)
        return answer.is_one

    def _answer(self, scope: Scope, send: Send, method: str, reply: Reply) -> Awaitable[None]:
        if self._cors:
            reply = with_cors(reply, self._cors, scope)
        if self._own_cors:
            reply = reply._replace(headers=self._own_cors.add_to(reply.headers, headers_of(scope)))
        return send_reply(send, reply, method)

    async def _serve(self, exchange: Exchange) -> None:
        scope, error = exchange.scope, None
        outer, scope[EXCHANGE] = scope.get(EXCHANGE), exchange
        token = current_exchange.set(exchange)
        exchange.before_body, exchange.own_cors = self._before_body, self._own_cors
        untouched = dict(scope) if exchange.may_follow_detour else scope
        self._exchanges.add(exchange)
        try:
            await self.app(scope, exchange.receive, exchange.send)
            if detour := exchange.detour:
                exchange.detour, exchange.may_follow_detour, exchange.has_begun = None, False, False
                await self.app(_at_detour(untouched, detour), exchange.receive, exchange.send)
        except BaseException as raised:
            error = raised
            if not (exchange.has_stopped_the_app and isinstance(raised, Exception)):
                raise
        finally:
            # An outer middleware may use the scope again.
            scope[EXCHANGE] = outer
            if outer is None:
                del scope[EXCHANGE]
            current_exchange.reset(token)
            try:
                if exchange.request or exchange.refusal:
                    await exchange.close(error)
            finally:
                self._exchanges.discard(exchange)
                if exchange.request:
                    exchange.request.drop_body()

    async def _guard_socket(
        self, scope: Scope, receive: Receive, send: Send, root: str, path: str, raw: str
    ) -> None:
        """Only HTTP can pay, so nothing else may open on a path that has a price for any method."""
        assert self._reviewed
        exact = self._reviewed.routes.exact
        try:
            every = {method: self._index.find(method, path, root, raw) for method in METHODS}
            routes = {
                m: found[0] for m, found in every.items() if found and isinstance(found[0], Route)
            }
            if routes:
                await self._catch_up(self._reviewed)
            # It opens with a GET, so a free route for that very path lets it in.
            is_let_in = routes.get("GET") in exact and routes["GET"].free
            priced = not is_let_in and any(not route.free for route in routes.values())
        except RequestError:
            priced = True
        if not priced:
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008, "reason": "payment required"})
        else:
            raise RuntimeError(f"a {scope['type']} connection cannot pay, so it was refused")

    def _attach(self, scope: Scope) -> Shop:
        handle = self._handle or self._open()
        if not self._attached:
            handle.prepare_each(partial(list_prices_in_code, self._asgi_apps))
            if schema := schema_of(self.app):
                handle.prepare_each(lambda shop: shop.routes.schemas.append(schema))
            for framework in frameworks_in_use():
                self._before_body = self._before_body or framework.before_body
                framework.attach(handle, self.app, scope.get("app"))
        self._attached = True
        return handle.get()

    def _asgi_apps(self) -> list[Mounted]:
        """The others' prices in code are sold by their own shops."""
        apps = mounted_apps(self.app)
        return [each for each in apps if each.framework and each.framework.speaks_asgi(each.app)]

    def _audit_in(self, shop: Shop) -> Audit:
        return shop.routes.audit(self._take_survey)

    def _take_survey(self) -> Survey | None:
        assert self._handle
        survey = take_survey(self.app)
        shop = self._handle.get()
        has_prices = any(not route.free for _, route in shop.routes.configured)
        if survey and has_prices and not shop.settings.root.cors:
            survey.doubts += [_CORS_IS_INSIDE] if has_middleware(self.app, CORSMiddleware) else []
        return survey

    def _review(self, shop: Shop, root: str) -> None:
        """At the first request, when the app has all its routes and its prefix is known."""
        audit = self._audit_in(shop)
        audit.report(root)
        shop.routes.discover()  # a server need not have sent a lifespan event
        self._make_index(shop)
        self._cors = cors_for_asgi(self.app)
        self._own_cors = own_cors(shop)
        self._schema = schema_of(self.app)
        for mounted in mounted_apps(self.app):
            if mounted.framework:
                mounted.framework.watch(mounted)
        self._handlers = KnownHandlers(shop, self.app, is_asgi=True)
        self._reviewed = shop

    async def _start_up(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            shop = self._attach(scope)
            await asyncio.to_thread(shop.start)
        except ConfigError as error:
            await receive()
            await send(
                {
                    "type": "lifespan.startup.failed",
                    "message": f"x402-pricing cannot start: {error}",
                }
            )
            raise
        # Only once it has started, since an app may add routes as it does.
        report = partial(self._audit_in(shop).report, self._root or None)
        await run_lifespan(self.app, scope, receive, send, report, partial(self._finish, shop))

    async def _finish(self, shop: Shop) -> None:
        """A server that has run out of patience has just cancelled its requests."""
        for exchange in list(self._exchanges):
            exchange.is_server_stopping = True
        await shop.upkeep.finish(self._is_selling)

    def _is_selling(self) -> bool:
        return any(exchange.is_selling for exchange in list(self._exchanges))


def _at_detour(scope: Scope, detour: Detour) -> Scope:
    headers = [(name, value) for name, value in scope["headers"] if name.lower() != b"host"]
    headers.insert(0, (b"host", detour.host.encode("latin-1")))
    moved = {"scheme": detour.scheme, "headers": headers, "path": detour.path, "raw_path": None}
    return {**scope, **moved}


def _refuse_wsgi(app: object) -> None:
    if takes(app, 2) and not takes(app, 3):
        raise ConfigError(
            "this is the middleware for ASGI, and the app speaks WSGI; write: "
            "from x402_pricing.integrations.wsgi import PricingMiddleware"
        )


def _is_inside_starlette(app: object) -> bool:
    """Whether `app` is the inner part of a Starlette app's middleware, which ends in `ExceptionMiddleware`."""
    return any(type(layer) is ExceptionMiddleware for layer in layers(app, is_app))
