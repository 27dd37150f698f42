"""A capacity as it is written and shown, and where it meets the other kinds of price."""

from decimal import Decimal
from pathlib import Path

import fastapi
import pytest
from starlette.testclient import TestClient

from x402_pricing import (
    ConfigError,
    access_pass,
    each,
    free_tier,
    match,
    metered,
    per_unit,
    schedule,
    surge,
    tab,
    tokens,
    when,
    window,
)
from x402_pricing.errors import StoreError
from x402_pricing.integrations.fastapi import require_payment
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.shop.edges.tool_catalogue import description_with_price
from x402_pricing.store.sqlite import SqliteStore

from ...support.operators import admin_of
from ...support.shops import Answer, amount
from .markets import CALM, payment_for

AT_ONCE = 5  # which a small capacity admits
HELD = [200] * AT_ONCE + [503]


def held(base="$0.001", capacity="5/s", **more):
    return surge(base, capacity=capacity, **{"max": "100x"} | more)


@pytest.mark.parametrize(
    ("capacity", "most", "words"),
    [
        ("50/s", "$1", "50/s, up to $1.00"),
        (" 30 / Minute ", " 100 X", "30/min, up to 100x"),
        ("0.5/sec", 0.5, "0.5/s, up to $0.50"),
        ("100/HOUR", "1.5\u00d7", "100/h, up to 1.5x"),
    ],
)
def test_spellings(capacity, most, words):
    assert surge(capacity=capacity, max=most).describe() == f"surge on $0.001, holding {words}"


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"capacity": 50}, 'as in "50/s"'),
        ({"capacity": "50/m"}, "1200/min"),
        ({"capacity": "1,000/s"}, "not a capacity"),
        ({"capacity": "-5/s"}, "not a capacity"),
        ({"capacity": "0/s"}, "out of range"),
        ({"capacity": "0.5/h"}, 'from "1/h"'),
        ({"capacity": "2000000/s"}, "out of range"),
        ({"max": None}, "needs max"),
        ({"max": "0.5x"}, 'from "1x"'),
        ({"max": "$0.0001"}, "from the base"),
        ({"max": "lots"}, 'or a factor, such as "100x"'),
        ({"max": "100"}, "could mean dollars"),
        ({"base": "$0"}, "above zero"),
        ({"base": per_unit("$0.01", "query.n")}, "write a factor"),
        ({"alpha": 1}, "needs no curve"),
        ({"per_client": 5}, "needs no curve"),
        ({"capacity": None}, "add capacity"),
    ],
)
def test_bad_settings_name_the_fix(settings, advice):
    with pytest.raises(ConfigError, match=advice):
        surge(**{"capacity": "50/s", "max": "$1"} | settings)


def test_in_a_settings_file(pricing):
    Path("pricing.yaml").write_text(
        "routes:\n  GET /x:\n    price:\n      surge: {base: $0.002, capacity: 30/min, max: 50x}\n"
    )
    [(_, route)] = pricing("pricing.yaml", facilitator="sandbox")._shop.routes.configured
    assert route.bound.bounds() == (Decimal("0.002"), Decimal("0.1"))
    assert "$0.002 per call, and up to 50 times that when" in description_with_price("", route)


def test_the_status_the_dashboard_and_the_metrics_show_it(seller, clock, new_store):
    store = new_store("sqlite")
    worker, other = (seller("30/min", store=store, metrics_path="/metrics") for _ in range(2))
    assert other.status()["GET /x"]["tier"]["name"] == "Base"
    assert worker.status()["GET /x"]["served"] == 0
    worker.fill()
    assert worker.status()["GET /x"]["served"] == AT_ONCE
    clock.now += 1
    status = other.status()["GET /x"]
    assert status["config"] == {"basePrice": 0.001, "capacity": "30/min", "max": "$1.00"}
    assert (status["served"], status["turnedAway"], status["demand"]) == (5, 1, 17)
    assert status["tier"]["name"] == "Holding"
    assert round(status["smoothedPrice"] * 10**6) == worker.price() > CALM
    shown = admin_of(other.pricing).get("/dashboard/live").json()["engines"]
    assert shown == [status | {"name": "GET /x"}]
    metrics = admin_of(worker.pricing).get("/metrics").text
    for line in (
        'x402_surge_capacity{engine="GET /x"} 30.0',
        'x402_surge_served_total{engine="GET /x"} 5.0',
        'x402_surge_turned_away_total{engine="GET /x"} 1.0',
        'x402_declines_total{reason="over_capacity",route="GET /x"} 1.0',
    ):
        assert line in metrics
    clock.now += 600
    assert other.status()["GET /x"]["formattedPrice"] == "$0.001000"


