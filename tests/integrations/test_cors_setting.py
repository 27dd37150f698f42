"""The `cors` setting."""

import flask

from x402_pricing.integrations.flask import paywall

from ..support.shops import ORIGIN, PREFLIGHT, Answer

CORS = {"allowed_origins": [ORIGIN["origin"]], "exposed_headers": ["x-own"]}
ALLOWED = "access-control-allow-origin"
FOR_A_POST = ORIGIN | {"access-control-request-method": "POST"}


def test_a_browser_can_read_all_that_a_purchase_takes(sell):
    shop = sell({"POST /x": "$1", "GET /broken": lambda request: 1 / 0}, cors=CORS)
    responses = [shop.request("OPTIONS", "/x", headers=FOR_A_POST), shop.post("/x", headers=ORIGIN)]
    responses += [shop.buy(method="POST", headers=ORIGIN), shop.get("/broken", headers=ORIGIN)]
    responses.append(shop.get("/pricing/status", headers=ORIGIN))
    assert [each.status_code for each in responses] == [200, 402, 200, 500, 200]
    assert {each.headers[ALLOWED] for each in responses} == {ORIGIN["origin"]}
    exposed = responses[2].headers["access-control-expose-headers"].split(", ")
    assert {"x-own", "PAYMENT-RESPONSE", "PAYMENT-FREE-REMAINING"} <= set(exposed)
    assert len(shop.calls) == 1


def test_other_origins_and_free_routes_get_nothing(sell):
    shop, stranger = sell({"POST /x": "$1"}, cors=CORS), {"origin": "http://localhost:4000"}
    assert shop.request("OPTIONS", "/x", headers=FOR_A_POST | stranger).status_code == 400
    others = shop.post("/x", headers=stranger), shop.get("/free", headers=ORIGIN)
    others += (shop.request("OPTIONS", "/free", headers=FOR_A_POST),)
    assert [ALLOWED in each.headers for each in others] == [False] * 3


def test_the_apps_own_header_stands(sell):
    shop = sell({"GET /x": "$1"}, lambda _: Answer(headers=[(ALLOWED, "*")]), cors=CORS)
    assert shop.buy(headers=ORIGIN).headers.get_list(ALLOWED) == ["*"]


def test_flask_needs_no_middleware_for_it(market):
    app = flask.Flask(__name__)
    app.config.update(market.app_config, X402_CORS=CORS)
    app.get("/x")(paywall("$1")(lambda: "the goods"))
    client = app.test_client()
    responses = client.options("/x", headers=PREFLIGHT), client.get("/x", headers=ORIGIN)
    assert [each.headers[ALLOWED] for each in responses] == [ORIGIN["origin"]] * 2
