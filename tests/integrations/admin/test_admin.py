import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from fastapi import FastAPI
from starlette.testclient import TestClient

from x402_pricing import ConfigError, tokens
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.admin.app import _ALL, _API
from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.rates.cards.fields import PATCH_FIELDS

from ...support.commands import cli, price_of
from ...support.operators import (
    BEARER,
    KEYS,
    OVERRIDES,
    PRICES,
    TOKEN,
    admin_of,
    created,
    fee,
    metric,
    override,
)
from ...support.servers import CLI, eventually, free_port, process_on
from ...support.shops import SELLER, amount


@pytest.fixture
def admin(pricing, store):
    return admin_of(pricing(store=store))


def test_every_route_needs_the_token(admin):
    key = created(admin, KEYS, {"name": "a buyer"})["virtual_key"]["value"]
    for authorization in ("", "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", f"Bearer {key}"):
        statuses = {
            admin.request(op.method, op.path, headers={"authorization": authorization}).status_code
            for op in _ALL
        }
        assert statuses == {401}


@pytest.mark.parametrize("token", [None, "short", "x402k_" + "0" * 48])
def test_without_a_proper_token_there_is_no_admin(pricing, token):
    with pytest.raises(ConfigError, match="token"):
        AdminApp(pricing(), token=token)


def test_it_can_be_mounted(pricing):
    app = FastAPI()
    app.mount("/admin", AdminApp(pricing(admin={"token": TOKEN})))
    assert OVERRIDES in TestClient(app, headers=BEARER).get("/admin/openapi.json").json()["paths"]


def test_an_overrides_life(admin):
    patch = {"input_cost_per_token": 1.25e-7, "output_cost_per_token": 0}
    record = created(
        admin, OVERRIDES, override(scope_kind="provider", provider_id="openai", patch=patch)
    )["pricing_override"]
    assert (record["patch"], json.loads(record["pricing_patch"])) == (patch, patch)
    assert record.keys() == {
        *override(),
        "id",
        "virtual_key_id",
        "provider_id",
        "provider_key_id",
        "pricing_patch",
        "config_hash",
        "created_at",
        "updated_at",
    }
    url = f"{OVERRIDES}/{record['id']}"
    changed = admin.put(url, json={"patch": {"output_cost_per_token": 2}}).json()[
        "pricing_override"
    ]
    assert (changed["patch"], changed["provider_id"], changed["created_at"]) == (
        {"output_cost_per_token": 2},
        "openai",
        record["created_at"],
    )
    assert changed["config_hash"] != record["config_hash"]
    assert admin.put(url, json={"pattern": "gpt-*"}).status_code == 400
    assert admin.get(url).json()["pricing_override"] == changed
    assert (
        admin.put(url, json={"scope_kind": "global"}).json()["pricing_override"]["provider_id"]
        is None
    )
    assert [
        admin.delete(url).status_code,
        admin.delete(url).status_code,
        admin.get(url).status_code,
        admin.put(url, json={}).status_code,
    ] == [200, 404, 404, 404]
    trail = admin.get("/api/governance/audit").json()["changes"]
    assert [change["action"] for change in trail] == ["delete", "update", "update", "create"]
    assert trail[2]["before"]["patch"]["input_cost_per_token"] == "0.000000125"


CHAT = {"model": "gpt-4o", "messages": [], "max_tokens": 1000}
TEMPLATE = dict.fromkeys(PATCH_FIELDS, 0)


@pytest.mark.parametrize(
    ("patch", "price", "warned"),
    [
        ({}, "$0.01", 0),
        ({"patch": None}, "$0.01", 0),
        ({"patch": TEMPLATE | {"input_cost_per_token": 1e-12}}, "$0.01", 1),
        (
            {"patch": TEMPLATE | {"input_cost_per_token": 1e-12, "input_cost_per_pixel": None}},
            "$0.01",
            1,
        ),
        ({"patch": TEMPLATE | {"output_cost_per_token": 0.00002}}, "$0.02", 0),
        ({"patch": {"output_cost_per_token": 0, "input_cost_per_image": 0}}, "$0.00", 1),
    ],
)
def test_bifrosts_calls_work_as_written_and_free_tokens_get_a_warning(
    pricing, patch, price, warned
):
    routes = {"POST /x": tokens("openai")}
    fields = {key: value for key, value in override().items() if key != "patch"} | patch
    stored, declared = pricing({"routes": routes}), pricing({"routes": routes}, overrides=[fields])
    answer = created(admin_of(stored), OVERRIDES, fields)
    assert [price_of(each, body=CHAT)[:5] for each in (stored, declared)] == [price] * 2
    changed = admin_of(stored).put(f"{OVERRIDES}/{answer['pricing_override']['id']}", json=patch)
    assert [len(each.get("warnings", ())) for each in (answer, changed.json())] == [warned] * 2


