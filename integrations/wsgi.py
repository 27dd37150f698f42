"""Middleware for any WSGI app."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Any, Never
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from x402_pricing.errors import RequestError
from x402_pricing.pricing import Config, open_shop
from x402_pricing.shop.for_web import Delivery, Reply, drive, error_reply, refuse_server

from ._wsgi import (
    PAYMENT,
    SHOP,
    STATUS_LINES,
    WsgiRequest,
    already_charged,
    decoded,
)
from ._wsgi_delivery import FollowRedirect, deliver

__all__ = ["PricingMiddleware"]


class PricingMiddleware:
    """Charges for the routes of `config`, and serves the status and discovery paths.

    A handler finds its `Payment` in `environ["x402_pricing.payment"]`.
    """

    def __init__(
        self, app: WSGIApplication, config: Config = None, *_server: Never, **settings: Any
    ) -> None:
        refuse_server(_server)
        self.app = app
        owner = getattr(app, "__self__", app)  # `app.wsgi_app` is a bound method
        if "flask" in sys.modules and isinstance(owner, sys.modules["flask"].Flask):
            from ._flask_views import attach

            self._shop = open_shop(config, settings, owner.config)
            attach(self._shop, owner)
        else:
            self._shop = open_shop(config, settings)
        self._shop.start()

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        environ[SHOP] = self._shop
        root, path = environ.get("SCRIPT_NAME", ""), decoded(environ.get("PATH_INFO", ""))
        root = root and decoded(root).rstrip("/")
        outcome: Reply | Delivery
        try:
            found = self._shop.index.find(environ["REQUEST_METHOD"].upper(), path, root)
        except RequestError as error:
            outcome = error_reply(error)
        else:
            if found is None or already_charged(environ):
                return self.app(environ, start_response)
            request = WsgiRequest(environ, root, path, found[1])
            outcome = drive(self._shop.edge.enter(found[0], request))
        if isinstance(outcome, Reply):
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
