from decimal import Decimal

import pytest

from x402_pricing import ConfigError, metered, tab, volume

from ..support.facilitator import refusal
from ..support.servers import at_once
from ..support.shops import OTHER_SELLER, Answer, amount, decoded

LOOKUPS = {"GET /x": tab("$0.01", "P1M", "$0.05", line="Lookups")}
ACME = {"x-account": "acme"}


@pytest.fixture
def sell_on_credit(sell_anywhere, clock):
    return lambda routes, handler=None, **settings: sell_anywhere(
        routes,
        handler,
        clock=clock,
        identify=lambda request: request.headers.get("x-account"),
        **settings,
    )


def statement(shop):
    return shop.get("/pricing/tab", headers=ACME).json()


def test_at_the_limit_one_402_asks_for_the_balance_and_reopens_the_tab(sell_on_credit):
    shop = sell_on_credit(LOOKUPS)
    assert [shop.get("/x", headers=ACME).status_code for _ in range(5)] == [200] * 5
    assert (amount(shop.get("/x", headers=ACME)), shop.calls[0].payment.buyer) == (50_000, "acme")
    response = shop.buy(headers=ACME)
    assert (response.text, decoded(response.headers["payment-response"])["amount"]) == (
        "the goods",
        "50000",
    )
    [open_tab] = statement(shop)["tabs"]
    assert (open_tab["balance"], open_tab["paid"], shop.spent) == ("0.01", "0.05", Decimal("0.05"))
    assert open_tab["lines"] == [
        {"invoiceDisplayName": "Lookups", "quantity": "6", "amount": "0.06"}
    ]
    assert shop.get("/x", headers=ACME).status_code == 200


def test_the_periods_end_falls_due_across_a_restart(sell_on_credit, clock):
    first = sell_on_credit(LOOKUPS)
    first.get("/x", headers=ACME)
    first.pricing.close()
    shop = sell_on_credit(LOOKUPS)
    clock.set("2027-02-28T11:59:59")
    assert shop.get("/x", headers=ACME).status_code == 200
    clock.set("2027-02-28T12:00:00")
    assert (amount(shop.get("/x", headers=ACME)), shop.buy(headers=ACME).status_code) == (
        20_000,
        200,
    )
    [reopened] = statement(shop)["tabs"]
    assert (reopened["endsAt"], reopened["balance"], reopened["lines"][0]["quantity"]) == (
        "2027-03-28T12:00:00.000Z",
        "0.01",
        "1",
    )


def test_concurrent_requests_never_pass_the_limit(sell_on_credit):
    shop = sell_on_credit(LOOKUPS)
    responses = at_once(16, lambda _: shop.get("/x", headers=ACME))
    assert sorted(response.status_code for response in responses) == [200] * 5 + [402] * 11
    assert {amount(response) for response in responses if response.status_code == 402} == {50_000}


def test_a_balance_that_several_requests_pay_at_once_is_charged_once(sell_on_credit):
    shop = sell_on_credit(LOOKUPS)
    for _ in range(5):
        shop.get("/x", headers=ACME)
    payments = [shop.sign(headers=ACME) for _ in range(4)]
    assert (
        at_once(4, lambda number: shop.get("/x", headers=ACME | payments[number]).status_code)
        == [200] * 4
    )
    assert (shop.spent, statement(shop)["balance"]) == (Decimal("0.05"), "0.04")


def test_a_balance_that_does_not_settle_stays_due(sell_on_credit):
    shop = sell_on_credit({"GET /x": tab("$0.01", "P1M", "$0.01")})
    shop.get("/x", headers=ACME)
    shop.facilitator.faults["settle"] += [refusal("insufficient_funds"), "do and drop"]
    assert [shop.buy(headers=ACME).status_code for _ in range(3)] == [402, 504, 409]
    assert (len(shop.calls), shop.spent) == (1, Decimal("0.01"))


def test_a_failed_request_does_not_go_on_the_tab(sell_on_credit):
    shop = sell_on_credit(LOOKUPS, lambda call: Answer(status=int(call.body)))
    for body in (b"404", b"raises", b"200"):
        shop.request("GET", "/x", headers=ACME, content=body)
    assert (statement(shop)["balance"], sorted(shop.states)) == (
        "0.01",
        ["released", "released", "tab"],
    )


def test_the_buyer_can_pay_early(sell_on_credit):
    shop = sell_on_credit(LOOKUPS, min_charge="$0.03")
    shop.get("/x", headers=ACME)
    paid = shop.buy("/pricing/tab", "POST", headers=ACME)
    assert (paid.json()["balance"], paid.json()["tabs"][0]["balance"], shop.spent) == (
        "0",
        "-0.02",
        Decimal("0.03"),
    )
    assert shop.post("/pricing/tab", headers=ACME).status_code == 200
    assert [shop.request(method, "/pricing/tab").status_code for method in ("GET", "POST")] == [
        401,
        401,
    ]


def test_unknown_callers_and_requests_dearer_than_the_limit_pay_at_once(sell_on_credit):
    shop = sell_on_credit(LOOKUPS | {"GET /dear": tab("$0.10", "P1M", "$0.05")})
    assert [shop.buy().status_code, shop.buy("/dear", headers=ACME).status_code] == [200, 200]
    assert (shop.spent, statement(shop)["balance"]) == (Decimal("0.11"), "0")


def test_volume_bands_go_by_the_periods_total(sell_on_credit, clock):
    shop = sell_on_credit(
        {"GET /x": tab(volume([(10, "$0.01"), (None, "$0.005")], "query.n"), "P1M", "$1")}
    )
    balances = [
        shop.get(f"/x?n={n}", headers=ACME) and statement(shop)["balance"] for n in (6, 4, 2, 8)
    ]
    assert balances == ["0.06", "0.1", "0.06", "0.1"]
    clock.set("2027-03-01")
    shop.buy("/x?n=6", headers=ACME)
    assert (shop.spent, statement(shop)["balance"]) == (Decimal("0.1"), "0.06")


def test_a_metered_request_holds_its_ceiling_and_adds_its_charge(sell_on_credit):
    shop = sell_on_credit(
        {"GET /x": tab(metered("$0.04"), "P1M", "$0.05")},
        lambda call: call.payment.charge("$0.006"),
    )
    assert [shop.get("/x", headers=ACME).status_code for _ in range(3)] == [200, 200, 402]
    assert statement(shop)["balance"] == "0.012"


def test_a_tab_is_paid_to_the_top_level_wallet(pricing):
    with pytest.raises(ConfigError, match="top-level wallet"):
        pricing({"routes": {"GET /x": {"price": LOOKUPS["GET /x"], "pay_to": OTHER_SELLER}}})
