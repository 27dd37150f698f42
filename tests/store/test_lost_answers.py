"""A commit whose answer is late or lost. What the buyer or the operator is told must be what the store holds."""

import time
from decimal import Decimal

import pytest

from x402_pricing import access_pass, tab
from x402_pricing.store import open_store
from x402_pricing.store.base import Tally

from ..support.operators import PRICES, admin_of, metric
from ..support.relay import FAULTS, Relay
from ..support.servers import eventually

ON_CREDIT = {"GET /x": tab("$0.01", "P1M", "$1")}


@pytest.fixture(params=["redis", "postgres"])
def relay(request, new_store, stack):
    return stack.enter_context(Relay(new_store(request.param)))


def balance(shop):
    return shop.get("/pricing/tab").json().get("balance")


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("integration", ["asgi", "flask"])
def test_a_buyer_is_served_and_charged_once(sell, relay, fault):
    shop = sell(ON_CREDIT, store=relay.url, identify=lambda request: "acme")
    assert shop.get("/x").status_code == 200
    relay.fail('"balance":"0.02"', fault)
    assert (shop.get("/x").status_code, relay.struck) == (200, 1)
    time.sleep(1 if fault == "late request" else 0)  # for it to arrive after all
    assert (balance(shop), shop.states) == ("0.02", ["tab", "tab"])


def test_a_charge_that_cannot_be_looked_up_is_taken_back(sell_on, relay, monkeypatch):
    monkeypatch.setattr("x402_pricing.store.lost_answers.LOOK_UP_FOR", 0.2)
    shop = sell_on("asgi", ON_CREDIT, store=relay.url, identify=lambda request: "acme")
    assert shop.get("/x").status_code == 200
    relay.fail('"balance":"0.02"', "goes down")
    refused = shop.get("/x")
    assert (refused.status_code, "nothing was charged" in refused.text) == (503, False)
    relay.is_down = False
    eventually(lambda: balance(shop) == "0.01")
    assert (shop.states, shop.ledger[1]["id"] in refused.text) == (["tab", "released"], True)


@pytest.mark.parametrize("commit", ['"state":"pending"', '"lapses":null', '"bought_by"'])
def test_a_purchase_goes_on_when_any_of_its_answers_is_lost(sell_on, relay, commit):
    shop = sell_on("asgi", {"GET /x": access_pass("$0.25", "1h")}, store=relay.url)
    relay.fail(commit, "lost answer")
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert (shop.spent, shop.states, relay.struck) == (Decimal("0.25"), ["settled", "covered"], 1)


def test_an_operators_change_is_reported_as_it_fell_out(pricing, relay):
    admin = admin_of(pricing(store=relay.url))
    relay.fail("bm_pages", "lost answer")
    assert (admin.post(PRICES, json=metric()).status_code, relay.struck) == (201, 1)
    assert admin.get(PRICES).json()["pagination"]["total"] == 1


@pytest.mark.parametrize("fault", ["lost answer", "lost request"])
def test_a_count_is_added_once(relay, stack, fault):
    opened = open_store(relay.url)
    stack.callback(opened.close)
    opened.prepare()
    opened.tally([Tally("warm-up", {"a": 1})])
    relay.fail("sold", fault)
    opened.tally([Tally("totals", {"sold": 1})])
    assert (opened.tally([Tally("totals", read=True)]), relay.struck) == ([{"sold": 1}], 1)
