"""Ways to write `priced` that FastAPI would never run."""

import logging
import sys
from typing import Annotated

import pytest
from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import FastAPIError
from fastapi.responses import PlainTextResponse
from fastapi.testclient import TestClient

from x402_pricing import ConfigError, Payment
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware


@pytest.fixture
def app(market):
    made = FastAPI()
    made.add_middleware(PricingMiddleware, config=market.pricing({"GET /configured": "$0.02"}))
    return made


def statuses(app, *urls):
    with TestClient(app, raise_server_exceptions=False) as client:
        return [client.get(url).status_code for url in urls]


def test_without_depends_nothing_is_served_and_the_line_is_named(app, logged):
    line = sys._getframe().f_lineno + 3

    @app.get("/default")
    def default(payment=priced("$0.01")): ...

    @app.get("/annotated")
    def annotated(payment: Annotated[Payment, priced("$0.01")]): ...

    @app.get("/listed", dependencies=[priced("$0.01")])
    def listed(): ...

    def account(payment: Payment = priced("$0.01")): ...

    @app.get("/nested")
    def nested(account=Depends(account)): ...

    app.get("/free")(lambda: 1)
    assert statuses(app, "/default", "/annotated", "/listed", "/nested", "/free") == [500] * 4 + [
        200
    ]
    assert len(logged(logging.ERROR)) == 4
    assert logged(logging.ERROR)[0] == (
        f"{__file__}, line {line}: priced(...) charges nothing as it stands; write Depends(priced(...))"
    )


def test_without_depends_or_the_middleware_nothing_is_served():
    app = FastAPI()
    app.get("/x")(lambda payment=priced("$0.01"): "goods")
    with pytest.raises(RuntimeError, match=r"write Depends\(priced"):
        TestClient(app).get("/x")


def test_a_route_that_the_settings_price_goes_on_selling(app, market):
    app.get("/configured")(lambda payment=priced("$0.01"): str(payment.amount.normalize()))
    assert market.buyer.request(TestClient(app), "GET", "/configured").json() == "0.02"


def test_as_a_decorator_it_is_refused_at_once(app):
    with pytest.raises(
        ConfigError, match=r"line \d+: priced\(...\) is no decorator; write dependencies="
    ):

        @priced("$0.01")
        @app.get("/x")
        def called(): ...

    with pytest.raises(ConfigError, match=r"line \d+: bare has no price; write dependencies="):

        @priced
        @app.get("/y")
        def bare(): ...


def test_depends_on_priced_itself_is_refused_by_fastapi(app):
    with pytest.raises(FastAPIError):
        app.get("/x")(lambda payment=Depends(priced): "goods")


def test_on_a_starlette_route_it_serves_nothing(app, logged):
    def plain(request, payment=Depends(priced("$0.01"))):
        return PlainTextResponse("goods")

    router = APIRouter()
    router.add_route("/included", plain)
    app.add_route("/plain", plain)
    app.include_router(router)
    assert statuses(app, "/plain", "/included") == [500, 500]
    assert "works only on FastAPI's own routes" in logged(logging.ERROR)[0]


def test_called_in_a_request_and_never_used_it_serves_nothing(app, logged):
    @app.get("/in-the-body")
    def in_the_body():
        payment = priced("$0.01")
        return f"goods for {payment}"

    @app.get("/from-a-dependency")
    async def from_a_dependency(payment=Depends(lambda: priced("$0.01"))):
        return "goods"

    assert statuses(app, "/in-the-body", "/from-a-dependency") == [500, 500]
    assert ["when it is called in a request" in text for text in logged(logging.ERROR)] == [
        True
    ] * 2


def test_it_may_be_made_in_a_request_to_be_awaited_or_for_a_new_route(app, market, logged):
    async def unless_a_member(request: Request, member: bool = False):
        if not member:
            await priced("$0.01")(request)

    app.get("/x", dependencies=[Depends(unless_a_member)])(lambda: "goods")

    @app.get("/add")
    def add():
        app.get("/new", dependencies=[Depends(priced("$0.01"))])(lambda: "goods")

    assert statuses(app, "/x", "/x?member=1", "/add", "/new") == [402, 200, 200, 402]
    assert market.buyer.request(TestClient(app), "GET", "/x").json() == "goods"
    assert logged(logging.ERROR) == []
