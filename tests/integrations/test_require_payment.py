"""Charging from inside a handler, under FastAPI, Starlette and Flask."""

import asyncio
import gc
import json
import logging
from contextlib import suppress
from decimal import Decimal
from functools import wraps
from types import SimpleNamespace

import anyio.from_thread
import fastapi
import flask
import pytest
from flask_caching import Cache
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.responses import PlainTextResponse, StreamingResponse
from starlette.routing import Mount, Route
from starlette.testclient import TestClient

from x402_pricing import access_pass, free_tier, metered, per_unit, schedule, surge, tab, window
from x402_pricing.integrations import fastapi as for_fastapi
from x402_pricing.integrations import flask as for_flask
from x402_pricing.integrations import starlette, wsgi

from ..support.servers import ASGI_SERVERS, WSGI_SERVERS, serving_on
from ..support.shops import OTHER_SELLER, SELLER, Shop, amount, reason, terms, without_quote

RISING = {"tiers": [(0, 1), (10, 5)], "alpha": 1}


def asgi_app(kind, handle, pricing):
    async def endpoint(request: fastapi.Request):
        def require(price, **route):
            return anyio.from_thread.run(
                lambda: for_fastapi.require_payment(request, price, **route)
            )

        call = SimpleNamespace(
            require=require, id=request.path_params["id"], body=await request.body()
        )
        return PlainTextResponse(await run_in_threadpool(handle, call) or "the goods")

    if kind == "fastapi":
        app = fastapi.FastAPI()
        app.post("/carts/{id}")(endpoint)
    else:
        app = Starlette(
            routes=[Mount("/carts", routes=[Route("/{id}", endpoint, methods=["POST"])])]
        )
    app.add_middleware(starlette.PricingMiddleware, config=pricing)
    return app


def flask_app(handle, pricing):
    app = flask.Flask(__name__)

    @app.post("/carts/<id>")
    def view(id):
        call = SimpleNamespace(
            require=for_flask.require_payment, id=id, body=flask.request.get_data()
        )
        return handle(call) or "the goods"

    app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, pricing)
    return app


@pytest.fixture(params=["fastapi", "starlette", "flask"])
def sell_carts(request, stack, pricing, facilitator):
    """A real server whose POST /carts/{id} calls `handle`, which can `require` a payment."""

    def start(handle, **settings):
        loaded, kind = pricing(facilitator=facilitator.url, **settings), request.param
        app = flask_app(handle, loaded) if kind == "flask" else asgi_app(kind, handle, loaded)
        server = (WSGI_SERVERS if kind == "flask" else ASGI_SERVERS)[0]
        shop = Shop(stack.enter_context(serving_on(server, app)), loaded, [], facilitator)
        stack.enter_context(shop.http)
        return shop

    return start


def requiring(make_price, **route):
    def handle(call):
        call.require(make_price(call), **route)

    return handle


def test_it_sells_once_and_is_on_record(sell_carts, store):
    shop = sell_carts(
        lambda call: call.require(Decimal(call.id), description="A cart").payer, store=store
    )
    assert shop.post("/carts/2").json()["resource"]["description"] == "A cart"
    paid = shop.sign("/carts/2", "POST")
    assert shop.post("/carts/2", headers=paid).text == shop.buyer.address
    assert reason(shop.post("/carts/2", headers=paid)) == "payment_already_used"
    assert (shop.spent, [entry["route"] for entry in shop.ledger]) == (2, ["POST /carts/{id}"])
    assert shop.post("/carts/0").status_code == 200
    assert shop.get("/.well-known/x402").json()["resources"] == []


