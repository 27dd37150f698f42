from decimal import Decimal

import pytest
from starlette.responses import PlainTextResponse
from starlette.testclient import TestClient
from x402.schemas import PaymentPayload

from x402_pricing import ConfigError, metered
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from .support.shops import OTHER_SELLER, SELLER, decoded


@pytest.fixture(params=["exact", "upto"])
def paid(request, pricing):
    sandbox = Sandbox()
    shop = pricing(
        {"routes": {"GET /x": "$1" if request.param == "exact" else metered("$1")}},
        facilitator=sandbox,
    )
    header = Buyer(sandbox, "$1.50").sign(
        TestClient(PricingMiddleware(PlainTextResponse(""), shop)).get("/x")
    )
    payload = PaymentPayload.model_validate(decoded(header["PAYMENT-SIGNATURE"]))
    return (
        sandbox,
        payload,
        payload.accepted.model_copy(),
        next(value for value in payload.payload.values() if isinstance(value, dict)),
    )


def test_it_settles_once_and_moves_the_money(paid):
    sandbox, payload, terms, fields = paid
    assert sandbox.verify(payload, terms).is_valid
    assert [sandbox.settle(payload, terms).success for _ in range(2)] == [True, False]
    assert "nonce" in sandbox.verify(payload, terms).invalid_reason
    assert (sandbox.balance(fields["from"]), sandbox.balance(SELLER)) == (Decimal("0.5"), 1)


@pytest.mark.parametrize(
    "fault",
    ["signature", "amount|value", "recipient", "valid_before|expired", "balance", "main_network"],
)
def test_it_really_checks(paid, fault):
    sandbox, payload, terms, fields = paid
    if fault == "signature":
        fields["from"] = OTHER_SELLER
    elif fault == "balance":
        sandbox._add(fields["from"], Decimal(-1))
    elif fault == "valid_before|expired":
        fields.update(validBefore="1", deadline="1")
    else:
        changes = {
            "amount|value": ("amount", "2000000"),
            "recipient": ("pay_to", OTHER_SELLER),
            "main_network": ("network", "eip155:8453"),
        }
        setattr(terms, *changes[fault])
    assert any(word in sandbox.verify(payload, terms).invalid_reason for word in fault.split("|"))
    assert (sandbox.settle(payload, terms).success, sandbox.balance(SELLER)) == (False, 0)


def test_it_can_be_served_and_named(sell_on):
    sandbox = Sandbox()
    with sandbox.serve() as url:
        shop = sell_on("django", {"GET /x": "$1"}, facilitator=url)
        assert [
            buyer.request(shop.http, "GET", "/x").status_code for buyer in (Buyer(sandbox), Buyer())
        ] == [200, 402]
    assert (
        Buyer()
        .request(sell_on("django", {"GET /x": "$1"}, facilitator="sandbox").http, "GET", "/x")
        .status_code
        == 200
    )


def test_it_is_never_a_default_and_refuses_a_main_network(pricing, monkeypatch):
    with pytest.raises(ConfigError, match="refuses eip155:8453"):
        pricing({"routes": {"GET /x": {"accepts": [{"network": "base"}]}}}, facilitator=Sandbox())
    monkeypatch.delenv("X402_FACILITATOR_URL")
    assert (
        pricing()._shop.settings.facilitator.url is None
    )  # the SDK's own; loading settings does not call it
