import json
import random
import time
from decimal import Decimal

import pytest

from x402_pricing import access_pass, graduated, metered, per_unit, surge, tab, volume

from ..support.facilitator import refusal
from ..support.operators import PRICES, admin_of, created, metric
from ..support.servers import at_once
from ..support.shops import Answer, amount, decoded, without_quote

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


@pytest.mark.parametrize("keeps_its_quote", [True, False])
def test_a_copy_of_the_request_that_paid_a_bill_is_not_charged_again(
    sell_on_credit, keeps_its_quote
):
    shop = sell_on_credit(LOOKUPS)
    for _ in range(5):
        shop.get("/x", headers=ACME)
    signed = shop.sign(headers=ACME)
    headers = ACME | (signed if keeps_its_quote else without_quote(signed))
    first, copy = (shop.get("/x", headers=headers) for _ in range(2))
    assert (first.status_code, copy.status_code, len(shop.calls)) == (200, 409, 6)
    assert copy.json()["paymentId"] == first.headers["payment-id"]
    assert statement(shop)["balance"] == "0.01"


@pytest.mark.tools_too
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


@pytest.mark.tools_too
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


@pytest.mark.tools_too
def test_concurrent_requests_never_pass_the_limit(sell_on_credit):
    shop = sell_on_credit(LOOKUPS)
    responses = at_once(16, lambda _: shop.get("/x", headers=ACME))
    assert sorted(response.status_code for response in responses) == [200] * 5 + [402] * 11
    assert {amount(response) for response in responses if response.status_code == 402} == {50_000}


@pytest.mark.tools_too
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


@pytest.mark.tools_too
def test_a_balance_that_does_not_settle_stays_due(sell_on_credit):
    shop = sell_on_credit({"GET /x": tab("$0.01", "P1M", "$0.01")})
    shop.get("/x", headers=ACME)
    shop.facilitator.faults["settle"] += [refusal("insufficient_funds"), "do and drop"]
    assert [shop.buy(headers=ACME).status_code for _ in range(3)] == [402, 504, 409]
    assert (len(shop.calls), shop.spent) == (1, Decimal("0.01"))


@pytest.mark.tools_too
def test_a_failed_request_does_not_go_on_the_tab(sell_on_credit):
    shop = sell_on_credit(LOOKUPS, lambda call: Answer(status=int(json.loads(call.body)["status"])))
    for status in ("404", "raises", "200"):
        shop.request("GET", "/x", headers=ACME, json={"status": status})
    assert (statement(shop)["balance"], sorted(shop.states)) == (
        "0.01",
        ["released", "released", "tab"],
    )


@pytest.mark.tools_too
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


@pytest.mark.tools_too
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


@pytest.mark.tools_too
def test_a_metered_request_holds_its_ceiling_and_adds_its_charge(sell_on_credit):
    shop = sell_on_credit(
        {"GET /x": tab(metered("$0.04"), "P1M", "$0.05")},
        lambda call: call.payment.charge("$0.006"),
    )
    assert [shop.get("/x", headers=ACME).status_code for _ in range(3)] == [200, 200, 402]
    assert statement(shop)["balance"] == "0.012"


RISING = [(10, "$0.01"), (None, "$0.05")]
THREE_FREE = [(3, 0), (None, "$0.01")]


def amounts(shop):
    return [(row["quoted"], row["charged"]) for row in shop.ledger]


def test_the_unit_that_reprices_the_period_is_quoted_at_its_true_price(sell_on_credit, clock):
    shop = sell_on_credit({"GET /x": tab(volume(RISING, "query.n"), "P1M", "$1")})
    for units in (10, 1, 1):
        clock.now += 1
        shop.get(f"/x?n={units}", headers=ACME)
    assert amounts(shop) == [("0.1", "0.1"), ("0.45", "0.45"), ("0.05", "0.05")]
    assert shop.ledger[1]["steps"][-1].endswith("= $0.55, less $0.10 so far, which costs $0.45")
    assert shop.calls[1].payment.amount == Decimal("0.45")


