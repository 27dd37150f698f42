"""Where a channel is offered, and on what terms."""

import logging
from decimal import Decimal

import pytest
from eth_account import Account
from fastapi import FastAPI, Request
from fastapi.testclient import TestClient

from x402_pricing import ConfigError, metered, tokens
from x402_pricing.integrations.fastapi import require_payment
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.protocol.mcp import CHALLENGE, refusal_in
from x402_pricing.testing import Sandbox
from x402_pricing.web.replies import Reply

from ...support.shops import decoded, reason, terms
from ...support.tools import TOOL_SERVERS

CHANNEL = "batch-settlement"


def schemes(response):
    return [each["scheme"] for each in decoded(response.headers["payment-required"])["accepts"]]


def test_it_comes_first_and_the_rest_is_as_without_it(channel_shop):
    plain = terms(channel_shop(channels=False).get("/x"))
    shop = channel_shop()
    first, second = decoded(shop.get("/x").headers["payment-required"])["accepts"]
    [kind] = (k for k in shop.facilitator.sandbox.get_supported().kinds[:3] if k.scheme == CHANNEL)
    more = {"withdrawDelay": 86_400, "minDeposit": "1000000", **kind.extra}
    assert first == plain | {"scheme": CHANNEL, "extra": plain["extra"] | more}
    assert second == plain
    assert shop.get("/x", headers=shop.sign()).status_code == 200
    assert [(entry["scheme"], entry["uncollected"]) for entry in shop.ledger] == [("exact", None)]


def test_an_app_without_channels_takes_no_voucher_and_makes_no_refund(channel_shop):
    channel, shop = channel_shop().by_hand(), channel_shop(channels=False)
    for payload in (channel.deposit(100_000, 10_000), channel.refund(0)):
        assert reason(shop.get("/x", headers=channel.headers(payload))) == "terms_mismatch"
    assert shop.facilitator.channel_calls == []


def test_the_suggested_deposit_is_never_below_the_price(channel_shop):
    assert terms(channel_shop({"GET /x": "$2.50"}).get("/x"))["extra"]["minDeposit"] == "2500000"


def test_it_is_not_offered_for_a_stream_that_is_metered(channel_shop):
    events = {"price": metered("$0.01"), "mime_type": "text/event-stream"}
    shop = channel_shop({"GET /x": metered("$0.01"), "GET /events": events, "POST /ai": tokens()})
    call = {"model": "gpt-4o", "messages": [{"role": "user", "content": "hi"}], "max_tokens": 5}
    assert schemes(shop.get("/x")) == schemes(shop.post("/ai", json=call)) == [CHANNEL, "upto"]
    assert schemes(shop.get("/events")) == ["upto"]
    assert schemes(shop.get("/x", headers={"accept": "text/event-stream"})) == ["upto"]
    assert schemes(shop.post("/ai", json=call | {"stream": True})) == ["upto"]


@pytest.mark.parametrize("integration", TOOL_SERVERS)
def test_it_is_not_offered_for_a_tool(channel_shop, integration):
    assert schemes(channel_shop(integration=integration).get("/x")) == ["exact"]


def test_it_is_not_offered_on_solana_or_through_permit2(channel_shop):
    accepts = [
        {"network": "solana-devnet", "pay_to": "9xQeWvG816bUx9EPjHmaT23yvVM2ZWbrrpZb9PusVFin"},
        {"network": "base-sepolia", "extra": {"assetTransferMethod": "permit2"}},
    ]
    assert schemes(channel_shop(accepts=accepts).get("/x")) == ["exact", "exact"]


def test_a_client_of_version_1_is_not_shown_it(channel_shop):
    challenge = channel_shop(version_1=True).get("/x")
    assert [each["scheme"] for each in challenge.json()["accepts"]] == ["exact"]
    assert schemes(challenge) == [CHANNEL, "exact"]


def test_the_defaults_keep_within_the_facilitators_limits(channel_shop, facilitator):
    policy = {"maxWithdrawDelay": 7200, "minInitialDeposit": "2000000"}
    facilitator.sandbox = Sandbox(_batch_policy=policy)
    shop = channel_shop()
    extra = terms(shop.get("/x"))["extra"]
    assert (extra["withdrawDelay"], extra["minDeposit"]) == (7200, "2000000")
    assert shop.buy().status_code == 200


@pytest.mark.parametrize(
    ("policy", "fix"),
    [
        ({"minWithdrawDelay": 7200}, "set channels.withdraw_delay within that"),
        ({"asset": "0x" + "12" * 20}, "accept that asset"),
    ],
)
def test_terms_that_the_facilitator_refuses_leave_exact_on_sale(
    channel_shop, facilitator, logged, policy, fix
):
    facilitator.sandbox = Sandbox(_batch_policy=policy)
    assert schemes(channel_shop(channels={"withdraw_delay": "15m"}).get("/x")) == ["exact"]
    assert fix in logged(logging.ERROR)[0]


def test_a_facilitator_with_no_authorizer_needs_the_sellers_key(channel_shop, facilitator, logged):
    supported = facilitator.sandbox.get_supported().model_dump(exclude_none=True)
    for kind in supported["kinds"]:
        kind.get("extra", {}).pop("receiverAuthorizer", None)
    facilitator.faults["supported"] += [(200, supported)] * 2
    assert schemes(channel_shop().get("/x")) == ["exact"]
    assert "set channels.authorizer_key" in logged(logging.ERROR)[0]
    key = Account.create()
    offer = terms(channel_shop(channels={"authorizer_key": key.key.hex()}).get("/x"))
    assert offer["extra"]["receiverAuthorizer"] == key.address


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({"withdraw_delay": "5m"}, "withdraw_delay.*from 15m to 30d"),
        ({"colect_at": "$1"}, "collect_at"),
        ({"authorizer_key": "0x" + "ff" * 32}, "a private key is 64 hex digits"),
        ("sometimes", "channels"),
    ],
)
def test_wrong_settings_are_refused(pricing, channels, message):
    with pytest.raises(ConfigError, match=message) as refusal:
        pricing(channels=channels)
    assert "ffff" not in str(refusal.value)


def test_it_is_not_passed_on_to_a_tool_that_is_made_from_a_route(channel_shop):
    response = channel_shop().get("/x")
    refusal = refusal_in(Reply(402, list(response.headers.items()), response.content), "mcp://x")
    assert [each["scheme"] for each in refusal.meta[CHALLENGE]["accepts"]] == ["exact"]


def test_it_is_offered_for_a_price_that_a_handler_makes(market):
    app = FastAPI()
    app.add_middleware(PricingMiddleware, config=market.pricing(channels=True))

    @app.get("/x")
    async def goods(request: Request, cents: int = 1):
        return str((await require_payment(request, f"$0.0{cents}")).amount)

    client = TestClient(app)
    bought = [market.buyer.request(client, "GET", f"/x?cents={cents}").json() for cents in (2, 3)]
    assert (bought, market.buyer.refund(client, "/x").status_code) == (["0.02", "0.03"], 200)
    assert market.sandbox.balance(market.buyer.address) == Decimal("99.95")
