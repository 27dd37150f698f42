"""The route key `sign_in`: its handler always has a proven payer, and it stands in for no payment."""

import asyncio
import logging
from decimal import Decimal
from pathlib import Path

import fastapi
import flask
import pytest
from fastapi.testclient import TestClient
from starlette.websockets import WebSocketDisconnect

from x402_pricing import ConfigError, access_pass, errors, free_tier, surge, tab
from x402_pricing.integrations import fastapi as for_fastapi
from x402_pricing.integrations import flask as for_flask
from x402_pricing.integrations import starlette, wsgi

from ...support.commands import cli, tried
from ...support.operators import admin_of
from ...support.servers import eventually
from ...support.shops import PREFLIGHT, SELLER, Answer, decoded, reason
from .conftest import NAME, ORIGIN, key_of, signed, signed_in

FREE = {"price": "$0", "sign_in": True}


def test_a_free_route_gives_its_handler_the_proven_payer(sell, stranger):
    cached = [("cache-control", "public, s-maxage=60")]
    shop = sell({"GET /x": FREE}, lambda call: Answer(headers=cached), sign_in=ORIGIN)
    asked = shop.get("/x")
    assert (reason(asked), asked.headers["cache-control"]) == ("sign_in_required", "no-store")
    assert decoded(asked.headers["payment-required"])["accepts"] == asked.json()["accepts"] == []

    answer = shop.get("/x", headers=signed(asked, stranger))
    assert (answer.status_code, answer.headers["cache-control"]) == (200, "private")
    [call] = shop.calls
    assert (call.payment.payer, call.payment.buyer, shop.ledger) == (stranger.address, None, [])


def test_a_handlers_refusal_of_one_wallet_stays_out_of_shared_caches(sell):
    shop = sell({"GET /x": FREE}, lambda call: Answer(status=404), sign_in=ORIGIN)
    answer = signed_in(shop)
    assert (answer.status_code, answer.headers["cache-control"]) == (404, "private")


def test_a_browser_may_send_the_header_and_read_the_402(sell):
    shop = sell(
        {"GET /x": FREE}, sign_in=ORIGIN, cors={"allowed_origins": "*", "allowed_headers": []}
    )
    preflight = PREFLIGHT | {"access-control-request-headers": NAME}
    answer = shop.request("OPTIONS", "/x", headers=preflight)
    assert answer.status_code == 200
    assert NAME in answer.headers["access-control-allow-headers"]
    asked = shop.get("/x", headers={"origin": PREFLIGHT["origin"]})
    assert asked.headers["access-control-allow-origin"] == "*"
    assert "PAYMENT-REQUIRED" in asked.headers["access-control-expose-headers"]


@pytest.mark.parametrize(
    ("price", "settings"),
    [
        (lambda request: "$0", {}),
        (free_tier("$0.01", requests=1, period="1d"), {}),
        (tab("$0.01", period="P1M", limit="$1"), {"identify": lambda request: "acme"}),
        ("$0.01", {"exempt": lambda request: True}),
    ],
    ids=["function", "free tier", "tab", "exempt"],
)
def test_every_way_in_without_a_payment_needs_the_wallet(open_one, price, settings):
    shop = open_one({"GET /x": {"price": price, "sign_in": True}}, **settings)
    assert (reason(shop.get("/x")), shop.calls, shop.ledger) == ("sign_in_required", [], [])
    answer = signed_in(shop)
    assert (answer.status_code, answer.headers["cache-control"]) == (200, "private")
    assert [call.payment.payer for call in shop.calls] == [shop.buyer.address]


def test_a_free_request_with_no_room_is_told_to_come_back(open_one, clock):
    price = free_tier(surge("$0.01", capacity="1/s", max="$1"), requests=4, period="1d")
    shop = open_one({"GET /x": {"price": price, "sign_in": True}}, clock=clock)
    answers = [signed_in(shop) for _ in range(4)]
    assert [each.status_code for each in answers] == [200, 200, 200, 503]
    clock.now += int(answers[-1].headers["retry-after"])
    assert signed_in(shop).headers["payment-free-remaining"] == "0"
    assert (len(shop.calls), shop.spent) == (4, 0)


def test_a_payment_proves_its_wallet_and_a_token_does_not(open_one, stranger):
    shop = open_one({"GET /x": {"price": access_pass("$1", "1h"), "sign_in": True}})
    token = {"payment-pass": shop.buy().headers["payment-pass"]}
    assert reason(shop.get("/x", headers=token)) == "sign_in_required"
    assert signed_in(shop, key=stranger, headers=token).status_code == 200
    assert [call.payment.payer for call in shop.calls] == [shop.buyer.address, stranger.address]


