"""A signed payment that is turned away is counted by its reason, and a copy is told of the first."""

import json
import time

import pytest

from x402_pricing import access_pass, per_unit, tokens
from x402_pricing.shop.upkeep.stats import counted
from x402_pricing.testing import Buyer

from ..support.facilitator import refusal
from ..support.operators import admin_of
from ..support.shops import Answer, edited, reason, without_quote


def declines(shop):
    shop.pricing._shop.upkeep.tick()
    now = time.time()
    found = counted(shop.pricing._shop.store, [now - 3600, now + 3600], now)["declines"]
    return {each["reason"]: each["count"] for each in found}


@pytest.mark.tools_too
def test_each_way_of_being_turned_away_is_counted_once(sell):
    shop = sell({"POST /x": per_unit("$0.01", "body.n")})
    one, faults = {"json": {"n": 1}}, shop.facilitator.faults
    paid = shop.sign("/x", "POST", **one)
    assert shop.post("/x", headers=paid, **one).status_code == 200
    shop.post("/x", headers=paid, **one)
    for other in (2, -1):
        shop.post("/x", headers=shop.sign("/x", "POST", **one), json={"n": other})
    shop.post("/x", json={"n": -1})
    Buyer(shop.facilitator.sandbox, "$0").request(shop.http, "POST", "/x", **one)
    for made_up in ("one", "two"):
        faults["verify"].append((200, {"isValid": False, "invalidReason": made_up}))
        shop.buy("/x", "POST", **one)
    faults["verify"].append((500, {}))
    shop.buy("/x", "POST", **one)
    faults["settle"].append(refusal("may_have_gone_through"))
    shop.buy("/x", "POST", **one)
    faults["settle"].extend([refusal("insufficient_funds")] * 5)
    for _ in range(6):
        shop.buy("/x", "POST", **one)
    assert declines(shop) == {
        "insufficient_funds": 5,
        "invalid_exact_evm_insufficient_balance": 1,
        "other": 2,
        "payment_already_used": 1,
        "quote_mismatch": 1,
        "bad_request": 1,
        "facilitator_unavailable": 1,
        "payer_held_off": 1,
    }


def test_payments_that_cannot_be_read_are_in_the_metrics(sell_on):
    shop = sell_on("asgi", {"GET /x": "$0.01"})
    shop.get("/x", headers={"payment-signature": "nonsense"})
    shop.get("/x", headers={"x-payment": "e30="})
    metrics = admin_of(shop.pricing).get("/metrics").text
    for why in ("invalid_payment_header", "version_2_needed"):
        assert f'x402_declines_total{{reason="{why}",route="GET /x"}} 1.0' in metrics


@pytest.mark.tools_too
@pytest.mark.parametrize("again_at", ["/x", "/dearer"])
def test_a_copy_is_told_the_payments_id_and_gets_no_pass(sell, again_at):
    shop = sell({"GET /x": access_pass("$0.01", "1h"), "GET /dearer": "$0.02"})
    paid = shop.sign()
    payment_id = shop.get("/x", headers=paid).headers["payment-id"]
    for copy in (paid, without_quote(paid)):
        again = shop.get(again_at, headers=copy)
        assert reason(again) == "payment_already_used"
        assert again.headers["payment-id"] == again.json()["paymentId"] == payment_id
        assert "payment-pass" not in again.headers
    assert len(shop.calls) == 1


def test_a_copy_is_named_in_a_body_of_version_1_too(sell_on):
    shop = sell_on("asgi", {"GET /x": "$0.01"}, version_1=True)
    paid = shop.sign()
    payment_id = shop.get("/x", headers=paid).headers["payment-id"]
    assert shop.get("/x", headers=paid).json()["paymentId"] == payment_id


def test_a_copy_made_from_the_chain_does_not_lead_to_a_models_usage(sell_on):
    usage = json.dumps({"usage": {"prompt_tokens": 5, "completion_tokens": 9}}).encode()
    answer = Answer(usage, media_type="application/json")
    shop = sell_on("asgi", {"POST /x": tokens()}, lambda call: answer)
    chat = {"model": "gpt-4o", "messages": [{"role": "user", "content": "Hi"}]}
    paid = shop.sign("/x", "POST", json=chat)
    shop.post("/x", json=chat, headers=paid)
    [entry] = shop.ledger
    assert shop.post("/x", json=chat, headers=paid).json()["paymentId"] == entry["id"]

    fresh = shop.post("/x", json=chat).json()["accepts"][0]
    for copy in (without_quote(paid), edited(paid, lambda each: each.update(accepted=fresh))):
        again = shop.post("/x", json=chat, headers=copy)
        assert reason(again) == "payment_already_used" and entry["transaction"] in again.text
        assert entry["id"] not in f"{again.text} {again.headers}"
