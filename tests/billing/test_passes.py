from decimal import Decimal

import pytest

from x402_pricing import ConfigError, access_pass, match, metered, when
from x402_pricing.testing import Buyer

from ..support.facilitator import refusal
from ..support.servers import at_once
from ..support.shops import Answer, reason

PRICE = Decimal("0.25")
MONTHLY = {"GET /x": access_pass("$0.25", "P1M")}


def token_of(response):
    return {"payment-pass": response.headers["payment-pass"]}


@pytest.mark.parametrize(
    ("bought", "ends"), [("2027-01-31", "2027-02-28"), ("2028-01-31", "2028-02-29")]
)
@pytest.mark.tools_too
def test_one_payment_opens_the_route_for_the_period_across_a_restart(
    sell_anywhere, clock, bought, ends
):
    clock.set(f"{bought}T12:00")
    first = sell_anywhere(MONTHLY, clock=clock)
    token = token_of(first.buy())
    first.pricing.close()
    shop = sell_anywhere(MONTHLY, clock=clock)
    shop.buyer = first.buyer
    clock.set(f"{ends}T11:59:59")
    assert (shop.get("/x", headers=token).status_code, shop.buy().status_code, shop.spent) == (
        200,
        200,
        PRICE,
    )
    assert [(call.payment.payer, call.payment.amount) for call in shop.calls] == [
        (shop.buyer.address, 0)
    ] * 2
    clock.set(f"{ends}T12:00")
    assert (shop.get("/x", headers=token).status_code, shop.buy().status_code, shop.spent) == (
        402,
        200,
        2 * PRICE,
    )


@pytest.mark.tools_too
def test_a_wallet_that_signs_again_is_verified_and_cannot_be_replayed(sell_anywhere):
    shop = sell_anywhere(MONTHLY)
    shop.buy()
    again = shop.sign()
    served = shop.get("/x", headers=again)
    assert (served.status_code, "payment-response" in served.headers, shop.states) == (
        200,
        False,
        ["settled", "covered"],
    )
    assert (shop.facilitator.calls["verify"], shop.facilitator.calls["settle"]) == (2, 1)
    assert shop.get("/x", headers=token_of(served)).status_code == 200
    assert reason(shop.get("/x", headers=again)) == "payment_already_used"
    stranger = Buyer(shop.facilitator.sandbox, "$1")
    stranger.request(shop.http, "GET", "/x")
    assert shop.facilitator.sandbox.balance(stranger.address) == 1 - PRICE


@pytest.mark.parametrize("settle", ["after", "before"])
@pytest.mark.tools_too
def test_first_purchases_that_race_are_charged_once(sell_anywhere, settle):
    shop = sell_anywhere(MONTHLY, settle=settle)
    payments = [shop.sign() for _ in range(6)]
    assert (
        at_once(6, lambda number: shop.get("/x", headers=payments[number]).status_code) == [200] * 6
    )
    assert shop.spent == PRICE


@pytest.mark.tools_too
def test_a_failed_purchase_opens_nothing(sell_anywhere):
    shop = sell_anywhere(MONTHLY, lambda call: Answer(status=500 if len(shop.calls) == 1 else 200))
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    responses = [shop.buy() for _ in range(3)]
    assert [(r.status_code, "payment-pass" in r.headers) for r in responses] == [
        (500, False),
        (402, False),
        (200, True),
    ]
    assert shop.spent == PRICE


def test_a_pass_opens_only_the_routes_that_share_it(sell, clock):
    tiered = match(
        when({"query.hd": "1"}, access_pass("$5", "1h")), fallback=access_pass("$1", "1h")
    )
    routes = {f"GET /{name}": access_pass("$0.25", "P0D", name="club") for name in "ab"} | {
        "GET /x": tiered
    }
    shop = sell(routes, clock=clock)
    club, basic = token_of(shop.buy("/a")), token_of(shop.buy("/x"))
    attempts = [
        ("/b", club),
        ("/x", club),
        ("/x", basic),
        ("/x?hd=1", basic),
        ("/a", {"payment-pass": "forged"}),
    ]
    assert [shop.get(path, headers=token).status_code for path, token in attempts] == [
        200,
        402,
        200,
        402,
        402,
    ]
    clock.set("2099-01-01")
    assert shop.get("/b", headers=club).status_code == 200


def test_tollbooths_time_model(sell_on, clock):
    shop = sell_on(
        "asgi",
        {"GET /x": {"pricing": {"model": "time", "duration": "1h", "price": "$0.25"}}},
        clock=clock,
    )
    token = token_of(shop.buy())
    clock.now += 3599
    assert (shop.get("/x", headers=token).status_code, shop.spent) == (200, PRICE)


def test_a_pass_cannot_be_metered():
    with pytest.raises(ConfigError, match="sold for an amount"):
        access_pass(metered("$1"), "1h")