def test_the_payment_of_a_bill_proves_its_wallet(open_one):
    route = {"price": tab("$0.01", period="P1M", limit="$0.01"), "sign_in": True}
    shop = open_one({"GET /x": route}, identify=lambda request: "acme")
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert [call.payment.payer for call in shop.calls] == [shop.buyer.address] * 2
    assert shop.spent == Decimal("0.01")


def test_a_live_price_leaves_the_wallet_needed(open_one):
    shop = open_one({"GET /x": FREE})

    def change_to(price, error):
        change = {"route": "GET /x", "price": price}
        assert admin_of(shop.pricing).put("/api/route-prices", json=change).status_code == 200
        eventually(lambda: reason(shop.get("/x")) == error)

    proof = signed(shop.get("/x"), key_of(shop))
    change_to("$0.02", "Payment required")
    assert shop.get("/x", headers=proof).status_code == 402
    paid = shop.sign()
    change_to("$0", "sign_in_required")
    assert shop.calls == []
    assert shop.get("/x", headers=paid).status_code == 200  # as it was quoted
    assert (shop.calls[0].payment.payer, shop.spent) == (shop.buyer.address, Decimal("0.02"))


def in_code(framework, pricing, declared=None, required=None):
    """A client of an app whose one route has these keys in its decorator, and in its handler."""
    if framework == "fastapi":
        app = fastapi.FastAPI()
        app.add_middleware(starlette.PricingMiddleware, config=pricing)
        dependencies = [fastapi.Depends(for_fastapi.priced(**declared))] if declared else []

        @app.get("/x", dependencies=dependencies)
        async def handler(request: fastapi.Request):
            if required:
                await for_fastapi.require_payment(request, **required)
            return {"payer": request.scope["x402_pricing.payment"].payer}

        return TestClient(app)

    def view():
        if required:
            for_flask.require_payment(**required)
        return {"payer": for_flask.current_payment.payer}

    app = flask.Flask(__name__)
    app.add_url_rule("/x", "x", for_flask.paywall(**declared)(view) if declared else view)
    app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, pricing)
    return app.test_client()


each_framework = pytest.mark.parametrize("framework", ["fastapi", "flask"])


@each_framework
@pytest.mark.parametrize(
    ("routes", "keys", "received"),
    [
        ({}, {"required": FREE}, "0"),
        ({}, {"required": {"price": access_pass("$1", "1h", name="feed")}}, "1"),
        ({}, {"declared": FREE, "required": FREE}, "0"),
        ({"GET /*": FREE}, {"declared": FREE}, "0"),
        ({"GET /*": FREE}, {"declared": {"price": "$0"}}, "0"),
        ({"GET /*": "$0"}, {"declared": FREE}, "0"),
        ({"GET /*": "$1"}, {"declared": FREE}, "2"),
        ({}, {"declared": {"price": "$1"}, "required": FREE}, "2"),
    ],
)
def test_in_code(market, framework, routes, keys, received):
    pricing = market.pricing(routes, sign_in=ORIGIN)
    client = in_code(framework, pricing, **keys)
    for _ in range(2):
        answer = market.buyer.request(client, "GET", "/x")
        assert (answer.status_code, answer.headers["cache-control"]) == (200, "private")
        assert market.buyer.address in answer.text
    assert market.received() == received
    assert len(list(pricing.payments())) == int(received)


@each_framework
@pytest.mark.parametrize(
    ("routes", "keys"),
    [
        ({"GET /x": FREE}, {"declared": {"price": "$1"}}),
        ({"GET /*": FREE}, {"declared": {"price": "$1"}}),
        ({"GET /x": FREE}, {"required": {"price": "$1"}}),
        ({}, {"declared": FREE, "required": {"price": "$1"}}),
        ({"GET /x": free_tier("$1", requests=9, period="1d")}, {"declared": FREE}),
        ({"GET /x": free_tier("$1", requests=9, period="1d")}, {"required": FREE}),
    ],
)
def test_a_second_price_is_not_skipped_for_a_sign_in_nor_a_sign_in_for_it(
    market, framework, routes, keys, logged, monkeypatch
):
    monkeypatch.setattr("x402_pricing.errors._log_once", errors._log_once.__wrapped__)
    client = in_code(framework, market.pricing(routes, sign_in=ORIGIN), **keys)
    answer = market.buyer.request(client, "GET", "/x")
    assert (answer.status_code, "payer" in answer.text) == (500, False)
    assert any("sign_in" in message for message in logged(logging.ERROR))


