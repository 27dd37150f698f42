from decimal import Decimal

import pytest

from x402_pricing import tokens

from ..support.operators import KEYS, OVERRIDES, PRICES, admin_of, created, fee, metric, override
from ..support.servers import at_once, eventually
from ..support.shops import amount, reason

ROUTES = {"GET /x": {"metric": "bm_pages", "quantity": "query.n"}, "GET /plan": {"fee": "fee_pro"}}
ROUTES |= {"GET /more": {"fee": "fee_pro"}}


def included(units, soft):
    return {
        "featureId": "pages",
        "entitlementTemplate": {"type": "metered", "issueAfterReset": units, "isSoftLimit": soft},
    }


@pytest.fixture
def shop(sell_on, store, clock):
    def handler(call):
        call.payment.charge("$0.30")

    shop = sell_on("flask", ROUTES, handler, store=store, clock=clock)
    shop.admin = admin_of(shop.pricing)
    return shop


def test_a_route_follows_the_newest_price_from_another_process_and_old_quotes_hold(
    sell_anywhere, pricing, store
):
    shop, admin = sell_anywhere(ROUTES), admin_of(pricing(store=store))
    assert (shop.get("/x?n=3").status_code, shop.calls) == (503, [])
    created(admin, PRICES, metric())
    eventually(lambda: shop.get("/x?n=3").status_code == 402)
    quoted = shop.sign("/x?n=3")
    newer = created(admin, PRICES, metric(properties={"unitPrice": "0.01"}))
    eventually(lambda: amount(shop.get("/x?n=3")) == 30_000)
    assert (shop.get("/x?n=3", headers=quoted).status_code, shop.spent) == (200, Decimal("0.006"))
    admin.delete(f"{PRICES}/{newer['id']}")
    eventually(lambda: amount(shop.get("/x?n=3")) == 6_000)


@pytest.mark.parametrize(
    ("model", "properties", "charged"),
    [
        (
            "volume",
            {"tiers": [{"upTo": 9, "unitPrice": "1"}, {"upTo": None, "unitPrice": "0.05"}]},
            "0.5",
        ),
        ("percentage", {"percentage": "0.029", "minCharge": "0.30", "maxCharge": "100"}, "0.3"),
        ("dynamic", {"minPrice": "0.01", "maxPrice": "0.20"}, "0.2"),
        ("dynamic", {"minPrice": "0.40", "maxPrice": "1"}, "0.4"),
    ],
)
def test_the_models(shop, model, properties, charged):
    created(shop.admin, PRICES, metric(model=model, properties=properties))
    assert (shop.buy("/x?n=10").status_code, shop.spent) == (200, Decimal(charged))


def test_a_fee_in_advance_opens_its_routes_and_grants_its_feature_as_bought(shop):
    static = {
        "featureId": "quality",
        "entitlementTemplate": {"type": "static", "config": {"dpi": 600}},
    }
    created(shop.admin, PRICES, fee(feature=static))
    token = {"payment-pass": shop.buy("/plan").headers["payment-pass"]}
    created(shop.admin, PRICES, fee())
    assert [
        shop.get("/more", headers=token).status_code,
        shop.buy("/more").status_code,
        shop.spent,
    ] == [
        200,
        200,
        Decimal("0.5"),
    ]
    assert [call.payment.features for call in shop.calls] == [
        {"quality": {"type": "static", "config": {"dpi": 600}}}
    ] * 3


@pytest.mark.parametrize(("soft", "status", "spent"), [(False, 403, "0.5"), (True, 200, "1")])
def test_a_fees_included_units_count_down(shop, soft, status, spent):
    created(shop.admin, PRICES, fee(feature=included(3, soft)))
    token = {"payment-pass": shop.buy("/plan").headers["payment-pass"]}
    statuses = at_once(5, lambda _: shop.get("/plan", headers=token).status_code)
    assert statuses.count(200) == 2
    assert sorted(call.payment.features["pages"]["remaining"] for call in shop.calls) == [0, 1, 2]
    assert (shop.buy("/plan", headers=token).status_code, shop.spent) == (status, Decimal(spent))


