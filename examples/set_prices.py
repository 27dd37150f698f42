"""python set_prices.py http://127.0.0.1:8000: sets the prices of managed_app.py, and prints a buyer's key."""

import os
import sys
from typing import Any

import httpx

admin = httpx.Client(
    base_url=f"{sys.argv[1]}/admin",
    headers={"authorization": f"Bearer {os.environ['ADMIN_TOKEN']}"},
)


def create(path: str, **record: Any) -> Any:
    return admin.post(path, json=record).raise_for_status().json()


# For a buyer with a key, 100 pages a month are included and the rest go on a tab. Others pay per request.
create(
    "/v0/prices",
    invoiceDisplayName="Scanned pages",
    billableMetricId="bm_pages",
    paymentTerm="in_arrears",
    model="volume",
    properties={
        "tiers": [{"upTo": 1000, "unitPrice": "0.002"}, {"upTo": None, "unitPrice": "0.001"}]
    },
    feature={
        "featureId": "pages",
        "entitlementTemplate": {"type": "metered", "issueAfterReset": 100, "isSoftLimit": True},
    },
)
# One payment opens the archive for a month.
create(
    "/v0/prices",
    invoiceDisplayName="Pro plan",
    feeId="fee_pro",
    paymentTerm="in_advance",
    billingCadence="P1M",
    properties={"unitPrice": "0.50"},
    feature={
        "featureId": "quality",
        "entitlementTemplate": {"type": "static", "config": {"dpi": 600}},
    },
)
key = create("/api/governance/virtual-keys", name="First customer")["virtual_key"]
# On any route priced by tokens, this buyer gets a rate of their own.
create(
    "/api/governance/pricing-overrides",
    name="First customer's rate",
    scope_kind="virtual_key",
    virtual_key_id=key["id"],
    match_type="wildcard",
    pattern="gpt-4o*",
    request_types=["chat_completion"],
    patch={"output_cost_per_token": 0.000008},
)
print("The buyer's key:", key["value"])
