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
    Audit,
    Delivery,
    Payment,
    Reply,
    Shop,
    Survey,
    drive,
    error_reply,
    refuse_server,
    refuse_tools,
)

from ._app_openapi import WsgiAnswer, is_free_look
from ._app_shops import AppShops
from ._cors import cors_for_wsgi, with_cors
from ._layers import takes
from ._survey import nearest_flask, take_survey
from ._wsgi import PAYMENT, SHOPS, STATUS_LINES, WsgiRequest, already_charged, decoded
from ._wsgi_delivery import FollowRedirect, deliver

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
        flask_app = nearest_flask(app)
        self._shops = AppShops(config, settings, flask_app)
        if flask_app is not None:
            from ._flask_dispatch import adopt

            adopt(flask_app, self._shops)
        self._reviewing = threading.Lock()
        self._reviewed: Shop | None = None
        self._shops.main_handle.prepare_each(self._audit_in)
        self._shops.main.start()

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
                self._index = shop.index_beside(audit.app_routes)
                self._cors = cors_for_wsgi(self.app)
                self._reviewed = shop
            return shop

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        environ[SHOPS] = self._shops
        root, path = environ.get("SCRIPT_NAME", ""), decoded(environ.get("PATH_INFO", ""))
        root = root and decoded(root).rstrip("/")
        shop = self._shops.main
        if shop is not self._reviewed:
            shop = self._review(root)
        method = environ["REQUEST_METHOD"].upper()
        outcome: Reply | Delivery
        try:
            found = self._index.find(method, path, root)
        except RequestError as error:
            outcome = error_reply(error)
        else:
            if (
                path == OPENAPI_PATH
                and shop.openapi
                and is_free_look(method, found)
                and not already_charged(environ)
            ):
                answer = WsgiAnswer(self.app, environ | {PAYMENT: Payment()})
                if answer.is_one:
                    return answer.pass_on(start_response)
                found = shop.openapi, {}
            if found is None or already_charged(environ):
                return self.app(environ, start_response)
            request = WsgiRequest(environ, root, path, found[1])
            outcome = drive(shop.edge.enter(found[0], request))
        if isinstance(outcome, Reply):
            if self._cors:
                outcome = with_cors(outcome, self._cors, environ)
            start_response(STATUS_LINES[outcome.status], outcome.headers)
            return [] if environ["REQUEST_METHOD"] == "HEAD" else [outcome.body]
        environ[PAYMENT] = outcome.payment
        if outcome.is_free:
            return self.app(environ, start_response)
        outcome.announce()
        untouched = dict(environ) if outcome.settled_up_front else environ
        try:
            status, headers, body = deliver(outcome, partial(self.app, environ), may_follow=True)
        except FollowRedirect as redirect:
            untouched["PATH_INFO"] = redirect.path.removeprefix(root).encode().decode("latin-1")
            status, headers, body = deliver(outcome, partial(self.app, untouched))
        start_response(status, headers)
        return body


def _refuse_asgi(app: object) -> None:
    if takes(app, 3) and not takes(app, 2):
        raise ConfigError(
            "this is the middleware for WSGI, and the app speaks ASGI; write: "
            "from x402_pricing.integrations.starlette import PricingMiddleware"
        )
