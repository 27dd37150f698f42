"""A copy is fresh with no background thread, and an idle worker leaves its store alone."""

import signal
import time
from decimal import Decimal
from types import SimpleNamespace

import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.testclient import TestClient

from x402_pricing import Pricing, access_pass, surge, tab
from x402_pricing.errors import StoreError
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.shop.upkeep import reconciling, rounds
from x402_pricing.shop.upkeep.stats import totals
from x402_pricing.shop.upkeep.thread import TICK, Upkeep

from ...support.servers import eventually, redis_server
from ...support.shops import SELLER, amount, without_quote

ON_TAB = {"GET /x": tab("$0.01", "P1M", "$1")}


@pytest.fixture
def no_thread(monkeypatch):
    monkeypatch.setattr(Upkeep, "start", lambda self: None)


@pytest.fixture
def operator(stack):
    """The records, as another process has them."""

    def open_records(store):
        other = Pricing(pay_to=SELLER, store=store)
        stack.callback(other.close)
        return other._shop.records

    return open_records


def commands_to(redis):
    counts = redis.client.info("commandstats")
    redis.client.config_resetstat()
    return sum(counts[name]["calls"] for name in counts if not name.endswith(("info", "resetstat")))


@pytest.mark.tools_too
def test_a_new_key_and_a_revoked_one_are_known_within_a_second(
    sell_anywhere, store, operator, no_thread
):
    shop, records = sell_anywhere(ON_TAB), operator(store)
    assert shop.get("/x").status_code == 402
    record, key = records.create_key("acme", "test")
    time.sleep(1)
    assert shop.get("/x", headers={"x-api-key": key}).status_code == 200
    records.revoke_key(record["id"], "test")
    time.sleep(1)
    assert shop.get("/x", headers={"x-api-key": key}).status_code == 402


def test_demand_quotes_and_counts_are_shared(sell_on, store, no_thread):
    routes = {"GET /x": surge("$0.01", alpha=1, tiers=[(0, 1), (10, 11)])}
    first, second = (sell_on("asgi", routes, store=store) for _ in range(2))
    first.get("/x")
    paid = without_quote(first.sign())
    for _ in range(3):
        first.get("/x")
    time.sleep(1)
    first.get("/x")  # which shares the five before it
    assert amount(second.get("/x")) == 60_000
    assert (second.get("/x", headers=paid).status_code, first.spent) == (200, Decimal("0.02"))
    assert (["quotes", "GET /x"], 5) in totals(first.pricing._shop.store)


def test_a_pass_that_another_workers_function_sold_is_known(sell_on, store, no_thread):
    first = sell_on("asgi", {"GET /x": lambda request: access_pass("$0.50", "1h")}, store=store)
    second = sell_on("asgi", {"GET /x": lambda request: "$0.50"}, store=store)
    second.get("/x")
    token = first.buy().headers["payment-pass"]
    time.sleep(1)
    assert second.get("/x", headers={"payment-pass": token}).status_code == 200


def test_requests_do_the_reconciling(sell_on, no_thread, monkeypatch):
    monkeypatch.setattr(reconciling, "ROUND_EVERY", 0.1)
    monkeypatch.setattr(reconciling, "LEAST_AGE", 0)
    shop = sell_on("flask", {"GET /x": surge("$0.01")})
    shop.facilitator.faults["settle"].append("do and drop")
    assert shop.buy().status_code == 504
    eventually(lambda: shop.get("/x") and shop.states == ["settled"])


def test_a_store_that_was_down_at_the_start_is_found(sell_on, no_thread, stack):
    with redis_server() as gone:
        pass
    shop = sell_on("flask", {"GET /x": "$0.01"}, store=gone.url)
    assert shop.buy().status_code == 503
    stack.enter_context(redis_server(gone.port))
    eventually(lambda: shop.buy().status_code == 200)