@pytest.mark.parametrize(
    "price",
    [
        match(when({"query.n": 2}, held()), fallback="$1"),
        held(schedule(window("$0.002", start_hour=0, end_hour=23), fallback="$1")),
        held(surge("$0.001")),
        surge(held()),
        held(held(capacity="50/s")),
        held(lambda request: "$0.002"),
        lambda request: held(),
        per_unit(held(), "query.n"),
        held(per_unit("$0.001", "query.n")),
        each(held(), "body.messages"),
        metered(held("$0.01")),
        metered("$0.01", unit=held()),
        held(metered("$0.01")),
        held(tokens("openai")),
        tab(held(), "1d", "$1"),
        {"price": held(), "quote": False},
        {"price": held(), "settle": "before"},
    ],
)
def test_it_holds_in_and_around_other_prices(sell_on, clock, price):
    shop = sell_on("asgi", {"POST /x": price}, clock=clock)
    chat = {"model": "gpt-4o", "max_tokens": 9, "messages": [{"role": "user", "content": "Hi"}] * 2}
    assert [shop.buy("/x?n=2", "POST", json=chat).status_code for _ in HELD] == HELD
    assert len(shop.calls) == len(shop.ledger) == AT_ONCE


def test_what_its_price_does_not_reach_is_not_held(seller):
    price = match(when({"query.n": 1}, "$0.01"), when({"query.n": 0}, "$0"), fallback=held())
    worker = seller(price, exempt=lambda request: "friend" in request.headers)
    worker.fill()
    assert (worker.buy("/x?n=1"), worker.get("/x?n=0").status) == (200, 200)
    assert worker.get(friend="yes").status == 200


def test_routes_that_name_one_engine_share_its_capacity_and_keep_their_max(seller, clock):
    worker = seller(
        {
            "GET /first": surge("$0.004", name="gpu"),
            "GET /x": held(name="gpu", max="$0.01"),
            "GET /dear": held("$0.005", name="gpu", max="$0.01"),
        }
    )
    assert [worker.buy("/first"), worker.buy("/dear"), worker.fill()] == [200, 200, 3]
    worker.rush(clock, 10)
    assert [worker.price(url) for url in ("/first", "/x", "/dear")] == [10_000] * 3
    clock.now += 0.3
    assert worker.buy("/dear") == 200  # at twice its base, which is all that it can be asked


def test_one_engine_has_one_capacity(seller):
    with pytest.raises(ConfigError, match="two sets of settings"):
        seller({"GET /x": held(name="gpu"), "GET /y": held(name="gpu", capacity="6/s")})


def test_a_request_that_one_capacity_turns_away_takes_nothing_from_another(seller):
    worker = seller({"GET /x": held(held(name="gpu"), "20/s"), "GET /y": surge(name="gpu")})
    worker.fill("/y")
    assert worker.buy() == 503
    assert (worker.status()["GET /x"]["served"], worker.status()["gpu"]["turnedAway"]) == (0, 2)


def test_workers_agree_on_the_capacities_that_a_function_gives(seller, new_store):
    def price(request):
        return held(capacity=f"{request.query['rate']}/s", max=f"{request.query.get('max', 9)}x")

    store = new_store("sqlite")
    one, other, new = (seller(price, store=store) for _ in range(3))
    assert (one.buy("/x?rate=5"), other.fill("/x?rate=20")) == (200, 10)
    assert (other.fill("/x?rate=5&max=3"), other.buy("/x?rate=5")) == (4, 503)
    assert new.get("/x?rate=5", payment_for(one.terms("/x?rate=5"))).status == 503
    assert set(other.status()) == {"GET /x (5/s)", "GET /x (20/s)"}


def test_a_handler_that_makes_its_price_has_one_capacity(market, clock):
    app = fastapi.FastAPI()

    @app.get("/x")
    async def sell(request: fastapi.Request, cents: int):
        await require_payment(request, held(Decimal(cents) / 100, max="$1"))

    app.add_middleware(PricingMiddleware, config=market.pricing(clock=clock))
    with TestClient(app) as client:
        paid = [market.buyer.sign(client.get(f"/x?cents={n}")) for n in range(1, 7)]
        answers = [client.get(f"/x?cents={n}", headers=paid[n - 1]) for n in range(1, 7)]
        assert [answer.status_code for answer in answers] == HELD
        clock.now += 1
        assert client.get("/x?cents=6", headers=paid[-1]).status_code == 200
    assert market.received() == "0.21"


def test_a_tab_is_held_and_not_charged_for_what_is_turned_away(sell_on, clock):
    shop = sell_on("asgi", {"GET /x": tab(held("$0.01"), "1d", "$0.04")}, clock=clock)
    key = shop.new_key().headers
    assert [shop.get("/x", headers=key).status_code for _ in range(4)] == [200] * 4
    # The bill needs no room. The request that brought it does.
    refused = shop.buy(headers=key)
    assert (refused.status_code, "payment-response" in refused.headers) == (503, True)
    assert refused.json()["message"].startswith("Your balance is paid, so leave the payment out.")
    assert shop.get("/x", headers=key).status_code == 503
    assert (sorted(shop.states), shop.spent) == (["settled"] + ["tab"] * 4, Decimal("0.04"))
    clock.now += 1
    assert shop.get("/x", headers=key).status_code == 200