def test_a_metrics_included_units_come_first_and_return_each_period(shop, clock):
    created(shop.admin, PRICES, metric(feature=included(10, True), billingCadence="P1M"))
    key = shop.new_key().headers
    assert shop.get("/x?n=7", headers=key).status_code == 200
    assert shop.calls[0].payment.features == {"pages": {"type": "metered", "remaining": 3}}
    first, second = (shop.sign("/x?n=5", headers=key) for _ in range(2))
    assert (shop.get("/x?n=5", headers=key | first).status_code, shop.spent) == (
        200,
        Decimal("0.004"),
    )
    assert amount(shop.get("/x?n=5", headers=key | second)) == amount(shop.get("/x?n=5")) == 10_000
    clock.set("2027-02-28T12:00")
    assert shop.get("/x?n=10", headers=key).status_code == 200


def test_a_hard_limit_refuses(shop):
    created(shop.admin, PRICES, metric(feature=included(10, False)))
    key = shop.new_key().headers
    assert [shop.get(f"/x?n={n}", headers=key).status_code for n in (8, 3, 2, 1)] == [
        200,
        403,
        200,
        403,
    ]


def test_metrics_and_fees_in_arrears_go_on_the_tab(shop, clock):
    created(shop.admin, PRICES, metric(paymentTerm="in_arrears", feature=included(10, True)))
    created(shop.admin, PRICES, fee(paymentTerm="in_arrears", properties={"unitPrice": "29"}))
    key = shop.new_key().headers
    assert [
        shop.get(path, headers=key).status_code for path in ("/x?n=25", "/plan", "/more", "/x?n=5")
    ] == [200] * 4
    lines = [
        line
        for each in shop.get("/pricing/tab", headers=key).json()["tabs"]
        for line in each["lines"]
    ]
    assert [tuple(line.values()) for line in lines] == [
        ("Pages", "20", "0.04"),
        ("Pro plan", "1", "29"),
    ]
    clock.set("2027-02-28T12:00")
    assert (shop.buy("/plan", headers=key).status_code, shop.spent) == (200, Decimal(29))
    shop.buy("/pricing/tab", "POST", headers=key)
    assert shop.spent == Decimal("29.04")
    assert shop.get("/pricing/tab", headers=key).json()["balance"] == "29"


@pytest.mark.tools_too
def test_a_key_gets_its_overrides_and_its_quote_is_no_good_to_another(sell_anywhere):
    shop = sell_anywhere(
        {"POST /x": {"price": tokens("openai", billing="prepaid"), "provider_key": "main"}}
    )
    admin, chat = (
        admin_of(shop.pricing),
        {"json": {"model": "gpt-4o", "messages": [], "max_tokens": 1000}},
    )
    favoured, other = (
        created(admin, KEYS, {"name": name})["virtual_key"] for name in ("favoured", "other")
    )
    scope = {
        "scope_kind": "virtual_key_provider_key",
        "virtual_key_id": favoured["id"],
        "provider_key_id": "main",
    }
    created(
        admin,
        OVERRIDES,
        override(**scope, patch={"input_cost_per_token": 0, "output_cost_per_token": 0.000001}),
    )
    ways = [{"authorization": f"bearer {favoured['value']}"}, {"x-api-key": favoured["value"]}]
    assert [amount(shop.post("/x", headers=way, **chat)) for way in ways] == [1000, 1000]
    cheap = shop.sign("/x", "POST", headers=ways[0], **chat)
    assert [
        reason(shop.post("/x", headers=cheap | way, **chat))
        for way in ({}, {"x-api-key": other["value"]})
    ] == ["quote_mismatch"] * 2
    assert (
        shop.post("/x", headers=cheap | ways[1], **chat).status_code,
        shop.ledger[0]["buyer"],
    ) == (
        200,
        favoured["id"],
    )
    admin.delete(f"{KEYS}/{favoured['id']}")
    assert amount(shop.post("/x", headers=ways[0], **chat)) > 10_000
