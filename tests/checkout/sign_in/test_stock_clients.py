"""The official clients, at a real origin with two worker processes."""

import sys
from pathlib import Path

import pytest
from eth_account import Account

from ...support.clients import CHANNEL_CLIENTS, channel_buyer
from ...support.servers import free_port, process_on
from ...support.shops import SELLER

APP = """
from fastapi import Depends, FastAPI
from x402_pricing import access_pass
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

app = FastAPI()
app.add_middleware(PricingMiddleware, sign_in="ORIGIN")

@app.get("/feed", dependencies=[Depends(priced(access_pass("$1", "1h"), bazaar=True))])
def feed(): ...

@app.get("/me/{name}")
def me(payment=Depends(priced("$0", sign_in=True))):
    return payment.payer
"""


@pytest.fixture
def origin(stack, store, facilitator, monkeypatch):
    port = free_port()
    origin = f"http://127.0.0.1:{port}"
    settings = {"PAY_TO": SELLER, "STORE": store, "FACILITATOR_URL": facilitator.url}
    for name, value in settings.items():
        monkeypatch.setenv(f"X402_{name}", value)
    Path("feed.py").write_text(APP.replace("ORIGIN", origin))
    command = [sys.executable, "-m", "uvicorn", "feed:app", "--workers", 2, "--port", port]
    stack.enter_context(process_on(port, [*command, "--timeout-worker-healthcheck", 60]))
    return origin


def test_each_buys_a_pass_and_then_signs_in_with_an_empty_wallet(origin, facilitator):
    for language in CHANNEL_CLIENTS:
        account = Account.create()
        facilitator.sandbox.fund(account.address, "$1")
        with channel_buyer(language, account, sign_in=True) as buyer:
            first = buyer.buy(f"{origin}/feed")
            assert (first.status, first.tries) == (200, ["unpaid", "sign-in", "exact"])
            assert facilitator.sandbox.balance(account.address) == 0

            verified = facilitator.calls["verify"]
            for later in buyer.buy_together(f"{origin}/feed", 8):
                assert (later.status, later.tries) == (200, ["unpaid", "sign-in"])
            for path in ("/me/a?b=c d", "/me/é %7C'[x]"):
                assert buyer.buy(origin + path).text == f'"{account.address}"'
            assert facilitator.calls["verify"] == verified

            # The same server, at an origin that it was not told of.
            elsewhere = buyer.buy(origin.replace("127.0.0.1", "localhost") + "/me/a")
            assert (elsewhere.tries, bool(elsewhere.thrown)) == (["unpaid"], True)
