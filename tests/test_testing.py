import io
import os
from decimal import Decimal
from pathlib import Path

import flask
import httpx
import pytest
from django.test import Client as DjangoClient
from starlette.responses import PlainTextResponse
from starlette.testclient import TestClient
from werkzeug.datastructures import FileStorage, MultiDict
from x402.schemas import PaymentPayload

from x402_pricing import ConfigError, metered
from x402_pricing.integrations.flask import paywall
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from .support.shops import OTHER_SELLER, SELLER, decoded, edited, reason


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


def test_an_app_that_also_accepts_solana_starts_and_sells_on_evm(sell):
    wallets = {"solana-devnet": "So" + "1" * 40 + "2", "base-sepolia": SELLER}
    shop = sell({"GET /x": "$1"}, network=list(wallets), pay_to=wallets, facilitator="sandbox")
    on_solana, _ = decoded(shop.get("/x").headers["payment-required"])["accepts"]
    assert on_solana["payTo"] == wallets["solana-devnet"]
    assert (shop.buy().status_code, shop.states) == (200, ["settled"])
    misdirected = edited(shop.sign(), lambda payload: payload.update(accepted=on_solana))
    assert shop.get("/x", headers=misdirected).status_code in (400, 402)
    assert len(shop.calls) == 1


def test_it_takes_no_payment_on_solana(paid):
    sandbox, payload, terms, _ = paid
    terms.network = payload.accepted.network = "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"
    assert sandbox.verify(payload, terms).invalid_reason == "sandbox_takes_only_evm_payments"
    assert not sandbox.settle(payload, terms).success


def test_it_counts_the_dollars_of_a_coin_with_other_decimals(pricing):
    sandbox = Sandbox()
    coin = {"asset": OTHER_SELLER, "decimals": 18, "extra": {"name": "Coin", "version": "1"}}
    shop = pricing(
        routes={"GET /x": "$2"}, accepts=[{"network": "base-sepolia"} | coin], facilitator=sandbox
    )
    client, buyer = TestClient(PricingMiddleware(PlainTextResponse(""), shop)), Buyer(sandbox, "$3")
    assert buyer.request(client, "GET", "/x").status_code == 200
    assert "insufficient" in reason(buyer.request(client, "GET", "/x"))
    assert sandbox.balance(SELLER) == 2


@pytest.fixture
def uploads():
    app = flask.Flask(__name__)
    app.config.update(X402_PAY_TO=SELLER, X402_FACILITATOR="sandbox", X402_STORE="memory://")

    @app.post("/x")
    @paywall(lambda request: f"${len(request.body) + 1}")
    def echo():
        files = flask.request.files.getlist("file")
        return [[file.filename, file.read().decode()] for file in files] or flask.request.get_data()

    return app


def on_disk(stack):
    Path("a.txt").write_bytes(b"hola")
    return stack.enter_context(Path("a.txt").open("rb"))


def from_a_pipe(stack):
    reading, writing = os.pipe()
    os.write(writing, b"hola")
    os.close(writing)
    return stack.enter_context(os.fdopen(reading, "rb"))


@pytest.mark.parametrize("file", [lambda stack: io.BytesIO(b"hola"), on_disk, from_a_pipe])
@pytest.mark.parametrize(
    "data",
    [
        lambda file: {"file": (file, "a.txt")},
        lambda file: {"file": [(file, "a.txt", "text/plain")], "note": "x"},
        lambda file: {"file": FileStorage(file, "a.txt")},
        lambda file: MultiDict([("file", (file, "a.txt")), ("note", "x"), ("note", "x")]),
    ],
)
def test_a_buyer_uploads_through_flasks_client(uploads, stack, data, file):
    response = Buyer().request(uploads.test_client(), "POST", "/x", data=data(file(stack)))
    assert response.json == [["a.txt", "hola"]]


def test_a_buyer_uploads_and_streams_through_httpx(uploads, stack):
    client = httpx.Client(transport=httpx.WSGITransport(uploads), base_url="http://localhost")
    file = on_disk(stack)
    file.read()  # httpx sends a file from its start
    assert Buyer().request(client, "POST", "/x", files={"file": file}).json() == [["a.txt", "hola"]]
    chunks, length = iter([b"ho", b"la"]), {"content-length": "4"}
    assert Buyer().request(client, "POST", "/x", length, content=chunks).text == "hola"


@pytest.mark.parametrize(
    ("client", "fix"), [(httpx.AsyncClient, r"buyer\.transport"), (DjangoClient, "WSGITransport")]
)
def test_a_buyer_says_what_to_use_in_place_of_a_client(client, fix):
    with pytest.raises(TypeError, match=fix):
        Buyer().request(client(), "GET", "http://127.0.0.1:9/x")