@pytest.mark.parametrize("integration", ["asgi"])
@pytest.mark.parametrize(
    ("price", "total"),
    [
        (volume(RISING, "query.n"), "0.6"),
        (graduated(RISING, "query.n"), "0.2"),
        (volume([(10, "$0.05"), (None, "$0.01")], "query.n"), "0.12"),
    ],
)
def test_no_row_charges_more_than_it_quotes_when_requests_race_and_fail(
    sell_on_credit, price, total
):
    def handler(call):
        time.sleep(random.Random(call.body).uniform(0, 0.05))
        return Answer(status=500 if int(call.body) % 4 == 0 else 200)

    shop = sell_on_credit({"GET /x": tab(price, "P1M", "$1")}, handler)
    at_once(16, lambda n: shop.request("GET", "/x?n=1", headers=ACME, content=str(n)))
    assert all(Decimal(charged) <= Decimal(quoted) for quoted, charged in amounts(shop))
    assert sum(Decimal(charged) for _, charged in amounts(shop)) == Decimal(total)
    assert statement(shop)["balance"] == total


@pytest.mark.parametrize("integration", ["asgi"])
def test_a_request_too_dear_for_the_tab_pays_the_rate_reached(sell_on_credit):
    routes = {
        "GET /x": tab(volume(RISING, "query.n"), "P1M", "$0.20"),
        "GET /y": tab(graduated([(3, 0), (None, "$0.30")], "query.n"), "P1M", "$0.20"),
    }
    shop = sell_on_credit(routes)
    assert [shop.get(path, headers=ACME).status_code for path in ("/x?n=10", "/y?n=3")] == [200] * 2
    assert [amount(shop.get(path, headers=ACME)) for path in ("/x?n=1", "/y?n=1")] == [
        50_000,
        300_000,
    ]


@pytest.mark.parametrize("integration", ["flask"])
@pytest.mark.parametrize(
    ("price", "owed"),
    [
        (tab(graduated(THREE_FREE, "query.n"), "P1M", "$1"), "0.02"),
        (tab(volume(THREE_FREE, "query.n"), "P1M", "$1"), "0.05"),
        (tab(surge(volume(THREE_FREE, "query.n"), tiers=[(0, 1)]), "P1M", "$1"), "0.02"),
        ({"metric": "bm_pages", "quantity": "query.n"}, "0.05"),
    ],
)
def test_free_units_are_for_known_buyers_and_run_out(sell_on_credit, price, owed):
    shop = sell_on_credit({"GET /x": price})
    tiers = [{"upTo": 3, "unitPrice": "0"}, {"upTo": None, "unitPrice": "0.01"}]
    fields = metric(paymentTerm="in_arrears", model="volume", properties={"tiers": tiers})
    created(admin_of(shop.pricing), PRICES, fields)
    assert [amount(shop.get(f"/x?n={units}")) for units in (1, 5)] == [10_000, 50_000]
    assert (shop.buy("/x?n=1").status_code, shop.spent) == (200, Decimal("0.01"))
    balances = [shop.get("/x?n=1", headers=ACME) and statement(shop)["balance"] for _ in range(5)]
    assert (balances[2], balances[4]) == ("0", owed)


@pytest.mark.parametrize("integration", ["asgi"])
@pytest.mark.parametrize("path", ["/month", "/week", "/pricing/tab"])
def test_two_tabs_are_never_one_bill_above_the_limit(sell_on_credit, clock, path):
    routes = {"GET /month": tab("$0.70", "P1M", "$1"), "GET /week": tab("$0.60", "1w", "$1")}
    shop = sell_on_credit(routes)
    assert [shop.get(each, headers=ACME).status_code for each in ("/month", "/week")] == [200] * 2
    assert [amount(shop.get(each, headers=ACME)) for each in ("/month", "/week")] == [
        700_000,
        600_000,
    ]
    assert statement(shop)["balance"] == "1.3"
    clock.set("2027-03-01")
    method = "POST" if path == "/pricing/tab" else "GET"
    assert [shop.buy(path, method, headers=ACME).status_code for _ in range(2)] == [200] * 2
    bills = [row["charged"] for row in shop.ledger if row["state"] == "settled"]
    assert sorted(bills) == {"/month": ["0.7", "1"], "/week": ["0.6", "1"]}.get(
        path, ["0.6", "0.7"]
    )


@pytest.mark.parametrize("integration", ["asgi"])
def test_a_balance_above_a_lowered_limit_is_paid_in_parts(sell_on_credit):
    sell_on_credit({"GET /x": tab("$2.50", "P1M", "$5")}).get("/x", headers=ACME)
    shop = sell_on_credit({"GET /x": tab("$0.10", "P1M", "$1")})
    assert [shop.buy(headers=ACME).status_code for _ in range(3)] == [200] * 3
    assert (shop.spent, statement(shop)["balance"]) == (2, "0.8")