@pytest.mark.parametrize("price", [access_pass(held(), "1h"), held(access_pass("$0.001", "1h"))])
def test_a_pass_takes_room_and_its_tries_move_no_price(seller, clock, monkeypatch, price):
    worker = seller(price)
    token = worker.get(payment=payment_for(worker.terms())).headers["payment-pass"]
    assert [worker.get(payment_pass=token).status for _ in range(100)] == [200] * 3 + [503] * 97
    assert worker.status()["GET /x"]["demand"] <= 3

    def fail(*arguments, **options):
        raise StoreError("it is down")

    monkeypatch.setattr(SqliteStore, "transact", fail)
    assert worker.get(payment_pass=token).status == 200


@pytest.mark.parametrize("way", ["pass", "tab", "tab that fails"])
def test_one_busy_customer_neither_shuts_buyers_out_nor_raises_their_price(seller, clock, way):
    price = held(capacity="50/s")
    price = access_pass(price, "1h") if way == "pass" else tab(price, "1d", "$100")
    worker = seller(price, identify=lambda request: request.headers.get("customer"))
    token = worker.get(payment=payment_for(worker.terms())).headers.get("payment-pass")
    own = {"payment_pass": token} if token else {"customer": "acme"}
    busy, bought = [], []
    for number in range(4000):
        clock.now += 0.005
        busy.append(worker.get("/x?fail" if "fails" in way else "/x", **own).status)
        if number % 20 == 0:
            bought.append(worker.buy())
    assert (set(bought), worker.price()) == ({200}, 1000)
    assert len(busy) - busy.count(503) > 20 * 35  # all that the buyers leave


def test_free_requests_leave_room_for_buyers_and_move_no_price(seller, clock):
    worker = seller(free_tier(held(capacity="50/s"), requests=1, period="1d"))
    free, bought = [], []
    for number in range(1000):
        clock.now += 0.004
        free.append(worker.get(address=f"10.0.{number // 250}.{number % 250}").status)
        if number % 10 == 9:
            bought.append(worker.buy())
    assert (set(free), set(bought), worker.price()) == ({200, 402}, {200}, CALM)
    assert 100 <= free.count(200) <= 125
    clock.now += 1
    asked_to_pay = free.index(402)
    assert worker.get(address=f"10.0.0.{asked_to_pay}").status == 200


@pytest.mark.parametrize("is_held", [False, True])
def test_free_requests_leave_buyers_as_much_room_beside_a_tab(seller, clock, is_held):
    price = held(name="shared")
    routes = {"GET /x": price, "GET /tab": tab(price, "1d", "$1")}
    routes["GET /free"] = free_tier(price, requests=99, period="1d")
    worker = seller(routes, identify=lambda request: request.headers.get("customer"))
    if is_held:
        assert worker.get("/tab", customer="acme").status == 200
        clock.now += 1
    assert {worker.get("/free").status for _ in range(9)} == {200, 402}
    assert worker.fill() == 2


def test_a_metered_charge_has_the_quoted_multiplier(sell_on, clock):
    def use(call):
        call.payment.charge(quantity=2)
        return Answer()

    shop = sell_on("asgi", {"GET /x": held(metered("$0.01", unit="$0.001"))}, use, clock=clock)
    for _ in HELD:
        shop.buy()
    clock.now += 0.7
    ceiling = amount(shop.get("/x"))
    assert (ceiling > 10_000, shop.buy().status_code) == (True, 200)
    assert abs(Decimal(shop.ledger[-1]["charged"]) * 10**6 - Decimal(ceiling) / 5) <= 1


def test_a_live_price_that_drops_a_capacity_is_warned_of(seller):
    change = {"route": "GET /x", "price": {"surge": {"base": "$0.002"}}}
    answer = admin_of(seller().pricing).put("/api/route-prices", json=change)
    assert "The configured price's capacity no longer applies" in answer.text


def test_a_live_price_brings_changes_and_ends_a_capacity(seller, clock):
    worker = seller({"GET /x": "$0.001"})
    admin, fixed = admin_of(worker.pricing), worker.terms()

    def change(price):
        answer = admin.put("/api/route-prices", json={"route": "GET /x", "price": price})
        assert answer.status_code == 200, answer.text

    change({"surge": {"base": "$0.002", "capacity": "5/s", "max": "$1"}})
    assert [worker.get(payment=payment_for(fixed)).status for _ in HELD] == HELD
    worker.rush(clock, 4)
    price = worker.price()
    change({"surge": {"base": "$0.002", "capacity": "40/s", "max": "$2"}})
    assert worker.price() == price > 6000
    assert worker.fill() >= 15
    change({"surge": {"base": "$0.002"}})
    assert (worker.price(), worker.buy()) == (2000, 200)
    assert "served" not in worker.status()["GET /x"]
