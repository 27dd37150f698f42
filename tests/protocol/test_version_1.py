import base64
import json
from decimal import Decimal

import pytest

from x402_pricing import metered, surge, tab

from ..support.facilitator import refusal
from ..support.servers import at_once
from ..support.shops import OTHER_SELLER, SELLER, amount, declaring, decoded, reason

USDC = "0x036CbD53842c5426634e7929541eC2318f3dCF7e"


def encoded(document):
    return {"X-PAYMENT": base64.b64encode(json.dumps(document).encode()).decode()}


def in_version_1(paid, **changes):
    payload = decoded(paid["PAYMENT-SIGNATURE"])["payload"]
    named = {"x402Version": 1, "scheme": "exact", "network": "base-sepolia", "payload": payload}
    return encoded(named | changes)


def test_one_402_serves_both_versions(sell):
    route = {"price": surge("$0.01", alpha=1, tiers=[(0, 1), (100, 101)]), "description": "Météo"}
    shop = sell({"GET /x": route}, version_1=True)
    challenge = shop.get("/x?a=1")
    assert (challenge.json()["x402Version"], amount(challenge)) == (1, 10_000)
    assert challenge.json()["accepts"] == [
        {
            "scheme": "exact",
            "network": "base-sepolia",
            "maxAmountRequired": "10000",
            "resource": f"{shop.url}/x?a=1",
            "description": "Météo",
            "mimeType": "",
            "payTo": SELLER,
            "maxTimeoutSeconds": 300,
            "asset": USDC,
            "extra": {"name": "USDC", "version": "2"},
        }
    ]
    paid = shop.get("/x?a=1", headers=in_version_1(shop.buyer.sign(challenge)))
    receipt = decoded(paid.headers["x-payment-response"])
    assert (receipt["success"], receipt["network"]) == (True, "base-sepolia")
    assert "X-PAYMENT-RESPONSE" in paid.headers["access-control-expose-headers"]
    assert (shop.spent, shop.ledger[0]["network"]) == (Decimal("0.01"), "eip155:84532")
    sent = shop.facilitator.last_request
    assert sent["paymentPayload"]["accepted"] == sent["paymentRequirements"]
    assert "x-payment-response" not in shop.buy().headers


def test_one_authorization_is_one_claim_in_either_version(sell_on, store):
    shop = sell_on("asgi", {"GET /x": "$0.01"}, version_1=True, store=store)
    paid = shop.sign()
    copies = [paid, in_version_1(paid)] * 4
    statuses = at_once(8, lambda number: shop.get("/x", headers=copies[number]).status_code)
    assert (statuses.count(200), len(shop.calls), shop.spent) == (1, 1, Decimal("0.01"))
    assert shop.get("/x", headers=copies[1]).json()["error"] == "payment_already_used"


def test_only_what_every_such_client_can_pay_is_listed(sell_on):
    token = {"asset": OTHER_SELLER, "decimals": 6, "extra": {"name": "Other", "version": "1"}}
    several = [
        {"network": "eip155:421614"},
        {"network": "base-sepolia"},
        {"network": "base-sepolia", **token},
    ]
    routes = {
        "GET /several": {"price": "$0.01", "accepts": several},
        "GET /metered": metered("$0.10"),
        "GET /strict": declaring(required=True),
    }
    shop = sell_on("asgi", routes, version_1=True)
    listed = [shop.get(key.split()[1]).json()["accepts"] for key in routes]
    assert [[entry["asset"] for entry in accepts] for accepts in listed] == [[USDC], [], []]
    assert shop.buy("/metered").status_code == 200


def test_a_tab_is_paid_in_version_1(sell_on):
    shop = sell_on("flask", {"GET /x": tab("$0.01", "P1M", "$1")}, version_1=True)
    key = shop.new_key().headers
    shop.get("/x", headers=key)
    paid = in_version_1(shop.sign("/pricing/tab", "POST", headers=key))
    assert "x-payment-response" in shop.post("/pricing/tab", headers=key | paid).headers
    assert shop.spent == Decimal("0.01")


def test_a_failed_settlement_is_told_in_version_1(sell_on):
    shop = sell_on("django", {"GET /x": "$0.01"}, version_1=True)
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    response = shop.get("/x", headers=in_version_1(shop.sign()))
    assert decoded(response.headers["x-payment-response"])["errorReason"] == "insufficient_funds"


@pytest.mark.parametrize(
    "changes",
    [{"network": "base"}, {"network": "polygon"}, {"network": "eip155:84532"}, {"scheme": "upto"}],
)
def test_other_terms_are_declined(sell_on, changes):
    shop = sell_on("asgi", {"GET /x": "$0.01"}, version_1=True)
    assert reason(shop.get("/x", headers=in_version_1(shop.sign(), **changes))) == "terms_mismatch"


def test_a_malformed_payment_is_a_400(sell_on):
    shop = sell_on("asgi", {"GET /x": "$0.01"}, version_1=True)
    changes = [
        {"payload": None},
        {"payload": {}},
        {"payload": {"authorization": []}},
        {"network": []},
    ]
    payments = [
        {"X-PAYMENT": "!"},
        encoded([1]),
        *(in_version_1(shop.sign(), **c) for c in changes),
    ]
    responses = [shop.get("/x", headers=paid) for paid in payments]
    assert {(r.status_code, r.json()["message"][:20]) for r in responses} == {
        (400, "The X-PAYMENT header")
    }