def test_a_template_that_was_stored_with_its_zeros_makes_nothing_free(pricing):
    loaded = pricing({"routes": {"POST /x": tokens("openai")}})
    patch = dict.fromkeys(PATCH_FIELDS, "0") | {"input_cost_per_token": "0.000000000001"}
    loaded._shop.records.create("overrides", override(patch=patch), "test")
    assert (len(PATCH_FIELDS), price_of(loaded, body=CHAT)) == (42, "$0.01")


def test_a_price_object_keeps_its_description(admin):
    url = f"{PRICES}/{created(admin, PRICES, metric(description='By the page'))['id']}"
    admin.patch(url, json={"invoiceDisplayName": "Scans"})
    assert admin.get(url).json()["description"] == "By the page"


def test_overrides_are_listed_oldest_first_filtered_and_paged(admin):
    for number in range(5):
        scope = {"scope_kind": "virtual_key", "virtual_key_id": "vk_1"} if number % 2 else {}
        created(admin, OVERRIDES, override(name=f"Deal {number}", **scope))

    def names(query):
        return [
            record["name"][-1]
            for record in admin.get(f"{OVERRIDES}?{query}").json()["pricing_overrides"]
        ]

    assert [
        names(q)
        for q in ("", "scope_kind=global", "virtual_key_id=vk_1", "search=deal 3", "search=%25")
    ] == [
        [*"01234"],
        [*"024"],
        [*"13"],
        ["3"],
        [],
    ]
    assert admin.get(f"{OVERRIDES}?limit=2&offset=4").json() | {"pricing_overrides": 0} == {
        "pricing_overrides": 0,
        "count": 1,
        "total_count": 5,
        "limit": 2,
        "offset": 4,
    }
    assert [
        admin.get(f"{OVERRIDES}?{q}").status_code
        for q in ("limit=101", "offset=-1", "scope_kind=world")
    ] == [400] * 3


@pytest.mark.parametrize(
    ("path", "body", "param"),
    [
        (OVERRIDES, override(patch={"input_cost_per_token": -1}), "patch.input_cost_per_token"),
        (OVERRIDES, override(patch={"cost": 1}), "patch.cost"),
        (OVERRIDES, override(request_types=[]), "request_types"),
        (OVERRIDES, override(request_types=["chat"]), "request_types.0"),
        (OVERRIDES, override(provider_id="openai"), "provider_id"),
        (OVERRIDES, override(scope_kind="virtual_key"), "virtual_key_id"),
        (OVERRIDES, override(match_type="wildcard", pattern="*-mini"), "pattern"),
        (PRICES, metric(feeId="fee_pro"), "billableMetricId"),
        (PRICES, metric(billableMetricId="pages"), "billableMetricId"),
        (PRICES, metric(model=None), "model"),
        (PRICES, metric(paymentTerm="in_advance"), "paymentTerm"),
        (PRICES, metric(properties={"unitPrice": 0.1}), "properties.unitPrice"),
        (PRICES, metric(model="dynamic"), "properties"),
        (
            PRICES,
            metric(model="dynamic", properties={"minPrice": "2", "maxPrice": "1"}),
            "properties.minPrice",
        ),
        (
            PRICES,
            metric(model="volume", properties={"tiers": [{"upTo": 5, "unitPrice": "1"}]}),
            "properties.tiers",
        ),
        (PRICES, fee(billingCadence=None), "billingCadence"),
        (PRICES, fee(billingCadence="P"), "billingCadence"),
        (PRICES, fee(paymentTerm="instant"), "paymentTerm"),
        (
            PRICES,
            fee(feature={"featureId": "f", "entitlementTemplate": {"type": "metered"}}),
            "feature.entitlementTemplate.issueAfterReset",
        ),
        (KEYS, {"name": " "}, "name"),
    ],
)
def test_anything_invalid_is_400_and_names_its_field(pricing, path, body, param):
    answer = admin_of(pricing()).post(path, json=body).json()
    assert (answer["status_code"], answer["error"]["param"], answer["error"]["type"]) == (
        400,
        param,
        "invalid_request_error",
    )


