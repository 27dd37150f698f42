"""One shop, built on each integration in turn, so that one test can run against all of them."""

import base64
import itertools
import json
import re
import socket
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from types import SimpleNamespace
from typing import Any

import django
import fastapi
import flask
from django.conf import settings as django_settings
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path as django_path
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from x402.extensions.payment_identifier import (
    declare_payment_identifier_extension,
)

from x402_pricing import Pricing
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import current_payment, paywall
from x402_pricing.testing import Buyer

from .servers import ASGI_SERVERS, WSGI_SERVERS, client_for_threads, serving_on
from .tools import TOOL_SERVERS, AsToolCalls, tools_for

SELLER, OTHER_SELLER = "0x" + "11" * 20, "0x" + "22" * 20
INTEGRATIONS = ("asgi", "fastapi", "flask", "django")
ON_GRANIAN = ("fastapi_granian", "flask_granian")
START = Decimal(100)
ORIGIN = {"origin": "http://localhost:3000"}
PREFLIGHT = ORIGIN | {
    "access-control-request-method": "GET",
    "access-control-request-headers": "payment-signature",
}
APP_FAILED = "charged, and then the app failed; refund the buyer"
NOT_DELIVERED = "charged, but nothing was delivered; refund the payer"

django_settings.configure(
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=None,
    SECRET_KEY="tests",
    LOGGING_CONFIG=None,
    DATA_UPLOAD_MAX_MEMORY_SIZE=None,
    REST_FRAMEWORK={
        "UNAUTHENTICATED_USER": None,
        "DEFAULT_AUTHENTICATION_CLASSES": [],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    },
)
django.setup()


class Clock:
    def __init__(self, moment):
        self.set(moment)

    def set(self, moment):
        self.now = datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()

    def __call__(self):
        return self.now


@dataclass
class Answer:
    """What a handler gives back. A body that is not bytes is streamed."""

    body: Any = b"the goods"
    status: int = 200
    headers: list = field(default_factory=list)
    media_type: str = "text/plain"


def decoded(header):
    return json.loads(base64.b64decode(header))


def terms(response):
    assert response.status_code == 402, response.text
    return decoded(response.headers["payment-required"])["accepts"][0]


def amount(response):
    return int(terms(response)["amount"])


def reason(response):
    assert response.status_code in (402, 412), response.text
    return decoded(response.headers["payment-required"])["error"]


def edited(headers, change):
    """The same payment header, after `change` has had its way with the payload."""
    payload = decoded(headers["PAYMENT-SIGNATURE"])
    change(payload)
    return {"PAYMENT-SIGNATURE": base64.b64encode(json.dumps(payload).encode()).decode()}


def without_quote(headers):
    return edited(headers, lambda payload: payload["accepted"]["extra"].pop("quote"))


def half_a_request(shop, paid):
    """A connection on which a paid request has been sent, and nothing read."""
    connection = socket.create_connection(("127.0.0.1", int(shop.url.rpartition(":")[2])))
    signature = paid["PAYMENT-SIGNATURE"]
    connection.sendall(
        f"GET /x HTTP/1.1\r\nHost: shop\r\nPayment-Signature: {signature}\r\n\r\n".encode()
    )
    return connection


def failing_after(*chunks):
    yield from chunks
    raise RuntimeError("the source broke")


class Books:
    """What a shop's `buyer` has spent, and what its `pricing` has on record."""

    @property
    def spent(self):
        return START - self.facilitator.sandbox.balance(self.buyer.address)

    @property
    def ledger(self):
        return list(self.pricing.payments())

    @property
    def outcomes(self):
        return [(entry["state"], entry["attention"]) for entry in self.ledger]

    @property
    def states(self):
        return [entry["state"] for entry in self.ledger]


class Shop(Books):
    def __init__(self, url, pricing, calls, facilitator, transport=None):
        self.url, self.pricing, self.calls, self.facilitator = url, pricing, calls, facilitator
        self.http = client_for_threads(url, timeout=30, transport=transport)
        self.get, self.post, self.request = self.http.get, self.http.post, self.http.request
        self.buyer = Buyer(facilitator.sandbox, START)

    def buy(self, url="/x", method="GET", **options):
        return self.buyer.request(self.http, method, url, **options)

    def sign(self, url="/x", method="GET", **options):
        return self.buyer.sign(self.request(method, url, **options))

    def new_key(self):
        record, key = self.pricing._shop.records.create_key("a buyer", "test")
        return SimpleNamespace(id=record["id"], headers={"authorization": f"Bearer {key}"})


