"""What buyers meet when a route's price changes."""

import threading
from decimal import Decimal

import pytest

from ...support.servers import eventually
from ...support.shops import OTHER_SELLER, amount, reason, terms, without_quote

A_PASS = {"access_pass": {"price": "$0.25", "duration": "1h"}}
BY_SIZE = {"match": [{"where": {"query.size": "large"}, "price": "$0.07"}], "fallback": "$0.03"}


def only_route(shop):
    shop.pricing._shop.routes.discover()
    return shop.pricing._shop.routes.sellers[0].name


@pytest.mark.tools_too
def test_a_price_is_changed_and_changed_back(sell_anywhere, operator):
    shop = sell_anywhere({"GET /x": "$0.01"})
    assert amount(shop.get("/x")) == 10_000
    owner, route = operator(shop.pricing), only_route(shop)
    owner.set(route, "$0.02")
    assert (shop.buy().status_code, shop.spent) == (200, Decimal("0.02"))
    [row] = owner.listed()
    assert (row["route"], row["price"], row["description"], row["configured"], row["problem"]) == (
        route,
        "$0.02",
        "$0.02",
        "$0.01",
        None,
    )
    assert owner.delete(route).status_code == 200
    assert (amount(shop.get("/x")), owner.listed()) == (10_000, [])
    undone, made = owner.admin.get("/api/governance/audit").json()["changes"]
    assert (made["kind"], made["before"], undone["after"]) == ("route_prices", None, None)
    assert (undone["before"]["route"], made["after"]["price"]) == (route, "$0.02")


@pytest.mark.tools_too
def test_a_free_route_is_made_paid_and_free_again(sell, operator):
    shop = sell({"GET /x": "$0"})
    assert shop.get("/x").status_code == 200
    owner, route = operator(shop.pricing), only_route(shop)
    owner.set(route, "$0.02")
    assert (shop.buy().status_code, shop.spent) == (200, Decimal("0.02"))
    owner.set(route, 0)
    assert shop.get("/x").status_code == 200


@pytest.mark.tools_too
@pytest.mark.parametrize("before", ["$0.03", {"surge": "$0.03"}])
@pytest.mark.parametrize("after", ["$0.50", {"surge": "$0.001"}, A_PASS])
def test_a_quote_holds_at_its_amount_and_only_for_its_time(sell, operator, clock, before, after):
    shop = sell({"GET /x": {"price": before}}, clock=clock, quote_ttl=60)
    in_time, late = shop.sign(), shop.sign()
    operator(shop.pricing).set(only_route(shop), after)
    clock.now += 59
    assert (shop.get("/x", headers=in_time).status_code, shop.spent) == (200, Decimal("0.03"))
    clock.now += 3
    assert (shop.get("/x", headers=late).status_code, shop.spent) == (402, Decimal("0.03"))


@pytest.mark.parametrize(
    "after",
    [
        {"per_unit": {"price": "$1", "quantity": "query.pages"}},
        {"metered": "$1"},
        {"metric": "bm_a"},
    ],
)
def test_a_fixed_price_holds_although_the_new_one_has_other_terms(sell_on, operator, after):
    shop = sell_on("asgi", {"GET /x": "$0.03"})
    paid = shop.sign("/x?a=1")
    operator(shop.pricing).set("GET /x", after)
    assert (shop.get("/x?a=1", headers=paid).status_code, shop.spent) == (200, Decimal("0.03"))


def test_a_client_that_drops_its_quote_pays_what_its_own_request_was_quoted(sell_on, operator):
    shop = sell_on("asgi", {"GET /x": {"price": BY_SIZE}})
    small = without_quote(shop.sign())
    operator(shop.pricing).set("GET /x", "$0.50")
    refused = shop.get("/x?size=large", headers=small)
    assert (reason(refused), amount(refused)) == ("price_mismatch", 500_000)
    assert (shop.get("/x", headers=small).status_code, shop.spent) == (200, Decimal("0.03"))
    assert amount(shop.get("/x", headers=small)) == 500_000


def test_a_worker_that_starts_later_honours_each_recent_price(sell_on, operator, store):
    first = sell_on("asgi", {"GET /x": "$0.01"}, store=store)
    owner, payments = operator(first.pricing), [first.sign()]
    for price in ("$0.02", {"surge": "$0.04"}, "$0.08"):
        owner.set("GET /x", price)
        payments.append(first.sign())
    owner.delete("GET /x")
    owner.set("GET /x", "$1")
    later = sell_on("flask", {"GET /x": "$0.01"}, store=store)
    assert [later.get("/x", headers=each).status_code for each in payments] == [200] * 4
    assert (first.spent, amount(later.get("/x"))) == (Decimal("0.15"), 1_000_000)


@pytest.mark.parametrize(
    "after", ["$0.50", BY_SIZE, {"access_pass": {"price": "$9", "duration": "1d"}}]
)
@pytest.mark.parametrize("is_configured", [True, False])
def test_a_pass_opens_its_route_on_every_worker(sell_on, operator, store, is_configured, after):
    routes = {"GET /x": {"price": A_PASS if is_configured else "$0.01"}}
    seller, other = (sell_on(kind, routes, store=store) for kind in ("fastapi", "flask"))
    owner = operator(seller.pricing)
    other.get("/x")
    if not is_configured:
        owner.set("GET /x", A_PASS)
    held = {"payment-pass": seller.buy().headers["payment-pass"]}
    owner.set("GET /x", after)
    other.pricing._shop.upkeep.tick()
    for shop in (seller, other, sell_on("asgi", routes, store=store)):
        assert amount(shop.get("/x")) != 250_000
        assert shop.get("/x?size=large", headers=held).status_code == 200