def test_bodies_have_limits(pricing):
    admin = admin_of(pricing())
    bodies = [b" " * 300_000, b"[" * 100_000, b'{"name": NaN}', b'{"name": "\\ud800"}', b"", b"[]"]
    assert [admin.post(KEYS, content=body).status_code for body in bodies] == [
        413,
        400,
        400,
        400,
        400,
        400,
    ]


def test_declared_overrides_are_listed_and_read_only(pricing):
    admin = admin_of(pricing(overrides=[override()]))
    [record] = admin.get(OVERRIDES).json()["pricing_overrides"]
    assert admin.delete(f"{OVERRIDES}/{record['id']}").status_code == 409


def test_a_price_objects_life(admin):
    feature = {"featureId": "pro", "entitlementTemplate": {"type": "boolean"}}
    plan, pages = created(admin, PRICES, fee(feature=feature)), created(admin, PRICES, metric())
    assert (
        plan.items()
        >= (
            fee()
            | {"object": "price", "currency": "USD", "model": "standard", "features": [feature]}
        ).items()
    )
    assert plan["id"].startswith("price_")
    changed = admin.patch(
        f"{PRICES}/{plan['id']}", json={"properties": {"unitPrice": "0.75"}}
    ).json()
    assert changed | {"updatedAt": 0} == plan | {
        "properties": {"unitPrice": "0.75"},
        "updatedAt": 0,
    }
    assert admin.get(f"{PRICES}?billableMetricId=bm_pages").json() == {
        "data": [pages],
        "pagination": {"limit": 100, "offset": 0, "total": 1},
    }
    assert [
        admin.delete(f"{PRICES}/{pages['id']}").status_code,
        admin.get(f"{PRICES}/{pages['id']}").status_code,
    ] == [
        204,
        404,
    ]


def test_a_key_is_shown_once_and_stored_hashed(pricing):
    shop = pricing(store=None)
    admin = admin_of(shop)
    key = created(admin, KEYS, {"name": "acme"})["virtual_key"]
    assert admin.delete(f"{KEYS}/{key['id']}").json()["virtual_key"]["revoked_at"]
    shown = admin.get(KEYS).text + admin.get("/api/governance/audit").text
    assert (key["id"] in shown, key["value"] in shown, '"hash"' in shown) == (True, False, False)
    assert not any(
        key["value"].encode() in file.read_bytes() for file in Path(".x402-pricing").iterdir()
    )


def test_the_admin_command_runs_beside_a_flask_app(sell_on, stack):
    shop, port = (
        sell_on("flask", {"GET /x": {"metric": "bm_pages"}}, store="sqlite:///shared.db"),
        free_port(),
    )
    Path("pricing.yaml").write_text(
        f"pay_to: {SELLER}\nstore: sqlite:///shared.db\nadmin: {{token: {TOKEN}}}"
    )
    stack.enter_context(process_on(port, [*CLI, "admin", "pricing.yaml", "--port", port]))
    created(httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=BEARER), PRICES, metric())
    eventually(lambda: shop.get("/x").status_code == 402)
    assert amount(shop.get("/x")) == 2000
    Path("pricing.yaml").write_text(f"pay_to: {SELLER}")
    assert "no admin without a token" in cli("admin", "pricing.yaml").err


def test_schemathesis_finds_nothing(pricing):
    # The one check left out wants every body that fits the schema accepted, but some rules span several fields.
    options = "--checks all --exclude-checks positive_data_acceptance --max-examples 25"
    options += " --seed 402 --generation-database none"
    with serving(AdminApp(pricing(), token=TOKEN)) as url:
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{url}/openapi.json",
            "-H",
            f"Authorization: Bearer {TOKEN}",
        ]
        result = subprocess.run([*command, *options.split()], capture_output=True, text=True)
    assert (result.returncode, f"Tested: {len(_API)}" in result.stdout) == (0, True), (
        result.stdout[-6000:] + result.stderr
    )
