"""The fixtures `x402_sandbox` and `x402_buyer`, on apps that have production's settings."""

import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import fastapi
import flask
import pytest
from starlette.testclient import TestClient

from x402_pricing import ConfigError, Pricing, free_tier, metered, surge
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import paywall
from x402_pricing.testing import Buyer, _sandbox_for_every_app

from ...support.operators import TOKEN
from ...support.shops import OTHER_SELLER, SELLER, amount, terms


@pytest.mark.tools_too
def test_a_running_app_is_lent_to_each_test_and_given_back(sell_anywhere, facilitator):
    shop = sell_anywhere({"GET /x": "$1", "GET /free_once": free_tier("$2", 1, "1d")})
    assert (shop.buy().status_code, shop.get("/free_once").status_code) == (200, 200)
    real_ledger, real_calls = shop.ledger, facilitator.calls.copy()
    for _ in range(2):
        with _sandbox_for_every_app() as sandbox:
            assert shop.ledger == []
            assert [shop.get("/free_once").status_code for _ in range(2)] == [200, 402]
            assert Buyer(sandbox).request(shop.http, "GET", "/x").status_code == 200
            assert (shop.states, sandbox.balance(SELLER)) == (["settled"], 1)
    assert (shop.ledger, facilitator.calls) == (real_ledger, real_calls)
    assert shop.get("/free_once").status_code == 402
    assert (shop.buy().status_code, shop.spent) == (200, 2)


def fastapi_app(price, **settings):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, **settings)
    app.get("/x", dependencies=[fastapi.Depends(priced(price))])(lambda: "goods")
    return TestClient(app)


def flask_app(price, **settings):
    app = flask.Flask(__name__)
    app.config.update({f"X402_{name.upper()}": value for name, value in settings.items()})
    app.get("/x")(paywall(price)(lambda: "goods"))
    return app.test_client()


def wsgi_app(price, **settings):
    app = flask.Flask(__name__)
    app.get("/x")(lambda: "goods")
    app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, routes={"GET /x": price}, **settings)
    return app.test_client()


every_app = pytest.mark.parametrize("build", [fastapi_app, flask_app, wsgi_app])


@every_app
@pytest.mark.parametrize("price", ["$0.0001", metered("$0.0001")])
def test_production_needs_no_key_no_server_and_no_money(build, price, x402_sandbox, x402_buyer):
    wallets = {"base": OTHER_SELLER, "solana": "So" + "1" * 40 + "2"}
    client = build(
        price,
        pay_to=wallets,
        network=list(wallets),
        facilitator="cdp",
        store="postgresql://127.0.0.1:9/shop",
        rpc="http://127.0.0.1:9",
    )
    assert terms(client.get("/x"))["network"] == "eip155:8453"
    assert x402_buyer.request(client, "GET", "/x").status_code == 200
    assert x402_sandbox.balance(OTHER_SELLER) == Decimal("0.001")  # the least that cdp takes


@every_app
def test_an_app_with_no_settings_sells_and_leaves_no_store(build, x402_sandbox, x402_buyer):
    assert x402_buyer.request(build("$1"), "GET", "/x").status_code == 200
    assert (x402_sandbox.balance(SELLER), x402_sandbox.balance(x402_buyer.address)) == (1, 99)
    assert list(Path().iterdir()) == []


@every_app
def test_an_app_that_began_in_a_test_has_its_own_settings_afterwards(build, facilitator):
    with _sandbox_for_every_app() as sandbox:
        client = build("$1", pay_to=OTHER_SELLER, facilitator=facilitator.url)
        buyer = Buyer(sandbox)
        assert buyer.request(client, "GET", "/x").status_code == 200
        assert (facilitator.calls, list(Path().iterdir())) == ({}, [])
    assert buyer.request(client, "GET", "/x").status_code == 402
    assert Buyer(facilitator.sandbox).request(client, "GET", "/x").status_code == 200


def test_a_file_needs_only_the_variables_that_a_test_uses(x402_sandbox, x402_buyer, monkeypatch):
    monkeypatch.setenv("WALLET", OTHER_SELLER)
    unused = "rpcUrl: http://127.0.0.1:9/${A}\nstore: ${B}\nsecret: ${C}\nfacilitator: ${D}\n"
    Path("pricing.yaml").write_text(unused + "pay_to: ${WALLET}")
    x402_buyer.request(fastapi_app("$1", config="pricing.yaml"), "GET", "/x")
    assert x402_sandbox.balance(OTHER_SELLER) == 1
    with pytest.raises(ConfigError, match="LEAST is not set"):
        Pricing({"min_charge": "${LEAST}"})


def test_the_play_wallet_does_not_outlast_the_test():
    client = fastapi_app("$1")
    for _ in range(2):
        with pytest.raises(ConfigError, match="pay_to is not set"):
            client.get("/x")
        with _sandbox_for_every_app():
            assert client.get("/x").status_code == 402


def test_demand_starts_anew(clock):
    client = fastapi_app(surge("$1", alpha=1, tiers=[(1, 1), (5, 9)]), clock=clock)
    for _ in range(2):
        with _sandbox_for_every_app():
            assert amount(client.get("/x")) == 1_000_000
            for _ in range(5):
                clock.now += 1
                last = client.get("/x")
            assert amount(last) == 9_000_000


def test_what_shares_a_store_shares_the_empty_one(x402_buyer):
    store = "redis://127.0.0.1:9/0"
    client, admin = fastapi_app("$1", store=store), TestClient(AdminApp(store=store, token=TOKEN))
    x402_buyer.request(client, "GET", "/x")
    listed = admin.get("/api/payments", headers={"authorization": f"Bearer {TOKEN}"}).json()
    assert [row["payer"] for row in listed["payments"]] == [x402_buyer.address]
    assert list(Pricing(store="memory://").payments()) == []


def test_the_ledger_outlasts_an_apps_own_close(x402_buyer):
    pricing = Pricing(store="memory://")
    with fastapi_app("$1", config=pricing) as client:
        x402_buyer.request(client, "GET", "/x")
        assert "/x" in client.get("/.well-known/x402").text
    pricing.close()
    assert [row["state"] for row in pricing.payments()] == ["settled"]


USERS_TESTS = """
import pytest
from fastapi import Depends, FastAPI
from fastapi.testclient import TestClient
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

app = FastAPI()
app.add_middleware(PricingMiddleware, network="base", facilitator="cdp")
app.get("/x", dependencies=[Depends(priced("$1"))])(lambda: "goods")

@pytest.fixture(scope="module")
def client():
    with TestClient(app) as started:
        yield started

@pytest.mark.parametrize("again", range(2))
def test_named_last(client, x402_buyer, x402_sandbox, again):
    assert x402_buyer.request(client, "GET", "/x").json() == "goods"
    assert x402_sandbox.balance("0x" + "11" * 20) == 1

def test_not_named(client):
    with pytest.raises(ValueError, match="CDP_API_KEY"):
        client.get("/x")

def test_asked_for_late(client, request):
    assert request.getfixturevalue("x402_buyer").request(client, "GET", "/x").status_code == 200
"""


def test_in_a_users_own_run_they_come_before_the_fixture_that_starts_the_app():
    Path("test_shop.py").write_text(USERS_TESTS)
    run = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True)
    assert "4 passed" in run.stdout, run.stdout
