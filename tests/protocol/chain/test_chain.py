"""Payments on a real EVM, through the official facilitator, by the official clients."""

import pytest
from x402.mechanisms.evm.signers import EthAccountSignerWithRPC

from x402_pricing import match, metered, surge, when

from ...support.clients import node, official_client, output_of, python_with_x402_1
from ...support.shops import SELLER, amount, decoded, reason

FUNDS = 5_000_000
RISING = surge("$0.01", alpha=1, tiers=[(0, 1), (100, 101)])


def test_every_kind_of_payment_moves_the_right_amount(sell, chain):
    routes = {
        "GET /static": "$0.01",
        "POST /matched": match(when({"body.model": "large-*"}, "$0.075")),
        "GET /function": lambda request: f"${request.query['cents']}e-2",
        "GET /surge": RISING,
        "GET /upfront": {"price": "$0.02", "settle": "before"},
        "GET /metered": metered("$0.50", unit="$0.001"),
    }
    shop = sell(
        routes, lambda call: call.payment.charge(quantity=123), facilitator=chain.facilitator_url
    )
    account, before = chain.new_buyer(FUNDS), chain.balance(SELLER)
    session, total = official_client(account), 0
    purchases = [
        ("/static", 10_000),
        ("/matched", 75_000),
        ("/function?cents=3", 30_000),
        ("/surge", 10_000),
    ]
    for path, units in [
        *purchases,
        ("/surge", 30_000),
        ("/upfront", 20_000),
        ("/metered", 123_000),
    ]:
        response = session.request(
            "POST" if path == "/matched" else "GET", shop.url + path, json={"model": "large-2"}
        )
        total += units
        assert (response.status_code, chain.balance(account.address), chain.balance(SELLER)) == (
            200,
            FUNDS - total,
            before + total,
        )
        assert (
            decoded(response.headers["payment-response"])["transaction"]
            == shop.ledger[-1]["transaction"]
        )


def test_the_chain_refuses_the_poor_and_the_unapproved(sell_on, chain):
    shop = sell_on(
        "asgi",
        {"GET /x": "$0.01", "GET /metered": metered("$0.50")},
        facilitator=chain.facilitator_url,
    )
    assert "insufficient_balance" in reason(
        official_client(chain.new_buyer(5)).get(f"{shop.url}/x")
    )
    assert (
        official_client(chain.new_buyer(FUNDS, approve_permit2=False))
        .get(f"{shop.url}/metered")
        .status_code
        == 412
    )
    assert not shop.calls


def test_a_new_wallet_pays_a_metered_route_with_no_approval_of_its_own(sell, chain):
    routes = {"GET /x": "$0.01", "GET /metered": metered("$0.50")}
    shop = sell(
        routes, lambda call: call.payment.charge("$0.02"), facilitator=chain.facilitator_url
    )
    account = chain.new_buyer(FUNDS, approve_permit2=False)
    session = official_client(EthAccountSignerWithRPC(account, chain.rpc_url))
    assert session.get(f"{shop.url}/metered").status_code == 200
    assert chain.balance(account.address) == FUNDS - 20_000
    assert "extensions" not in shop.get("/x").json()


def test_a_zero_charge_cannot_be_replayed_though_the_chain_would_allow_it(sell_on, chain):
    shop = sell_on(
        "flask",
        {"GET /x": metered("$0.50")},
        lambda call: call.payment.charge(0),
        facilitator=chain.facilitator_url,
    )
    account = chain.new_buyer(FUNDS)
    paid = official_client(account).get(f"{shop.url}/x").request.headers["payment-signature"]
    assert reason(shop.get("/x", headers={"payment-signature": paid})) == "payment_already_used"
    assert chain.balance(account.address) == FUNDS


def pay_with(client, url, account):
    if client == "x402 2":
        paid = official_client(account).post(url, data={"size": "large"}, files={"scan": b"a page"})
        receipt = paid.headers["payment-response"]
        return {"status": paid.status_code, "body": paid.text, "receipt": receipt}
    if client == "x402 1":
        return output_of([*python_with_x402_1("pay_version_1.py"), url], account)
    return output_of([*node("pay.mjs"), client, url], account)


@pytest.mark.parametrize(
    "client", ["x402 2", "x402 1", "@x402/fetch", "@x402/axios", "x402-fetch", "@faremeter/fetch"]
)
def test_every_real_client_pays_a_surge_route(sell_on, chain, client):
    by_size = match(when({"body.size": "large"}, "$0.01"), fallback="$0.50")
    route = {
        "price": surge(by_size, alpha=1, window=3600, tiers=[(0, 1), (100, 101)]),
        "description": "Météo — hourly",
        "bazaar": True,
    }
    shop = sell_on("fastapi", {"POST /x": route}, facilitator=chain.facilitator_url, version_1=True)
    account, form = chain.new_buyer(FUNDS), {"size": "large"}
    assert amount(shop.post("/x", data=form)) == 10_000
    result = pay_with(client, f"{shop.url}/x", account)
    assert (result["status"], result["body"]) == (200, "the goods")
    assert decoded(result["receipt"])["transaction"] == shop.ledger[0]["transaction"]
    assert b"a page" in shop.calls[0].body
    assert chain.balance(account.address) == FUNDS - 20_000
    assert amount(shop.post("/x", data=form)) == 40_000
