import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families
from x402.http import decode_payment_required_header
from x402.schemas import ResourceInfo

from x402_pricing import ConfigError, match, metered, per_unit, surge, when
from x402_pricing.protocol.paywall import _knows_chain

from ..support.facilitator import refusal
from ..support.operators import admin_of
from ..support.servers import eventually
from ..support.shops import OTHER_SELLER, declaring, terms

BROWSER = {"accept": "text/html,*/*", "user-agent": "Mozilla/5.0"}


def test_well_known_lists_the_priced_urls_unless_turned_off(sell):
    routes = {"GET /x": "$0.01", "POST /x": "$0.02", "GET /d/{id}": "$0.01", "GET /zero": "$0"}
    shop = sell(routes)
    assert shop.get("/.well-known/x402").json() == {
        "version": 1,
        "resources": [f"{shop.url}/x", f"{shop.url}/d/{{id}}"],
    }
    assert sell(routes, discovery=False).get("/.well-known/x402").status_code == 404


@pytest.mark.tools_too
def test_a_route_says_what_directories_show_of_it(sell):
    shown = {
        "service_name": "Weather",
        "tags": ["rain", "sun"],
        "icon_url": "https://shop.test/i.png",
    }
    shop = sell({"GET /x": {"price": surge("$0.01"), "resource": "https://shop.test/x", **shown}})
    required = decode_payment_required_header(shop.get("/x").headers["payment-required"])
    assert required.resource == ResourceInfo(url="https://shop.test/x", **shown)
    assert shop.buy().status_code == 200
    assert shop.facilitator.last_request["paymentPayload"]["resource"]["serviceName"] == "Weather"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"serviceName": "Météo"}, "32 ASCII"),
        ({"tags": ["x" * 33]}, "32 ASCII"),
        ({"tags": "a, b, c, d, e, f"}, "5 tags"),
        ({"iconUrl": "icon.png"}, "not an HTTP URL"),
        ({"resource": "/x"}, "not a whole URL"),
    ],
)
def test_what_a_directory_would_drop_is_refused(pricing, keys, message):
    with pytest.raises(ConfigError, match=message):
        pricing(routes={"GET /x": {"price": "$0.01", **keys}})


def test_bazaar_in_one_line(sell):
    response = sell({"POST /x": {"price": "$0.01", "bazaar": {"input": {"city": "Oslo"}}}}).post(
        "/x"
    )
    assert response.json()["extensions"]["bazaar"]["info"]["input"] == {
        "type": "http",
        "method": "POST",
        "bodyType": "json",
        "body": {"city": "Oslo"},
    }


def test_a_browser_gets_the_paywall_with_the_quote_intact(sell):
    shop = sell({"GET /x": {"price": surge("$0.01"), "description": "</script><b>"}})
    page = shop.get("/x", headers=BROWSER)
    settings = json.loads(re.search(r"window\.x402 = (\{.*\});", page.text)[1])
    assert (page.headers["content-type"], "</script><b>" in page.text) == (
        "text/html; charset=utf-8",
        False,
    )
    assert (settings["paymentRequired"]["accepts"], settings["testnet"]) == ([terms(page)], True)
    assert shop.get("/x", headers=shop.buyer.sign(page)).status_code == 200
    assert (
        sell({"GET /x": "$0.01"}, paywall_page=False).get("/x", headers=BROWSER).json()["price"]
        == "$0.01"
    )


def token(network="base-sepolia", decimals=6, **extra):
    extra = {"name": "Other", "version": "1"} | extra
    return {"network": network, "asset": OTHER_SELLER, "decimals": decimals, "extra": extra}


@pytest.mark.parametrize(
    "route",
    [
        metered("$0.10"),
        per_unit("$0.01", "query.pages"),
        match(when({"headers.accept": "text/html*"}, "$0.01"), fallback="$0.02"),
        declaring(required=True),
        {"price": "$0.01", "accepts": [token(decimals=18)]},
        {"price": "$0.01", "accepts": [token(assetTransferMethod="permit2")]},
    ],
)
def test_the_page_is_not_sent_where_it_could_not_pay(sell_on, route):
    response = sell_on("asgi", {"GET /x": route}).get("/x", headers=BROWSER)
    assert (response.status_code, response.headers["content-type"]) == (402, "application/json")


def test_the_page_is_given_an_option_that_it_can_pay_and_the_real_url(sell_on):
    accepts = [token(decimals=18), {"network": "base-sepolia"}]
    route = {"price": "$0.01", "accepts": accepts, "resource": "https://shop.test/x"}
    shop = sell_on("asgi", {"GET /x": route})
    page = shop.get("/x?a=1", headers=BROWSER)
    settings = json.loads(re.search(r"window\.x402 = (\{.*\});", page.text)[1])
    assert (settings["amount"], settings["currentUrl"]) == (0.01, f"{shop.url}/x?a=1")


def test_the_page_knows_only_some_chains():
    assert [_knows_chain(chain) for chain in ("8453", "84532", "137", "987654321987")] == [
        True
    ] * 3 + [False]


def samples(response):
    families = text_string_to_metric_families(response.text)
    return {
        (sample.name, *dict(sorted(sample.labels.items())).values()): sample.value
        for f in families
        for sample in f.samples
    }


def test_metrics_add_up_across_workers_and_buyers_cannot_add_labels(sell_on, store):
    routes = {
        "GET /d/{id}": surge("$0.01", tiers=[(0, 2)]),
        "GET /y": lambda request: surge("$1", name=request.query["n"]),
    }
    first, second = (
        sell_on(kind, routes, store=store, metrics_path="/metrics") for kind in ("asgi", "django")
    )
    for number, shop in enumerate((first, first, second)):
        shop.buy(f"/d/from-a-buyer-{number}")
    first.get("/y?n=from-a-buyer")
    second.facilitator.faults["settle"].append(refusal("from-a-buyer"))
    second.buy("/d/1")
    expected = {
        ("x402_quotes_total", "GET /d/{id}"): 4,
        ("x402_payments_total", "settled", "GET /d/{id}"): 3,
        ("x402_payments_total", "unknown", "GET /d/{id}"): 1,
        ("x402_revenue_dollars_total", "GET /d/{id}"): 0.06,
        ("x402_facilitator_seconds_count", "settle"): 4,
        ("x402_surge_multiplier", "GET /d/{id}"): 2,
        ("x402_surge_demand", "GET /d/{id}"): 8,
    }
    for scrape in (first.get, second.get, admin_of(first.pricing).get):
        eventually(lambda scrape=scrape: samples(scrape("/metrics")).items() >= expected.items())
    assert "from-a-buyer" not in first.get("/metrics").text


def test_the_page_carries_the_sellers_brand_as_text(sell_on):
    brand = {"appName": "</script><b>Acme & Co", "app_logo": '/logo.png?"'}
    page = sell_on("asgi", {"GET /x": "$1"}, paywall_page=brand).get("/x", headers=BROWSER).text
    assert '<img src="/logo.png?&quot;"' in page
    assert "&lt;/script&gt;&lt;b&gt;Acme &amp; Co</header>" in page
    assert ("<b>Acme" in page, '"appLogo": "/logo.png' in page) == (False, True)