@pytest.mark.parametrize(
    "make",
    [
        lambda total: total,
        lambda total: surge(total, alpha=0),
        metered,
        lambda total: lambda request: total,
        lambda total: schedule(window(total)),
        lambda total: access_pass(total, "1h"),
    ],
    ids=["amount", "surge", "metered", "function", "schedule", "pass"],
)
def test_a_cart_that_has_changed_gets_a_new_402(sell_carts, make):
    cart = [Decimal(1)]
    shop = sell_carts(requiring(lambda call: make(sum(cart))))
    paid = shop.sign("/carts/a", "POST")
    cart.append(Decimal(2))
    assert (amount(shop.post("/carts/a", headers=paid)), shop.spent) == (3_000_000, 0)
    assert (shop.buy("/carts/a", "POST").status_code, shop.spent) == (200, 3)


def test_a_quote_covers_a_surge_for_its_own_request_alone(sell_carts, clock):
    shop = sell_carts(requiring(lambda call: surge("$1", **RISING)), clock=clock)
    paid = shop.sign("/carts/a", "POST", json={"item": 1})
    for _ in range(10):
        shop.post("/carts/a")
    clock.now += 2
    assert amount(shop.post("/carts/a")) == 5_000_000
    assert reason(shop.post("/carts/b", json={"item": 1}, headers=paid)) == "quote_mismatch"
    assert reason(shop.post("/carts/a", json={"item": 2}, headers=paid)) == "quote_mismatch"
    assert (shop.post("/carts/a", json={"item": 1}, headers=paid).status_code, shop.spent) == (
        200,
        1,
    )


def test_a_quote_covers_the_turn_of_the_hour_and_so_does_a_payment_without_one(sell_carts, clock):
    clock.set("2027-01-04T11:59:50")
    shop = sell_carts(
        requiring(lambda call: schedule(window("$1", end_hour=11), fallback="$2")), clock=clock
    )
    payments = shop.sign("/carts/a", "POST"), without_quote(shop.sign("/carts/a", "POST"))
    clock.set("2027-01-04T12:00:10")
    assert [shop.post("/carts/a", headers=each).status_code for each in payments] == [200, 200]
    assert shop.spent == 2


@pytest.mark.parametrize("then", ["answers", "raises", "asks for nothing"])
def test_the_challenge_is_sent_even_if_it_is_caught(sell_carts, then):
    def handle(call):
        with suppress(BaseException):
            return call.require("$1") and None
        if then == "asks for nothing":
            with suppress(BaseException):
                call.require("$0")
        return "the goods" if then != "raises" else 1 / 0

    shop = sell_carts(handle)
    assert amount(shop.post("/carts/a")) == 1_000_000
    assert (shop.buy("/carts/a", "POST").text, shop.spent) == ("the goods", 1)


def test_a_failure_afterwards_is_not_charged(sell_carts):
    shop = sell_carts(lambda call: call.require("$1") and 1 / 0)
    assert (shop.buy("/carts/a", "POST").status_code, shop.spent, shop.states) == (
        500,
        0,
        ["released"],
    )


def test_with_each_kind_of_price_and_key(sell_carts):
    prices = {
        "unit": lambda call: call.require(per_unit("$0.01", "body.n")),
        "metered": lambda call: call.require(metered("$1")).charge("$0.10"),
        "free": lambda call: call.require(free_tier("$1", 1, "1d")),
        "tab": lambda call: call.require(tab("$5", "1d", "$5")),
        "first": lambda call: call.require("$10", settle="before"),
        "waived": lambda call: call.require("$20").waive(),
        "judged": lambda call: call.require("$40", charge_if=lambda response: False),
    }
    shop = sell_carts(lambda call: prices[call.id](call) and None)
    key = shop.new_key().headers
    for name in (*prices, "free"):
        assert shop.buy(f"/carts/{name}", "POST", json={"n": 3}, headers=key).text == "the goods"
    assert shop.spent == Decimal("11.13")


def test_a_pass_opens_neither_a_dearer_row_nor_another_sellers(sell_carts):
    def handle(call):
        row = json.loads(call.body)
        call.require(access_pass(row["price"], "1h"), pay_to=row.get("seller"))

    shop = sell_carts(handle)
    row = {"price": "$1", "seller": OTHER_SELLER}
    token = {"payment-pass": shop.buy("/carts/a", "POST", json=row).headers["payment-pass"]}
    rows = row, row | {"price": "$2"}, row | {"seller": "0x" + "33" * 20}, row | {"seller": SELLER}
    assert [shop.post("/carts/a", json=each, headers=token).status_code for each in rows] == [
        200,
        402,
        402,
        402,
    ]


