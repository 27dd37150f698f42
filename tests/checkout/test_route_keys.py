"""`quote: false`, and `pay_to` as a function."""

from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import ConfigError, access_pass, match, schedule, tab, when, window

from ..support.commands import cli, tried
from ..support.shops import OTHER_SELLER, SELLER, reason, terms

THIRD = "0x" + "33" * 20
WALLETS = {"ann": OTHER_SELLER, "bob": THIRD}


def by_author(request):
    return WALLETS.get(request.headers.get("x-author"))


def by(author):
    return {"x-author": author}


@pytest.mark.tools_too
def test_with_no_quote_a_recent_price_still_holds(sell, clock):
    price = schedule(window("$1", end_hour=11), fallback="$2")
    clock.set("2027-01-04T11:59:50")
    shop = sell({"GET /x": {"price": price, "quote": False}}, clock=clock)
    assert "quote" not in terms(shop.get("/x"))["extra"]
    soon, late = shop.sign(), shop.sign()
    clock.set("2027-01-04T12:00:10")
    assert (shop.get("/x", headers=soon).status_code, shop.spent) == (200, 1)
    clock.set("2027-01-04T12:01:10")
    assert reason(shop.get("/x", headers=late)) == "price_mismatch"


@pytest.mark.tools_too
def test_a_function_names_the_payee_and_a_payment_to_another_buys_nothing(sell):
    shop = sell({"GET /x": {"price": "$1", "pay_to": by_author}})
    to_ann = shop.sign(headers=by("ann"))
    assert reason(shop.get("/x", headers=to_ann | by("bob"))) == "terms_mismatch"
    assert shop.get("/x", headers=to_ann | by("ann")).status_code == 200
    assert shop.facilitator.sandbox.balance(OTHER_SELLER) == 1
    assert shop.ledger[0]["pay_to"] == OTHER_SELLER
    assert shop.get("/x", headers=by("nobody")).status_code == 500


def test_a_rules_wallet_comes_first_and_a_free_request_needs_none(sell_on):
    price = match(when({"query.ours": 1}, "$1", SELLER), fallback="$0")
    shop = sell_on("asgi", {"GET /x": {"price": price, "pay_to": by_author}})
    assert terms(shop.get("/x?ours=1", headers=by("ann")))["payTo"] == SELLER
    assert shop.get("/x").status_code == 200


def test_a_pass_from_one_payee_opens_nothing_of_anothers(sell_on):
    shop = sell_on("asgi", {"GET /x": {"price": access_pass("$1", "1h"), "pay_to": by_author}})
    token = {"payment-pass": shop.buy(headers=by("ann")).headers["payment-pass"]}
    assert [shop.get("/x", headers=token | by(each)).status_code for each in WALLETS] == [200, 402]
    assert (shop.buy(headers=by("bob")).status_code, shop.spent) == (200, 2)


def test_a_tab_is_owed_to_the_payee(sell_on):
    shop = sell_on("asgi", {"GET /x": {"price": tab("$1", "P1M", "$1"), "pay_to": by_author}})
    headers = shop.new_key().headers | by("ann")
    assert [shop.buy(headers=headers).status_code for _ in range(2)] == [200, 200]
    assert shop.facilitator.sandbox.balance(OTHER_SELLER) == Decimal(1)


@pytest.mark.parametrize("written", ["own.py:payee", "{fn: own.py:payee}"])
def test_in_a_file_and_in_check(pricing, written):
    Path("own.py").write_text(f"def payee(request): return {THIRD!r}\ndef is_good(response): ...")
    Path("p.yaml").write_text(
        f'pay_to: "{SELLER}"\nroutes:\n  POST /x:\n    price: $1\n    quote: false\n'
        f"    charge_if: own.py:is_good\n    payTo: {written}\n"
    )
    words = ["$1.00", "paid to the wallet that payee names"]
    words += ["charged only if is_good holds for the response", "with no quote"]
    assert "; ".join(words) in cli("check", "p.yaml").out
    priced = tried(pricing("p.yaml"))
    assert (priced["steps"], priced["accepts"][0]["payTo"]) == (words, THIRD)


def test_the_shops_own_wallet_is_no_function(pricing):
    with pytest.raises(ConfigError, match="only a route's own pay_to"):
        pricing(pay_to=by_author)
