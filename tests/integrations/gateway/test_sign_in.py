from x402_pricing import access_pass

from ...support.commands import cli
from .conftest import ROUTES


def test_a_wallet_signs_in_and_its_proof_stops_at_the_gateway(open_gateway, monkeypatch):
    monkeypatch.setitem(ROUTES, "GET /feed", access_pass("$1", "1h"))
    monkeypatch.setitem(ROUTES, "GET /me", {"price": "$0", "sign_in": True})
    shop = open_gateway(sign_in="https://api.example.com")
    assert (shop.get("/me").status_code, shop.calls) == (402, [])
    for path in ("/feed", "/feed", "/me"):
        answer = shop.buy(path)
        assert (answer.status_code, answer.headers["cache-control"]) == (200, "private")
    assert (shop.states, shop.spent) == (["settled"], 1)
    assert ["sign-in-with-x" in call.headers for call in shop.calls] == [False] * 3


def test_buy_says_that_it_cannot_sign_in(open_gateway, monkeypatch):
    monkeypatch.setitem(ROUTES, "GET /me", {"price": "$0", "sign_in": True})
    refused = cli("buy", open_gateway(sign_in="https://api.example.com").url + "/me")
    assert (refused.code, "needs a wallet to sign in" in refused.err) == (1, True)