@pytest.mark.parametrize(("keys", "status"), [({}, 402), ({"for_each": "params.id"}, 200)])
def test_a_pass_outlasts_a_rise_only_if_it_is_for_an_item(sell_carts, keys, status):
    prices = ["$1"]
    shop = sell_carts(requiring(lambda call: access_pass(prices[-1], "1h", **keys)))
    token = {"payment-pass": shop.buy("/carts/a", "POST").headers["payment-pass"]}
    prices.append("$3")
    assert shop.post("/carts/a", headers=token).status_code == status


def test_a_ceiling_does_not_pay_for_a_second_price(sell_carts):
    shop = sell_carts(lambda call: call.require(metered("$2")) and call.require("$1") and None)
    assert (shop.buy("/carts/a", "POST").status_code, shop.spent) == (500, 0)


def test_a_second_price_is_not_charged_and_not_given_away(sell_carts, logged):
    shop = sell_carts(lambda call: call.require("$2") and call.require(Decimal(call.id)) and None)
    assert [shop.buy(f"/carts/{each}", "POST").status_code for each in (1, 2, 3)] == [200, 200, 500]
    assert (shop.spent, ["keep one price" in text for text in logged(logging.ERROR)]) == (4, [True])


@pytest.mark.parametrize(
    ("route", "status", "spent"), [("POST /carts/:id", 200, 1), ("* /*", 500, 0)]
)
def test_only_a_route_for_that_very_path_wins_over_it(sell_carts, route, status, spent):
    shop = sell_carts(requiring(lambda call: "$5"), routes={route: "$1"})
    assert (shop.buy("/carts/a", "POST").status_code, shop.spent) == (status, spent)


def test_a_body_too_large_for_a_price_can_still_be_sold(sell_carts):
    shop = sell_carts(
        lambda call: call.require(surge("$1")) and str(len(call.body)), max_body="1KB"
    )
    assert shop.buy("/carts/a", "POST", content=b"x" * 5000).text == "5000"


@pytest.mark.parametrize("price", [None, "12,50", Decimal(-1)])
def test_a_row_with_a_bad_price_sells_nothing_even_if_that_is_caught(sell_carts, price, logged):
    def handle(call):
        with suppress(Exception):
            call.require(price)

    assert sell_carts(handle).buy("/carts/a", "POST").status_code == 500
    assert len(logged(logging.ERROR)) == 1


@pytest.mark.parametrize("how", ["require_payment", "priced"])
def test_a_price_for_each_request_keeps_no_memory(market, how):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, config=market.pricing())

    @app.get("/{n}")
    async def item(request: fastapi.Request, n: int):
        price, route = surge(Decimal(n)), {"description": f"Item {n}", "pay_to": f"0x{n:040d}"}
        if how == "priced":
            await for_fastapi.priced(price, **route)(request)
        else:
            await for_fastapi.require_payment(request, price, **route)

    def objects_after(numbers):
        for n in numbers:
            assert terms(client.get(f"/{n}"))["payTo"] == f"0x{n:040d}"
        gc.collect()
        return len(gc.get_objects())

    with TestClient(app) as client:
        before = objects_after(range(1, 40))
        assert objects_after(range(40, 240)) - before < 400


@pytest.fixture
def api(market):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, config=market.pricing())
    return app


def test_in_a_dependency_after_a_login_and_before_an_upload_is_read(api, market):
    async def paid(request: fastapi.Request, token: str = fastapi.Header()):
        return await for_fastapi.require_payment(request, surge("$1"))

    @api.post("/x")
    async def upload(request: fastapi.Request, payment=fastapi.Depends(paid)):
        return [payment.route, sum([len(chunk) async for chunk in request.stream()])]

    client = TestClient(api)
    assert client.post("/x").status_code == 422
    response = market.buyer.request(client, "POST", "/x", {"token": "a"}, content=b"x" * 99)
    assert response.json() == ["POST /x", 99]


