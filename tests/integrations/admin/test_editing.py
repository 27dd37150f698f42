"""Edits that would otherwise undo another's, or be saved and never apply; and trying a request."""

from pathlib import Path

import pytest

from ...support.commands import cli, tried
from ...support.operators import KEYS, OVERRIDES, PRICES, admin_of, created, metric, override
from ...support.shops import SELLER


@pytest.fixture
def admin(pricing, store):
    return admin_of(pricing(store=store))


def test_only_the_newest_price_object_is_in_force(admin):
    old, new = (created(admin, PRICES, metric()) for _ in range(2))
    assert [each["inForce"] for each in admin.get(PRICES).json()["data"]] == [False, True]
    edit = {"description": "Pages"}
    assert new["id"] in admin.patch(f"{PRICES}/{old['id']}", json=edit).json()["warnings"][0]
    assert "warnings" not in admin.patch(f"{PRICES}/{new['id']}", json=edit).json()
    admin.delete(f"{PRICES}/{new['id']}")
    assert admin.get(f"{PRICES}/{old['id']}").json()["inForce"] is True


@pytest.mark.parametrize(
    ("path", "record", "words"),
    [
        (PRICES, metric(properties={"unitPrice": "0.00"}), "free for everyone"),
        (PRICES, metric(billableMetricId="bm_page"), "did you mean bm_pages?"),
        (OVERRIDES, override(pattern="gpt-4o, gpt-4o-mini"), "read as one name"),
        (OVERRIDES, override(pattern="gpt4o"), "no known model"),
        (OVERRIDES, override(patch={"input_cost_per_token": 2e-12}), "nearly free"),
    ],
)
def test_a_slip_is_saved_with_a_warning(pricing, path, record, words):
    admin = admin_of(pricing(routes={"GET /x": {"price": {"metric": "bm_pages"}}}))
    [warning] = created(admin, path, record)["warnings"]
    assert words in warning


def test_properties_are_merged_only_if_that_is_asked(admin):
    given = {"percentage": "0.02", "minCharge": "0.1", "maxCharge": "5"}
    url = f"{PRICES}/{created(admin, PRICES, metric(model='percentage', properties=given))['id']}"

    def after(query, **properties):
        return admin.patch(url + query, json={"properties": properties}).json()

    merged = after("?merge=true", minCharge="0.2", maxCharge=None)
    assert merged["properties"] == {"percentage": "0.02", "minCharge": "0.2"}
    assert after("?merge=true", percentage=None)["error"]["param"] == "properties.percentage"
    assert after("?merge=maybe")["error"]["param"] == "merge"
    assert after("", percentage="0.03")["properties"] == {"percentage": "0.03"}


def test_a_patch_is_merged_only_if_that_is_asked(admin):
    url = f"{OVERRIDES}/{created(admin, OVERRIDES, override())['pricing_override']['id']}"

    def after(query, **patch):
        return admin.put(url + query, json={"patch": patch}).json()["pricing_override"]["patch"]

    both = {"input_cost_per_token": 0.000001, "output_cost_per_token": 0.000002}
    assert after("?merge=true", output_cost_per_token=0.000002) == both
    assert list(after("?merge=true", input_cost_per_token=None)) == ["output_cost_per_token"]
    assert list(after("", input_cost_per_token=0.000003)) == ["input_cost_per_token"]


def warnings_of(admin, **fields):
    return " ".join(created(admin, OVERRIDES, override(**fields)).get("warnings", ()))


@pytest.mark.parametrize("identify", [None, lambda request: None])
def test_an_override_for_no_buyer_names_the_right_id(pricing, identify):
    shop = pricing(identify=identify)
    admin = admin_of(shop)
    created(admin, KEYS, {"name": "Acme"})
    [key] = shop._shop.records.keys.values()

    def for_buyer(buyer):
        return warnings_of(admin, scope_kind="virtual_key", virtual_key_id=buyer)

    assert (for_buyer(key["id"]), key["id"] in for_buyer("acme")) == ("", True)
    assert (key["id"] in for_buyer(key["id"][:-1])) == (identify is None)


def test_an_override_for_no_provider_names_the_right_id(pricing):
    admin = admin_of(pricing(routes={"POST /x": {"tokens": {"provider": "ours"}}}))

    def for_provider(provider):
        return warnings_of(admin, scope_kind="provider", provider_id=provider)

    assert (for_provider("OpenAI"), for_provider("ours")) == ("", "")
    assert "did you mean anthropic?" in for_provider("antropic")
    assert "no known provider" in for_provider("zzz")


@pytest.mark.parametrize(
    ("method", "url"),
    [
        ("GET", "/weather "),
        (" get", "weather"),
        ("GET", "\xa0/weather\n"),
        ("POST", "get  /weather?city=Oslo"),
        ("GET", "GET /weather HTTP/1.1"),
        ("GET", '"https://api.example.com/weather#now"'),
        ("GET", "localhost:8000/weather"),
        ("GET", "api.example.com/weather/"),
        ("GET", "weather?next=https://example.com/"),
        ("GET", "TOOL forecast "),
    ],
)
def test_a_request_is_tried_as_it_was_meant(pricing, method, url):
    settings = {"routes": {"GET /weather": "$0.01"}, "tools": {"forecast": "$0.01"}}
    assert tried(pricing(settings), url, method=method)["price"] == "$0.01"
    Path("pricing.yaml").write_text(f"{settings | {'pay_to': SELLER}}")
    assert ": $0.01" in cli("quote", "pricing.yaml", method.strip(), url).out


def test_a_request_that_meets_no_price_is_told_from_a_free_one(pricing):
    shop = pricing(routes={"GET /items/:id": "$0.01", "GET /health": "$0"})
    assert tried(shop, "/health", method="GET")["route"] == "GET /health"
    posted = tried(shop, "/items/7")
    assert posted["route"] is None
    assert posted["steps"][1] == "this path is priced under another method: GET /items/:id"
    assert tried(shop, "/helth", method="GET")["steps"][1] == "the nearest: GET /health"
