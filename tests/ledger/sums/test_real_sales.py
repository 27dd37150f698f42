"""The report of sales that real workers made."""

import subprocess
import sys
from contextlib import suppress
from decimal import Decimal

import httpx

from x402_pricing.ledger.sums.blocks import SUMS
from x402_pricing.ledger.sums.marks import LATE_CHANGES
from x402_pricing.protocol.chain import transfers
from x402_pricing.testing import Buyer

from ...support.commands import cli
from ...support.facilitator import FaultyFacilitator
from ...support.operators import admin_of
from ...support.servers import ROOT, at_once, client_for_threads, eventually, free_port, process_on
from ...support.shops import SELLER


def test_two_workers_of_which_one_is_killed(
    store, stack, facilitator, pricing, plain_sum, reported, monkeypatch
):
    settings = {"X402_PAY_TO": SELLER, "X402_STORE": store, "X402_FACILITATOR_URL": facilitator.url}
    for name, value in (settings | {"PYTHONPATH": str(ROOT), "X402_RECONCILE": "false"}).items():
        monkeypatch.setenv(name, value)
    operator = pricing(store=store)
    admin, workers, clients = admin_of(operator), [], []
    for port in (free_port(), free_port()):
        app = "tests.support.worker_apps:for_uvicorn"
        command = [sys.executable, "-m", "uvicorn", "--factory", app, "--port", port]
        workers.append(stack.enter_context(process_on(port, command, stdout=subprocess.DEVNULL)))
        clients.append(stack.enter_context(client_for_threads(f"http://127.0.0.1:{port}", 30)))

    def buy(number):
        with suppress(httpx.TransportError):
            Buyer(facilitator.sandbox).request(clients[number % 2], "GET", "/x")

    def revenue():
        for by in ("route", "price"):
            assert reported(admin, by=by) == plain_sum(list(operator.payments()), by)
        return Decimal(reported(admin)["total"]["revenue"])

    received = lambda: facilitator.sandbox.balance(SELLER)  # noqa: E731
    at_once(10, buy)
    facilitator.faults["settle"] += [workers[0].kill, "do and drop"]
    for number in range(16):
        buy(number)
    assert 0 < revenue() < received()
    assert operator._shop.store.count(SUMS) >= 4
    cli("payments", "reconcile", "--older-than", 0)
    assert revenue() == received()


def test_a_refund_on_the_chain_counts_on_its_payments_day(
    sell_on, stack, store, chain, clock, reported, monkeypatch
):
    facilitator = stack.enter_context(FaultyFacilitator(chain.facilitator))
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    monkeypatch.setenv("X402_REFUND_KEY", chain.new_buyer(100_000, False).key.hex())
    monkeypatch.setattr(transfers, "WAIT", 0)
    shop = sell_on(
        "asgi", {"GET /x": "$0.01"}, store=store, clock=clock, facilitator=facilitator.url
    )
    shop.buyer, admin = chain.buyer(100_000), admin_of(shop.pricing)
    ids = [shop.buy().headers["payment-id"] for _ in range(5)]
    assert reported(admin)["2027-01-31"]["net"] == "0.05"
    assert cli("payments", "refund", ids[1], "--amount", "0.004", "--store", store).code == 0
    report = reported(admin)
    assert report["2027-01-31"] == report["total"]
    assert [report["total"][name] for name in ("revenue", "refunded", "refunds")] == [
        "0.05",
        "0.004",
        1,
    ]
    assert Decimal(report["total"]["net"]) * 10**6 == 100_000 - chain.balance(shop.buyer.address)


def test_upkeep_makes_the_sums_and_a_sale_marks_nothing(sell_on, store):
    shop = sell_on("asgi", {"GET /x": {"price": "$0.01", "settle": "before"}}, store=store)
    stored = shop.pricing._shop.store
    for _ in range(7):
        shop.buy()
    shop.pricing._shop.upkeep.tick()
    assert stored.count(SUMS) == 0
    shop.buy()
    eventually(lambda: stored.count(SUMS) == 2)
    assert stored.count(LATE_CHANGES) == 0