def test_a_pass_that_was_quoted_before_is_sold_after(sell, operator):
    shop = sell({"GET /x": {"price": A_PASS}})
    paid = shop.sign()
    operator(shop.pricing).set("GET /x", "$0.50")
    held = {"payment-pass": shop.get("/x", headers=paid).headers["payment-pass"]}
    assert (shop.get("/x?a=1", headers=held).status_code, shop.spent) == (200, Decimal("0.25"))


def test_an_open_tab_stays_payable(sell_anywhere, operator):
    on_credit = {"tab": {"price": "$0.10", "period": "7d", "limit": "$5"}}
    shop = sell_anywhere({"GET /x": "$0.01"})
    owner, key = operator(shop.pricing), shop.new_key()
    shop.get("/x")
    owner.set("GET /x", on_credit)
    assert [shop.get("/x", headers=key.headers).status_code for _ in range(2)] == [200, 200]
    owner.delete("GET /x")
    assert amount(shop.get("/x", headers=key.headers)) == 10_000
    assert shop.buy("/pricing/tab", "POST", headers=key.headers).status_code == 200
    assert shop.spent == Decimal("0.20")


def test_a_request_in_flight_keeps_its_price(sell, operator):
    is_changed = threading.Event()

    def handler(call):
        assert is_changed.wait(10)
        call.payment.charge("$0.04")

    shop = sell({"GET /x": {"price": {"metered": "$0.10"}}}, handler)
    buying = threading.Thread(target=shop.buy)
    buying.start()
    eventually(lambda: shop.calls)
    operator(shop.pricing).set("GET /x", "$0.50")
    is_changed.set()
    buying.join()
    assert shop.spent == Decimal("0.04")


def test_a_handler_that_reports_usage_works_under_either_kind(sell, operator):
    shop = sell({"GET /x": "$0.01"}, lambda call: call.payment.charge("$0.04"))
    shop.buy()
    saved = operator(shop.pricing).set("GET /x", {"metered": "$0.10"})
    assert "charged the whole max" in saved["warnings"][0]
    assert (shop.buy().status_code, shop.spent) == (200, Decimal("0.05"))


@pytest.mark.parametrize("before", ["$0.01", "$0"])
def test_a_pay_to_function_still_names_the_payee(sell, operator, before):
    shop = sell({"GET /x": {"price": before, "pay_to": lambda request: OTHER_SELLER}})
    shop.get("/x")
    operator(shop.pricing).set("GET /x", "$0.02")
    asked = terms(shop.get("/x"))
    assert (asked["amount"], asked["payTo"]) == ("20000", OTHER_SELLER)


def test_directories_follow(sell, operator):
    shop = sell({"GET /x": "$0.01"})

    def published():
        operation = shop.get("/openapi.json").json()["paths"].get("/x", {}).get("get", {})
        listed = shop.get("/.well-known/x402").json()["resources"]
        price = operation.get("x-payment-info", {}).get("price", {}).get("amount")
        return price, "402" in operation.get("responses", {}), len(listed)

    owner = operator(shop.pricing)
    assert published() == ("0.01", True, 1)
    owner.set("GET /x", "$0.02")
    assert published() == ("0.02", True, 1)
    owner.set("GET /x", "$0")
    assert published() == (None, False, 0)


def test_the_document_of_many_routes_follows_at_once(sell_on, operator):
    shop = sell_on("asgi", {f"GET /r{number}": "$0.01" for number in range(120)})
    assert len(shop.get("/.well-known/x402").json()["resources"]) == 120
    operator(shop.pricing).set("GET /r7", 0)
    assert len(shop.get("/.well-known/x402").json()["resources"]) == 119


@pytest.mark.parametrize("integration", ["asgi", "django"])
def test_a_wildcard_that_is_made_paid_leaves_openapi_free(sell, operator):
    shop = sell({"GET /*": "$0"})
    shop.get("/openapi.json")
    operator(shop.pricing).set("get /*", "$0.02")
    assert (amount(shop.get("/a/b")), shop.get("/openapi.json").status_code) == (20_000, 200)


def test_an_engine_keeps_its_name_and_demand_and_leaves_with_its_price(sell_on, operator, store):
    def with_curve(top):
        return {"surge": {"base": "$0.01", "alpha": 1, "tiers": [[0, 1], [3, top]]}}

    shop = sell_on("asgi", {"GET /x": "$0.01"}, store=store)
    owner = operator(shop.pricing)
    owner.set("GET /x", with_curve(2))
    for _ in range(3):
        shop.get("/x")
    shop.pricing._shop.upkeep.tick()
    owner.set("GET /x", with_curve(5))
    for worker in (shop, sell_on("asgi", {"GET /x": "$0.01"}, store=store)):
        assert amount(worker.get("/x")) == 50_000
        assert list(worker.get("/pricing/status").json()["engines"]) == ["GET /x"]
    owner.delete("GET /x")
    assert shop.get("/pricing/status").json()["engines"] == {}
    owner.set("GET /x", with_curve(3))
    assert list(shop.get("/pricing/status").json()["engines"]) == ["GET /x"]


@pytest.mark.parametrize("before", ["$0.03", {"surge": "$0.03"}])
def test_a_quote_holds_when_the_route_becomes_a_dearer_tab(sell_anywhere, operator, before):
    shop = sell_anywhere({"GET /x": {"price": before}}, identify=lambda request: "acme")
    signed = shop.sign()
    on_a_tab = {"tab": {"price": "$0.50", "period": "P1M", "limit": "$1"}}
    operator(shop.pricing).set(only_route(shop), on_a_tab)
    assert (shop.get("/x", headers=signed).status_code, shop.spent) == (200, Decimal("0.03"))
    assert shop.get("/pricing/tab").json()["balance"] == "0"
