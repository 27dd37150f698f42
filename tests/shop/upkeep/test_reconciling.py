"""Reconciling with nobody watching. Its waits are cut from seconds to tenths."""

import sys
import threading
import time
from decimal import Decimal

import httpx
import pytest

from x402_pricing import Pricing, access_pass, metered, tab
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.ledger import under_way
from x402_pricing.shop.upkeep import reconciling
from x402_pricing.shop.upkeep import thread as upkeep

from ...support.commands import cli
from ...support.operators import BEARER, TOKEN
from ...support.servers import ROOT, at_once, eventually, free_port, process_on
from ...support.shops import SELLER, Answer

ROUTES = {"GET /x": "$0.01", "GET /stream": metered("$1")}


def stream(call):
    call.payment.charge("$0.01")
    return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    for module, name, seconds in (
        (reconciling, "ROUND_EVERY", 0.1),
        (reconciling, "LEAST_AGE", 0),
        (reconciling, "SILENT_FOR", 0.3),
        (upkeep, "TICK", 0.05),
        (upkeep, "IDLE_START", 0.1),
    ):
        monkeypatch.setattr(module, name, seconds)


def leave_unknown(shop, fault="do and drop", path="/x"):
    shop.facilitator.faults["settle"].append(fault)
    shop.buy(path)


def some_rounds():
    time.sleep(0.8)


def test_unknown_payments_end_by_themselves(sell_anywhere, caplog):
    shop = sell_anywhere(ROUTES, stream)
    leave_unknown(shop)
    leave_unknown(shop, "drop", "/stream")
    eventually(lambda: shop.states == ["settled", "settled"])
    assert shop.spent == Decimal("0.02")
    eventually(lambda: f"{shop.ledger[0]['id']} needs a person: charged, but" in caplog.text)


def test_a_worker_that_gets_no_requests_finishes_what_another_left(sell_on, sell):
    first = sell_on("asgi", ROUTES, reconcile=False)
    leave_unknown(first)
    some_rounds()
    assert first.states == ["unknown"]
    sell(ROUTES)
    eventually(lambda: first.states == ["settled"])


def test_one_worker_at_a_time_does_it(sell_on, store, facilitator):
    def slow_answer():
        asked.append(True)
        go_on.wait(20)

    asked, go_on = [], threading.Event()
    seller = sell_on("asgi", ROUTES, store=store, reconcile=False)
    leave_unknown(seller)
    facilitator.faults["verify"] += [slow_answer] * 3
    for _ in range(3):
        sell_on("flask", ROUTES, store=store)
    eventually(lambda: asked)
    some_rounds()
    assert len(asked) == 1
    go_on.set()
    eventually(lambda: seller.states == ["settled"])


def test_a_slow_request_is_left_to_its_worker_and_a_dead_workers_is_not(
    sell_on, store, monkeypatch
):
    monkeypatch.setattr(under_way, "_VOUCH_EVERY", 0.1)
    monkeypatch.setattr(under_way, "VOUCHED_FOR", 2)
    go_on = threading.Event()
    busy = sell_on("asgi", ROUTES, lambda call: go_on.wait(30) and None, store=store)
    sell_on("asgi", ROUTES, store=store)

    def watch():
        time.sleep(3)
        while_alive = busy.states
        busy.pricing._shop.upkeep.stop()  # it falls silent, as a dead worker does
        eventually(lambda: busy.states == ["unspent"])
        go_on.set()
        return while_alive

    response, while_alive = at_once(2, lambda number: watch() if number else busy.buy())
    assert (while_alive, response.status_code, busy.states) == (["pending"], 200, ["settled"])


@pytest.mark.parametrize("price", [tab("$0.60", "P1M", "$1"), access_pass("$0.60", "1h")])
def test_a_hold_lasts_as_long_as_its_worker(sell_on, store, monkeypatch, price):
    monkeypatch.setattr(under_way, "_VOUCH_EVERY", 0.1)
    monkeypatch.setattr(under_way, "VOUCHED_FOR", 2)
    go_on, known = threading.Event(), {"store": store, "identify": lambda request: "acme"}
    busy = sell_on(
        "asgi", {"GET /x": price}, lambda call: go_on.wait(30) and Answer(status=500), **known
    )
    other = sell_on("asgi", {"GET /x": price}, **known)
    other.buyer = busy.buyer

    def watch():
        time.sleep(3.5)
        cli("payments", "reconcile", "--store", store, "--older-than", 1)
        while_alive = busy.states
        busy.pricing._shop.upkeep.stop()
        status = other.buy().status_code
        go_on.set()
        return while_alive, status

    assert at_once(2, lambda number: watch() if number else busy.buy())[1] == (["pending"], 200)
    assert [row["charged"] for row in other.ledger] == ["0", "0.6"]


def test_the_command_frees_a_killed_workers_hold_at_once(sell_on, store, monkeypatch):
    for name, value in {"X402_STORE": store, "X402_PAY_TO": SELLER, "PYTHONPATH": ROOT}.items():
        monkeypatch.setenv(name, str(value))
    port = free_port()
    server = f"-m uvicorn --factory tests.support.worker_apps:on_credit --port {port}"
    with process_on(port, [sys.executable, *server.split()]), pytest.raises(httpx.TransportError):
        httpx.get(f"http://127.0.0.1:{port}/x", headers={"order": "die"})
    assert "pending -> released" in cli("payments", "reconcile", "--older-than", 0).out
    routes = {"GET /x": tab("$0.60", "P1M", "$1")}
    shop = sell_on("asgi", routes, identify=lambda request: "acme", reconcile=False)
    assert (shop.get("/x").status_code, shop.get("/pricing/tab").json()["balance"]) == (200, "0.6")


def test_payments_are_left_alone_by_the_admin_app_and_by_an_app_on_another_network(
    sell_on, facilitator, stack
):
    seller = sell_on("asgi", ROUTES, reconcile=False)
    leave_unknown(seller)
    sell_on("asgi", ROUTES, network="eip155:421614")
    own = Pricing(pay_to=SELLER, facilitator=facilitator.url)
    stack.callback(own.close)
    url = stack.enter_context(serving(AdminApp(own, token=TOKEN)))
    assert seller.get(f"{url}/v0/prices", headers=BEARER).status_code == 200
    some_rounds()
    assert seller.states == ["unknown"]
