"""The figures on the screens, behind two real workers and the test chain."""

import os
import signal
from decimal import Decimal

from playwright.sync_api import expect

from x402_pricing import Pricing
from x402_pricing.values.money import format_money

from ....support.commands import cli
from ....support.facilitator import FaultyFacilitator
from ....support.hosts import host
from ....support.servers import ROOT, eventually
from ....support.shops import SELLER
from .browsing import exported, visit


def test_every_screen_equals_the_ledger_and_the_chain(open_page, store, chain, stack, monkeypatch):
    facilitator = stack.enter_context(FaultyFacilitator(chain.facilitator))
    settings = {"X402_PAY_TO": SELLER, "X402_STORE": store, "PYTHONPATH": str(ROOT)}
    settings |= {"X402_FACILITATOR_URL": facilitator.url, "X402_RPC_URL": chain.rpc_url}
    settings["X402_REFUND_KEY"] = chain.new_buyer(1_000_000, False).key.hex()
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    buyer, workers = chain.buyer(10_000_000), set()

    def buy():
        workers.add(int(buyer.request(http, "GET", "/x", {"connection": "close"}).text))
        return len(workers) == 2

    with host("gunicorn", "--workers", "2") as (_, http):
        eventually(buy, 120)
        for worker in workers:  # before either has written its counts
            os.kill(worker, signal.SIGKILL)
    pricing = Pricing()
    stack.callback(pricing.close)
    ledger = list(pricing.payments())
    assert not cli("payments", "refund", ledger[0]["id"], "--amount", "0.0004").code
    revenue = sum(Decimal(entry["charged"]) for entry in ledger)
    net = Decimal(10_000_000 - chain.balance(buyer.address)) / 10**6
    assert net == revenue - Decimal("0.0004")

    page, figures = open_page(pricing), [*map(format_money, (revenue, revenue - net, net))]
    visit(page, "span=24h")
    expect(page.locator("#total-revenue, #total-refunded, #total-net")).to_have_text(figures)
    visit(page, "view=report&by=route")
    expect(page.locator("#report-rows tfoot td")).to_contain_text(figures)
    assert [Decimal(row["net"]) for row in exported(page)] == [net]
    visit(page, "view=payments")
    expect(page.locator("#payment-total")).to_contain_text(f"$0.0004 refunded, is {figures[2]}")
    visit(page, "view=audit")
    expect(page.locator("#audit-list")).to_contain_text("Refunded payment")
