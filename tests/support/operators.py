"""The admin API, as an operator's script would use it."""

from starlette.testclient import TestClient

from x402_pricing.integrations.admin import AdminApp

TOKEN = "an-admin-token-for-tests"
BEARER = {"authorization": f"Bearer {TOKEN}"}
OVERRIDES, PRICES, KEYS = (
    "/api/governance/pricing-overrides",
    "/v0/prices",
    "/api/governance/virtual-keys",
)


def admin_of(pricing):
    return TestClient(AdminApp(pricing, token=TOKEN), headers=BEARER)


def override(**fields):
    scope = {
        "name": "an override",
        "scope_kind": "global",
        "match_type": "exact",
        "pattern": "gpt-4o",
    }
    return (
        scope
        | {"request_types": ["chat_completion"], "patch": {"input_cost_per_token": 0.000001}}
        | fields
    )


def metric(**fields):
    named = {
        "invoiceDisplayName": "Pages",
        "billableMetricId": "bm_pages",
        "paymentTerm": "instant",
    }
    return named | {"model": "standard", "properties": {"unitPrice": "0.002"}} | fields


def fee(**fields):
    named = {"invoiceDisplayName": "Pro plan", "feeId": "fee_pro", "paymentTerm": "in_advance"}
    return named | {"billingCadence": "P1M", "properties": {"unitPrice": "0.50"}} | fields


def created(admin, path, body):
    response = admin.post(path, json=body)
    assert response.status_code == 201, response.text
    return response.json()
