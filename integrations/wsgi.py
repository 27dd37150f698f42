"""Middleware for any WSGI app."""

import threading
from collections.abc import Iterable
from functools import partial
from typing import Never, Unpack
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from x402_pricing.errors import ConfigError, RequestError
from x402_pricing.keywords import HttpSettingKeys
from x402_pricing.pricing import Config
from x402_pricing.shop.for_web import (
    OPENAPI_PATH,
    PAYMENT,
    SOLD,
    Audit,
    Detour,
    Event,
    Headers,
    HttpDelivery,
    Payment,
    Reply,
    Shop,
    Survey,
    drive,
    error_reply,
    refuse_server,
    refuse_tools,
)

from ._shared.app_openapi import WsgiAnswer, is_free_look
from ._shared.app_shops import AppShops, app_with_settings
from ._shared.apps import KnownHandlers, schema_of, take_survey
from ._shared.cors import cors_for_wsgi, with_cors
from ._shared.own_cors import own_cors
from ._shared.wrappers import takes
from ._shared.wsgi import SHOPS, STATUS_LINES, WatchedInput, WsgiRequest, cors_headers_in, decoded
from ._shared.wsgi_response import ClosingChunks, FollowDetour, SoldResponse

__all__ = ["PricingMiddleware"]


class PricingMiddleware:
    """Charges for the routes of a WSGI app that the settings name.

    It also serves the status, receipt and discovery paths. A handler finds its `Payment` in
    `environ["x402_pricing.payment"]`.

    Args:
        app: The WSGI app; under Flask, `app.wsgi_app`.
        config: The path of a settings file, a mapping of settings, or a `Pricing` to share. By
            default it is the file that `X402_CONFIG` names, if any.
        **settings: Any setting, such as `pay_to`, `network`, `facilitator`, `store` or `routes`.
            These win over `config` and the environment. The manual's Settings page lists them.

    Raises:
        ConfigError: A setting is wrong or missing.
    """

    def __init__(
        self,
        app: WSGIApplication,
        config: Config = None,
        *_server: Never,
        **settings: Unpack[HttpSettingKeys],
    ) -> None:
        refuse_server(_server)
        refuse_tools(settings)
        _refuse_asgi(app)
        self.app = app
        found = app_with_settings(app)
        self._shops = AppShops(config, settings, found.app if found else None)
        if found and found.framework:
            found.framework.adopt(found.app, self._shops)
        self._reviewing = threading.Lock()
        self._reviewed: Shop | None = None
        self._shops.main_handle.prepare_each(self._audit_in)
        shop = self._shops.main
        shop.start()
        if shop.connection.ready:  # its admin API runs in another process
            shop.routes.announce()
            shop.store.prepare_for_forks()

    def _audit_in(self, shop: Shop) -> Audit:
        return shop.routes.audit(self._take_survey)

    def _take_survey(self) -> Survey | None:
        return take_survey(self.app)

    def _review(self, root: str) -> Shop:
        """At the first request, when the app has all its routes and settings."""
        with self._reviewing:
            self._shops.catch_up()
            shop = self._shops.main
            if shop is not self._reviewed:
                audit = self._audit_in(shop)
                audit.report(root)
                self._make_index(shop)
                self._cors = cors_for_wsgi(self.app)
                self._own_cors = own_cors(shop)
                self._schema = schema_of(self.app)
                self._handlers = KnownHandlers(shop, self.app, is_asgi=False)
                self._reviewed = shop
            return shop

    def _catch_up(self, shop: Shop) -> None:
        """For what goes by the prices and is no sale. They also decide who answers for OpenAPI."""
        drive(shop.upkeep.get_ready())
        if self._indexed_at != shop.routes.price_changes:
            self._make_index(shop)

    def _make_index(self, shop: Shop) -> None:
        self._indexed_at: int = shop.routes.price_changes
        self._index = shop.index_beside(self._audit_in(shop).app_routes)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        environ[SHOPS] = self._shops
        root, path = environ.get("SCRIPT_NAME", ""), decoded(environ.get("PATH_INFO", ""))
        root = root and decoded(root).rstrip("/")
        shop = self._shops.main
        if shop is not self._reviewed:
            shop = self._review(root)
        method = environ["REQUEST_METHOD"].upper()
        if path == OPENAPI_PATH or (self._own_cors and method == "OPTIONS"):
            self._catch_up(shop)
        if self._own_cors and method == "OPTIONS":
            asked = WsgiRequest(environ, root, path, {})
            if preflight := self._own_cors.preflight(asked, self._index, self._audit_in(shop)):
                start_response(STATUS_LINES[preflight.status], preflight.headers)
                return [preflight.body]
        try:
            found = self._index.find(method, path, root)
        except RequestError as error:
            return self._answer(error_reply(error), environ, start_response)
        is_asking = path == OPENAPI_PATH and is_free_look(method, found) and SOLD not in environ
        if is_asking and shop.openapi:
            answer = WsgiAnswer(self.app, environ | {PAYMENT: Payment()})
            if answer.is_one:
                return answer.pass_on(start_response)
            found = shop.openapi, {}
        if found is None:
            return self.app(environ, start_response)
        request = WsgiRequest(environ, root, path, found[1])
        request.schema = self._schema
        outcome = drive(shop.edge.enter(found[0], request, self._handlers.takes))
        if isinstance(outcome, Reply):
            body = self._answer(outcome, environ, start_response)
            discard_upload = None if method == "GET" else request.upload_discarder()
            return ClosingChunks(body, discard_upload) if discard_upload else body
        outcome.mark()
        if outcome.is_free:
            return self.app(environ, start_response)
        try:
            request.read_ahead()
        except BaseException:
            drive(outcome.take(Event.RAISED))
            raise
        sold = self._serve(outcome, environ)
        sold.headers = self._with_own_cors(sold.headers, environ)
        return sold.send(start_response)

    def _answer(
        self, reply: Reply, environ: WSGIEnvironment, start_response: StartResponse
    ) -> list[bytes]:
        if self._cors:
            reply = with_cors(reply, self._cors, environ)
        start_response(STATUS_LINES[reply.status], self._with_own_cors(reply.headers, environ))
        return [b"" if environ["REQUEST_METHOD"] == "HEAD" else reply.body]

    def _with_own_cors(self, headers: Headers, environ: WSGIEnvironment) -> Headers:
        cors = self._own_cors
        return cors.add_to(headers, cors_headers_in(environ)) if cors else headers

    def _serve(self, delivery: HttpDelivery, environ: WSGIEnvironment) -> SoldResponse:
        if not delivery.follows_detours:
            return SoldResponse(delivery, partial(self.app, environ))
        untouched = dict(environ)
        body = environ["wsgi.input"] = WatchedInput(environ.get("wsgi.input"))
        try:
            return SoldResponse(delivery, partial(self.app, environ), lambda: not body.was_read)
        except FollowDetour as redirect:
            moved = _at_detour(untouched, redirect.detour, delivery.request.root)
        return SoldResponse(delivery, partial(self.app, moved))


def _at_detour(environ: WSGIEnvironment, detour: Detour, root: str) -> WSGIEnvironment:
    path = detour.path.removeprefix(root).encode().decode("latin-1")
    return environ | {"wsgi.url_scheme": detour.scheme, "HTTP_HOST": detour.host, "PATH_INFO": path}


def _refuse_asgi(app: object) -> None:
    if takes(app, 3) and not takes(app, 2):
        raise ConfigError(
            "this is the middleware for WSGI, and the app speaks ASGI; write: "
            "from x402_pricing.integrations.starlette import PricingMiddleware"
        )