def test_what_could_never_be_charged_for_is_not_served(api, market, logged):
    @api.get("/forgotten")
    def forgotten(request: fastapi.Request):
        for_fastapi.require_payment(request, "$1").close()
        return "the goods"

    @api.get("/late")
    def late(request: fastapi.Request):
        async def chunks():
            await for_fastapi.require_payment(request, "$1")
            yield "the goods"

        return StreamingResponse(chunks())

    @api.post("/consumed")
    async def consumed(request: fastapi.Request):
        [_ async for _ in request.stream()]
        await for_fastapi.require_payment(request, per_unit("$1", "body.n", default=1))

    client = TestClient(api, raise_server_exceptions=False)
    assert [
        client.get("/forgotten").status_code,
        client.post("/consumed", json={"n": 9}).status_code,
    ] == [500, 500]
    assert "was not awaited" in logged(logging.ERROR)[0]
    assert client.get("/late").text == ""


def test_calls_at_once_are_one_and_one_that_is_given_up_serves_nothing(api, market):
    @api.get("/twice")
    async def twice(request: fastapi.Request):
        await asyncio.gather(*(for_fastapi.require_payment(request, "$1") for _ in "ab"))

    @api.get("/given-up")
    async def given_up(request: fastapi.Request):
        with suppress(TimeoutError):
            await asyncio.wait_for(
                for_fastapi.require_payment(request, lambda _: asyncio.sleep(9)), 0.01
            )

    client = TestClient(api)
    statuses = [
        market.buyer.request(client, "GET", path).status_code for path in ("/twice", "/given-up")
    ]
    assert (statuses, market.received()) == ([200, 500], "1")


def test_a_cached_handler_cannot_charge_but_its_dependency_can(api, market):
    async def paid(request: fastapi.Request):
        await for_fastapi.require_payment(request, "$1")

    async def free(): ...

    library = {"__name__": "fastapi_cache.decorator", "wraps": wraps}
    exec(
        "def cache(f):\n @wraps(f)\n async def inner(**k): return await f(**k)\n return inner",
        library,
    )
    api.get("/inside")(library["cache"](paid))
    api.get("/before", dependencies=[fastapi.Depends(paid)])(library["cache"](free))
    assert market.buyer.request(TestClient(api), "GET", "/before").status_code == 200
    with pytest.raises(RuntimeError, match="fastapi_cache caches the function"):
        TestClient(api).get("/inside")


def test_in_flask_before_a_request_in_an_async_view_and_where_it_cannot_be(market):
    app = flask.Flask(__name__)
    app.config.update(market.app_config, CACHE_TYPE="SimpleCache")
    require = for_flask.require_payment

    @app.before_request
    def early():
        if flask.request.path in ("/early", "/both"):
            require("$1")

    @app.get("/async")
    async def in_async():
        return require("$2").state

    @app.get("/late")
    def late():
        return flask.stream_with_context(require("$1").state for _ in "a")

    app.get("/early", endpoint="early")(lambda: "pending")
    app.get("/both", endpoint="both")(for_flask.paywall("$5")(lambda: "the goods"))
    app.get("/cached", endpoint="cached")(Cache(app).cached(60)(lambda: require("$1").state))

    helper = Cache(app).memoize(60)(lambda: require("$1").state)
    app.get("/memoized", endpoint="memoized")(lambda: helper())

    def buy(path):
        return market.buyer.request(app.test_client(), "GET", path)

    assert [buy(path).text for path in ("/early", "/async")] == ["pending"] * 2
    assert [buy(path).status_code for path in ("/both", "/cached", "/memoized")] == [500] * 3
    with pytest.raises(RuntimeError, match="has begun"):
        buy("/late")
    assert market.received() == "3"