def _each(routes):
    for key, given in (routes | {"GET /free": None}).items():
        method, path = key.split()
        is_route = isinstance(given, dict) and given.keys() & {"price", "match", "pricing", "type"}
        yield (
            ["GET", "POST", "OPTIONS"] if method == "*" else [method],
            path,
            given if is_route or given is None else {"price": given},
        )


def _starlette_endpoint(handle):
    async def endpoint(request: fastapi.Request):
        answer = await run_in_threadpool(
            handle, request.scope.get("x402_pricing.payment"), await request.body()
        )
        response = (Response if isinstance(answer.body, bytes) else StreamingResponse)(
            answer.body, answer.status, None, answer.media_type
        )
        response.raw_headers += [
            (name.lower().encode(), value.encode()) for name, value in answer.headers
        ]
        return response

    return endpoint


def _asgi(routes, handle, pricing):
    app = Starlette(
        routes=[
            Route(path, _starlette_endpoint(handle), methods=methods)
            for methods, path, _ in _each(routes)
        ]
    )
    app.add_middleware(starlette.PricingMiddleware, config=pricing)
    return app


def _fastapi(routes, handle, pricing):
    app = fastapi.FastAPI()
    for methods, path, route in _each(routes):
        dependencies = [] if route is None else [fastapi.Depends(priced(**route))]
        for method in methods + ["HEAD"] * ("GET" in methods):
            app.add_api_route(
                path, _starlette_endpoint(handle), methods=[method], dependencies=dependencies
            )
    app.add_middleware(starlette.PricingMiddleware, config=pricing)
    return app


def _flask(routes, handle, pricing):
    app = flask.Flask(__name__)
    for methods, path, route in _each(routes):

        def view(is_free=route is None, **_):
            answer = handle(
                None if is_free else current_payment._get_current_object(), flask.request.get_data()
            )
            return flask.Response(answer.body, answer.status, answer.headers, answer.media_type)

        rule = re.sub(r"\{(\w+)\}", r"<\1>", path)
        app.add_url_rule(
            rule,
            f"{methods} {path}",
            view if route is None else paywall(**route)(view),
            methods=methods,
        )
    app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, pricing)
    return app


def _django(routes, handle, pricing):
    def view(request, **_):
        answer = handle(request.environ.get("x402_pricing.payment"), request.body)
        kind = HttpResponse if isinstance(answer.body, bytes) else StreamingHttpResponse
        response = kind(answer.body, status=answer.status, content_type=answer.media_type)
        for name, value in answer.headers:
            if name.lower() == "set-cookie":
                response.cookies.load(value)
            else:
                response[name] = value
        return response

    class Urls:
        urlpatterns = tuple(
            django_path(re.sub(r"\{(\w+)\}", r"<\1>", path[1:]), view)
            for _, path, _ in _each(routes)
        )

    class Handler(WSGIHandler):
        def get_response(self, request):
            request.urlconf = Urls
            return super().get_response(request)

    return wsgi.PricingMiddleware(Handler(), pricing)


def _with_tools(*arguments):
    # Late, since the MCP servers do not install beside the least versions of our dependencies.
    from .tool_servers import app_with_tools

    return app_with_tools(*arguments)


@contextmanager
def open_shop(integration, routes, handler, facilitator, settings):
    calls = []

    def handle(payment, body):
        calls.append(call := SimpleNamespace(payment=payment, body=body))
        return (handler and handler(call)) or Answer()

    integration, _, server = integration.partition("_")
    is_wsgi, sells_tools = integration in ("flask", "django"), integration in TOOL_SERVERS
    server = (WSGI_SERVERS if is_wsgi else ASGI_SERVERS)[server == "granian"]
    configured = {"routes": routes} if integration in ("asgi", "django") else {}
    if sells_tools:
        configured = {"tools": tools_for(routes)}
    pricing = Pricing(configured, **{"pay_to": SELLER, "facilitator": facilitator.url} | settings)
    builders = {"asgi": _asgi, "fastapi": _fastapi, "flask": _flask, "django": _django}
    build = partial(_with_tools, integration) if sells_tools else builders[integration]
    app = build(routes, handle, pricing)
    try:
        with serving_on(server, app) as url:
            transport = AsToolCalls(verify=False) if sells_tools else None
            shop = Shop(url, pricing, calls, facilitator, transport)
            with shop.http:
                yield shop
    finally:
        pricing.close()


def declaring(required=False, price="$0.01"):
    extensions = {"payment-identifier": declare_payment_identifier_extension(required)}
    return {"price": price, "extensions": extensions}


def rising():
    counter = itertools.count(1)
    return lambda request: Decimal("0.001") * next(counter)
