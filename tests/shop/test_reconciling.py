"""Reconciling with nobody watching. Its waits are cut from seconds to tenths."""

import threading
import time
from decimal import Decimal

import pytest

from x402_pricing import Pricing, metered
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.ledger import under_way
from x402_pricing.shop import reconciling, upkeep

from ..support.operators import BEARER, TOKEN
from ..support.servers import at_once, eventually
from ..support.shops import SELLER, Answer

ROUTES = {"GET /x": "$0.01", "GET /stream": metered("$1")}


def stream(call):
    call.payment.charge("$0.01")
    return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    for module, name, seconds in (
        (reconciling, "ROUND_EVERY", 0.1),
        (reconciling, "LEAST_AGE", 0),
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
    monkeypatch.setattr(under_way, "VOUCHED_FOR", 1.5)
    monkeypatch.setattr(reconciling, "VOUCHED_FOR", 2)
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
