"""One integration inside another, across the bridges between ASGI and WSGI."""

import a2wsgi
import fastapi
import flask
import httpx
import pytest
from asgiref.wsgi import WsgiToAsgi
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from x402_pricing import Payment
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import current_payment, paywall

from ..support.servers import serving_wsgi

ROUTES = {"GET /inner/x": "$0.05"}


def flask_app(pricing, with_middleware):
    app = flask.Flask(__name__)
    app.config["X402_CONFIG"] = pricing
    for name in "xy":
        app.add_url_rule(f"/{name}", name, paywall("$0.01")(lambda: current_payment.id))
    if with_middleware:
        app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, pricing)
    return app


def fastapi_app(pricing):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, config=pricing)

    @app.get("/x")
    @app.get("/y")
    def view(payment: Payment = fastapi.Depends(priced("$0.01"))):
        return fastapi.responses.PlainTextResponse(payment.id)

    return app


def in_asgi(inner, pricing):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, config=pricing)
    app.mount("/inner", inner)
    return serving(app)


def in_wsgi(inner, pricing):
    dispatcher = DispatcherMiddleware(flask.Flask(__name__), {"/inner": inner})
    return serving_wsgi(wsgi.PricingMiddleware(dispatcher, pricing))


SETUPS = {
    "paywall in ASGI": lambda inner, outer: in_asgi(
        a2wsgi.WSGIMiddleware(flask_app(inner, False)), outer
    ),
    "WSGI in ASGI": lambda inner, outer: in_asgi(
        a2wsgi.WSGIMiddleware(flask_app(inner, True)), outer
    ),
    "by asgiref": lambda inner, outer: in_asgi(WsgiToAsgi(flask_app(inner, True)), outer),
    "ASGI in ASGI": lambda inner, outer: in_asgi(fastapi_app(inner), outer),
    "ASGI in WSGI": lambda inner, outer: in_wsgi(a2wsgi.ASGIMiddleware(fastapi_app(inner)), outer),
    "WSGI in WSGI": lambda inner, outer: in_wsgi(flask_app(inner, True), outer),
}


@pytest.mark.parametrize("serve", SETUPS.values(), ids=SETUPS)
@pytest.mark.parametrize("shared", [False, True], ids=["two stores", "one store"])
@pytest.mark.parametrize("settle", ["after", "before"])
def test_it_is_charged_once_and_served(market, serve, shared, settle):
    outer = market.pricing(ROUTES, settle=settle)
    inner = outer if shared else market.pricing(ROUTES)
    # asgiref's bridge fails on a connection that uvicorn keeps alive, with or without us.
    closing = {"connection": "close"}
    with serve(inner, outer) as url, httpx.Client(base_url=url, headers=closing) as client:
        for path in ("/inner/x", "/inner/y") * 2:  # the outer one has no price for y
            assert client.get(path).status_code == 402
            paid = market.buyer.request(client, "GET", path)
            assert (paid.status_code, paid.text) == (200, paid.headers["payment-id"])
    assert market.received() == "0.12"


def test_a_paid_handlers_own_requests_are_not_paid_for_by_its_payment(market):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, config=market.pricing())
    app.get("/dear", dependencies=[fastapi.Depends(priced("$0.50"))])(lambda: "goods")

    @app.get("/batch", dependencies=[fastapi.Depends(priced("$0.01"))])
    async def batch(nested: bool = False):
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(app), base_url="http://shop"
        ) as inside:
            urls = () if nested else ("/dear", "/batch?nested=1")
            return [(await inside.get(url)).status_code for url in urls]

    with serving(app) as url, httpx.Client(base_url=url) as client:
        assert market.buyer.request(client, "GET", "/batch").json() == [402, 402]
