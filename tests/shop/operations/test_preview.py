"""`quote` for a buyer, from another process's view of the store; and replacing a route's price."""

import json
from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing.prices.spelling import as_price

from ...support.commands import cli
from ...support.shops import SELLER, amount

TIERS = [{"up_to": 20, "price": "$0"}, {"up_to": None, "price": "$0.01"}]
ON_A_TAB = {"graduated": {"tiers": TIERS, "quantity": "query.n"}}
ROUTES = {
    "GET /x": {"price": {"tab": {"price": ON_A_TAB, "period": "P1M", "limit": "$0.10"}}},
    "GET /pass": {"price": {"access_pass": {"price": "$0.25", "duration": "1h"}}},
    "GET /trial": {"price": {"free_tier": {"price": "$0.02", "requests": 1, "period": "1d"}}},
}


@pytest.fixture
def shop(sell_on, store):
    Path("pricing.yaml").write_text(
        json.dumps({"pay_to": SELLER, "store": store, "routes": ROUTES})
    )
    shop = sell_on("asgi", ROUTES, store=store)
    shop.key = shop.new_key()
    return shop


def quoted(url, *options):
    return json.loads(cli("quote", "pricing.yaml", "GET", url, "--json", *options).out)


def test_it_is_what_that_buyers_next_request_costs_and_uses_nothing(shop):
    buyer = "--buyer", shop.key.id
    assert [quoted("/x?n=26", *given)["price"] for given in (buyer, buyer, ())] == [
        "$0.06",
        "$0.06",
        "$0.26",
    ]
    assert quoted("/trial", *buyer)["price"] == "$0.00"
    for url in ("/x?n=26", "/trial"):
        assert shop.get(url, headers=shop.key.headers).status_code == 200
    assert quoted("/trial", *buyer)["price"] == "$0.02"
    next_one = quoted("/x?n=5", *buyer)
    assert (next_one["price"], "a bill of $0.06" in next_one["steps"][-1]) == ("$0.05", True)
    assert int(next_one["accepts"][0]["amount"]) == amount(
        shop.get("/x?n=5", headers=shop.key.headers)
    )


def test_a_pass_counts_until_its_key_is_revoked(shop):
    token = shop.buy("/pass", headers=shop.key.headers).headers["payment-pass"]
    by_id, by_token = ("--buyer", shop.key.id), ("--header", f"payment-pass: {token}")
    assert [quoted("/pass", *given)["steps"][-1] for given in (by_id, by_token)] == [
        "covered by a pass"
    ] * 2
    shop.pricing._shop.records.revoke_key(shop.key.id, "test")
    revoked = quoted("/pass", *by_id)
    assert (revoked["price"], "revoked" in revoked["steps"][0]) == ("$0.25", True)
    assert "no key has the id" in quoted("/pass", "--buyer", "vk_typo")["steps"][0]


def test_a_price_is_replaced_whole_and_a_request_keeps_the_one_that_it_took(sell_on):
    def replace_the_price(request):
        route.set_price(as_price("$0.50"))
        return "$0.01"

    shop = sell_on("asgi", {"GET /x": replace_the_price})
    [route] = shop.pricing._shop.routes.sellers
    during = shop.get("/x")
    assert (amount(during), "quote" in during.text) == (10_000, True)
    assert (shop.buy().status_code, shop.spent) == (200, Decimal("0.5"))
    published = shop.get("/openapi.json").json()["paths"]["/x"]["get"]["x-payment-info"]["price"]
    assert published["amount"] == "0.50"