@pytest.mark.parametrize("integration", ["asgi"])
def test_paying_one_tab_takes_no_other_past_its_limit_and_one_payment_is_enough(
    sell_on_credit, clock
):
    shop = sell_on_credit(
        {"GET /small": tab("$0.05", "1d", "$1"), "GET /large": tab("$0.90", "P1M", "$1")}
    )
    shop.get("/small", headers=ACME)
    for _ in range(4):
        assert shop.buy("/large", headers=ACME).status_code == 200
        clock.now += 86_401
    balances = {each["name"]: each["balance"] for each in statement(shop)["tabs"]}
    assert (balances, shop.spent) == ({"P1D": "0", "P1M": "0.9"}, Decimal("2.75"))


THOUSAND_FREE = {"GET /x": tab(graduated([(1000, 0), (None, "$0.01")], "query.n"), "P1M", "$1")}


@pytest.mark.parametrize("integration", ["flask"])
@pytest.mark.parametrize("send", [dict, without_quote])
def test_requests_too_dear_for_the_tab_use_the_free_units_up(sell_on_credit, send):
    shop = sell_on_credit(THOUSAND_FREE, lambda call: Answer(status=int(call.body or 200)))
    failing, first, second = (send(shop.sign("/x?n=1200", headers=ACME)) for _ in range(3))
    assert (
        shop.request("GET", "/x?n=1200", headers=ACME | failing, content="500").status_code == 500
    )
    assert (shop.get("/x?n=1200", headers=ACME | first).status_code, shop.spent) == (200, 2)
    assert amount(shop.get("/x?n=1200", headers=ACME | second)) == 12_000_000
    shop.get("/x?n=10", headers=ACME)
    assert statement(shop)["balance"] == "0.1"


@pytest.mark.parametrize("integration", ["asgi"])
@pytest.mark.parametrize("tiers", [graduated, volume])
@pytest.mark.parametrize("function_gives", ["the rate", "the tiers"])
def test_free_units_run_out_though_the_rate_moves(sell_on_credit, tiers, function_gives):
    def rate(request):
        return f"$0.0{request.query['rate']}"

    def whole(request):
        return tiers([(3, 0), (None, rate(request))], "query.n")

    price = whole if function_gives == "the tiers" else tiers([(3, 0), (None, rate)], "query.n")
    shop = sell_on_credit({"GET /x": tab(price, "P1M", "$1")})
    for cents in (1, 2):
        shop.get(f"/x?n=3&rate={cents}", headers=ACME)
    assert statement(shop)["balance"] == "0.06"


@pytest.mark.parametrize("integration", ["asgi"])
def test_a_dear_rate_gives_no_credit_for_units_that_were_cheap(sell_on_credit):
    def price(request):
        rate = Decimal(request.query["rate"])
        return volume([(1, 0), (10, rate), (None, rate / 2)], "query.n")

    shop = sell_on_credit({"GET /x": tab(price, "P1M", "$1")})
    for query in ("n=10&rate=0.001", "n=1&rate=0.1"):
        shop.get(f"/x?{query}", headers=ACME)
    assert statement(shop)["balance"] == "0.06"


@pytest.mark.parametrize("integration", ["asgi"])
def test_a_request_that_is_paid_at_once_waits_for_no_other_tabs_bill(sell_on_credit, clock):
    shop = sell_on_credit({"GET /day": tab("$0.10", "1d", "$1"), "GET /x": tab("$2", "P1M", "$1")})
    shop.get("/day", headers=ACME)
    clock.now += 86_400
    paid = without_quote(shop.sign(headers=ACME))
    assert (shop.get("/x", headers=ACME | paid).status_code, shop.spent) == (200, 2)


@pytest.mark.parametrize("integration", ["asgi"])
def test_a_request_that_costs_nothing_puts_no_pass_on_the_tab(sell_on_credit):
    shop = sell_on_credit(
        {"GET /x": tab(access_pass(per_unit("$0.10", "query.n"), "1h"), "P1M", "$1")}
    )
    assert "payment-pass" not in shop.get("/x?n=0&real=1", headers=ACME).headers
    assert amount(shop.get("/x?n=100", headers=ACME)) == 10_000_000


@pytest.mark.parametrize("integration", ["asgi"])
def test_a_functions_declared_range_is_that_of_an_unknown_buyer(sell_on_credit):
    shop = sell_on_credit({"GET /x": {"fn": lambda _: THOUSAND_FREE["GET /x"], "min": "$0.01"}})
    assert (amount(shop.get("/x?n=1")), shop.get("/x?n=1", headers=ACME).status_code) == (
        10_000,
        200,
    )