def test_nor_is_the_price_of_an_inner_app_that_has_no_sign_in(market):
    inner = in_code("fastapi", market.pricing({"GET /*": "$0"}), declared={"price": "$1"}).app
    outer = market.pricing({"GET /*": FREE}, sign_in=ORIGIN)
    client = TestClient(starlette.PricingMiddleware(inner, config=outer))
    answer = market.buyer.request(client, "GET", "/x")
    assert (answer.status_code, "payer" in answer.text) == (500, False)


def test_a_websocket_does_not_get_around_it(market):
    app = fastapi.FastAPI()
    pricing = market.pricing({"GET /x": FREE}, sign_in=ORIGIN)
    app.add_middleware(starlette.PricingMiddleware, config=pricing)

    @app.websocket("/x")
    async def socket(websocket: fastapi.WebSocket):
        await websocket.accept()

    with pytest.raises(WebSocketDisconnect), TestClient(app).websocket_connect("/x"):
        pass


def test_directories_are_not_told_that_it_has_a_price(sell):
    shop = sell({"GET /x": FREE, "GET /y": "$1"}, sign_in=ORIGIN)
    assert shop.get("/.well-known/x402").json()["resources"] == [f"{shop.url}/y"]
    paths = shop.get("/openapi.json").json()["paths"]
    assert "x-payment-info" in paths["/y"]["get"]
    assert "x-payment-info" not in paths.get("/x", {}).get("get", {})


def test_a_tool_that_is_made_from_the_route_is_refused(market):
    fastmcp = pytest.importorskip("fastmcp")
    from x402_pricing.integrations.fastmcp import PricingMiddleware

    pricing = market.pricing(sign_in=ORIGIN)
    api = in_code("fastapi", pricing, declared=FREE).app
    server = fastmcp.FastMCP.from_fastapi(api, middleware=[PricingMiddleware(pricing)])

    async def call():
        async with fastmcp.Client(server) as client:
            [tool] = await client.list_tools()
            return await client.call_tool_mcp(tool.name, {})

    result = asyncio.run(call())
    assert result.is_error
    assert "sign_in_required" in result.content[0].text


@pytest.mark.parametrize(
    ("given", "origin"),
    [
        ("HTTPS://API.example.com:443/", ORIGIN),
        ("http://localhost:8000", "http://localhost:8000"),
        ("http://[::1]:80", "http://[::1]"),
    ],
)
def test_the_origin_is_spelled_as_clients_spell_it(pricing, given, origin):
    assert pricing(sign_in=given)._shop.settings.root.sign_in == origin


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"sign_in": True}, "such as https://api.example.com"),
        ({"sign_in": "api.example.com"}, "such as https://api.example.com"),
        ({"sign_in": f"{ORIGIN}/v1"}, "with no path"),
        ({"sign_in": "https://me:key@api.example.com"}, "with no path"),
        ({"routes": {"GET /x": FREE}}, "top-level setting sign_in"),
        ({"sign_in": ORIGIN, "tools": {"draw": FREE}}, "only over HTTP"),
        (
            {"sign_in": ORIGIN, "routes": {"GET /x": {"extensions": {NAME: {}}}}},
            "declares this where it helps",
        ),
    ],
)
def test_a_mistake_in_the_settings_names_its_fix(pricing, settings, advice):
    with pytest.raises(ConfigError, match=advice):
        pricing(**settings)


def test_a_preview_says_that_a_wallet_is_needed(pricing):
    preview = tried(pricing(routes={"POST /x": FREE}, sign_in=ORIGIN))
    assert (preview["price"], preview["steps"][-1]) == ("$0.00", "only for a proven wallet")


@pytest.mark.parametrize(
    ("origin", "warns"),
    [(ORIGIN, False), ("http://127.0.0.1:8000", False), ("http://api.example.com", True)],
)
def test_check_shows_it(origin, warns):
    routes = "routes:\n  GET /x: {price: $0, sign_in: true}\n"
    Path("x402.yaml").write_text(f"pay_to: '{SELLER}'\nsign_in: {origin}\n{routes}")
    checked = cli("check", "x402.yaml")
    assert "only for a proven wallet" in checked.out
    assert f"wallets sign in at {origin}" in checked.out
    assert ("until it says https" in checked.out + checked.err) is warns