def test_402s_go_on_while_the_store_hangs_and_a_key_gets_no_credit(
    sell, operator, stack, monkeypatch
):
    monkeypatch.setattr(rounds, "_FOR_A_SLEEPING_STORE", 0.1)
    redis = stack.enter_context(redis_server())
    key = operator(redis.url).create_key("acme", "test")[1]
    shop = sell(ON_TAB | {"GET /surge": surge("$0.01")}, store=redis.url)
    assert shop.get("/surge").status_code == 402
    redis.process.send_signal(signal.SIGSTOP)
    stack.callback(redis.process.send_signal, signal.SIGCONT)
    time.sleep(1)
    assert [shop.get(path).status_code for path in ("/surge", "/x", "/free")] == [402, 402, 200]
    assert shop.get("/x", headers={"x-api-key": key}).status_code == 503


def test_an_idle_worker_sends_its_store_nothing_but_its_looks(sell_on, stack, monkeypatch):
    monkeypatch.setattr(reconciling, "ROUND_EVERY", 3600)
    redis = stack.enter_context(redis_server())
    routes = {"GET /x": surge("$0.01"), "GET /y": lambda request: "$0.01"}
    shop = sell_on("asgi", routes, store=redis.url)
    assert shop.buy().status_code == 200

    def is_quiet():
        commands_to(redis)
        assert {shop.get(path).status_code for path in ("/free", "/.well-known/x402")} == {200}
        time.sleep(5 * TICK)
        return commands_to(redis) == 0

    eventually(is_quiet)


@pytest.fixture
def idle_for(sell_on, monkeypatch, no_thread):
    """Runs a worker's reconciling through so many seconds, and gives the times of its looks."""

    def start(store):
        shop = sell_on("asgi", {"GET /x": "$0.01"}, store=store)
        looker, clock, looks = shop.pricing._shop._jobs._in_background[0], [time.time()], []
        monkeypatch.setattr(reconciling, "time", SimpleNamespace(time=lambda: clock[0]))
        unfinished = reconciling.unfinished
        monkeypatch.setattr(
            reconciling, "unfinished", lambda store: looks.append(clock[0]) or unfinished(store)
        )

        def run(seconds):
            looks.clear()
            for _ in range(seconds):
                clock[0] += 1
                looker.tick(sold_at=0)
                eventually(lambda: not looker.is_busy)
            return list(looks)

        return shop, run

    return start


@pytest.mark.parametrize("kind", ["redis", "postgres"])
def test_its_looks_end_up_on_the_hour_and_still_find_what_is_left(idle_for, new_store, kind):
    shop, run = idle_for(new_store(kind))
    assert len(run(4 * 3600)) < 25
    assert [int(moment % 3600) for moment in run(3 * 3600)] == [0] * 3
    shop.facilitator.faults["settle"].append("do and drop")
    assert shop.buy().status_code == 504
    run(3700)
    assert shop.states == ["settled"]


def test_a_file_costs_nothing_to_look_at(idle_for, new_store):
    _, run = idle_for(new_store("sqlite"))
    assert len(run(600)) == 600 / reconciling.ROUND_EVERY


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_shutdown_waits_a_set_time_for_the_store_to_take_a_late_write(
    market, no_thread, monkeypatch, logged, comes_back
):
    monkeypatch.setattr(rounds, "WRITING_TIME", 2)
    pricing, failures = market.pricing({"GET /x": "$0.01"}), []
    store, settle = pricing._shop.store, market.sandbox.settle

    def fail(*_):
        failures.append(True)
        if comes_back and len(failures) > 3:
            del store._payments.attempt
        raise StoreError("down")

    def settle_as_the_store_fails(*payment):
        store._payments.attempt = fail
        return settle(*payment)

    monkeypatch.setattr(market.sandbox, "settle", settle_as_the_store_fails)
    app = Starlette(routes=[Route("/x", PlainTextResponse("goods"))])
    with TestClient(PricingMiddleware(app, pricing)) as client:
        assert market.buyer.request(client, "GET", "/x").status_code == 200
    vars(store._payments).pop("attempt", None)
    assert [entry["state"] for entry in pricing.payments()] == [
        "settled" if comes_back else "pending"
    ]
    assert any("payments unfinished" in line for line in logged(40)) != comes_back
