"""`buy`, against real servers."""

import base64
import json
import re
import shlex
import subprocess
from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import access_pass, match, metered, per_unit, when

from ...support.commands import cli
from ...support.facilitator import refusal
from ...support.servers import CLI, free_port, serving_wsgi
from ...support.shops import OTHER_SELLER, SELLER, Answer, terms


@pytest.fixture
def open_to_buy(sell_on, monkeypatch):
    def start(routes, handler=None, integration="fastapi", **settings):
        shop = sell_on(integration, routes, handler, **settings)
        monkeypatch.setenv("BUYER_KEY", shop.buyer._account.key.to_0x_hex())
        return shop

    return start


def test_the_body_alone_is_on_standard_output(open_to_buy, integration):
    goods = bytes(range(256))
    shop = open_to_buy({"GET /x": "$1"}, lambda call: Answer(goods), integration)
    run = subprocess.run([*CLI, "buy", f"{shop.url}/x"], capture_output=True)
    [entry] = shop.ledger
    assert (run.returncode, run.stdout, shop.spent) == (0, goods, 1)
    assert run.stderr.decode().splitlines() == [
        f"price: $1.00 on eip155:84532, to {SELLER}",
        f"paid: $1.00, in transaction {entry['transaction']}",
        f"payment id: {entry['id']}",
    ]


@pytest.mark.parametrize(
    ("price", "options", "spent"),
    [
        ("$1.000001", [], 0),
        (metered("$1.50"), [], 0),
        ("$0.01", ["--max", "0"], 0),
        ("$0.01", ["--max", "$0.009"], 0),
        ("$5", ["--max", "5"], 5),
        ("$5", ["--max", "$5.50"], 5),
    ],
)
def test_it_pays_nothing_above_the_limit(open_to_buy, price, options, spent):
    shop = open_to_buy({"GET /x": price})
    result = cli("buy", f"{shop.url}/x", *options)
    assert (result.code, result.out, shop.spent) == ((0, "the goods", 5) if spent else (1, "", 0))
    if not spent:
        assert shop.facilitator.calls["verify"] == 0
        advised = re.search(r"nothing was paid; to pay it, add (.*)", result.err)[1]
        assert cli("buy", f"{shop.url}/x", *advised.split()).code == 0


@pytest.mark.parametrize(
    ("options", "body", "spent"),
    [
        (["-d", '{"pages": 3}'], b'{"pages": 3}', "0.3"),
        (["-d", "pages=2", "-d", "a=é"], "pages=2&a=é".encode(), "0.2"),
        (["-X", "post", "-d", "@body.json"], b'{"pages": 4}\n', "0.4"),
        (["-d", "{}", "-H", "X-Tier: gold", "-H", "X-Name: é"], b"{}", "0.9"),
        (["-XPUT"], b"", "0.7"),
    ],
)
def test_it_takes_curls_options(open_to_buy, options, body, spent):
    Path("body.json").write_text('{"pages": 4}\n')
    price = match(
        when({"headers.x-tier": "gold"}, "$0.90"), fallback=per_unit("$0.1", "body.pages")
    )
    shop = open_to_buy({"POST /x": price, "PUT /x": "$0.70"})
    assert cli("buy", *options, f"{shop.url}/x").code == 0
    assert ([call.body for call in shop.calls], shop.spent) == ([body], Decimal(spent))


@pytest.mark.parametrize(
    ("options", "sent"),
    [(["-d", " [1]"], "application/json"), (["-d", "{}", "-H", "content-type:a/b"], "a/b")],
)
def test_json_is_sent_as_json(stack, options, sent):
    def app(environ, start_response):
        start_response("200 OK", [])
        return [environ["CONTENT_TYPE"].encode()]

    result = cli("buy", stack.enter_context(serving_wsgi(app)), *options)
    assert (result.code, result.out, result.err) == (0, sent, "no payment was asked for\n")


@pytest.mark.parametrize("body", [b"ab", iter([b"a", b"b"])])
def test_a_metered_receipt_has_what_was_charged(open_to_buy, body):
    def handler(call):
        call.payment.charge("$0.02")
        return Answer(body)

    shop = open_to_buy({"GET /x": metered("$0.50")}, handler)
    result = cli("buy", f"{shop.url}/x")
    assert (result.out, shop.spent) == ("ab", Decimal("0.02"))
    assert re.match(r"price: up to \$0.50 .*\npaid: \$0.02, in transaction 0x", result.err)


def test_it_says_how_to_use_a_pass(open_to_buy):
    shop = open_to_buy({"GET /x": access_pass("$1", "1h")})
    advised = re.search("add: (.*)", cli("buy", f"{shop.url}/x").err)[1]
    again = cli("buy", f"{shop.url}/x", *shlex.split(advised))
    assert (again.out, again.err, shop.spent) == ("the goods", "no payment was asked for\n", 1)


def test_a_new_wallet_buys_only_from_the_sandbox(sell_on):
    play = sell_on("flask", {"GET /x": "$1"}, facilitator="sandbox", store="memory://")
    assert cli("buy", f"{play.url}/x").out == "the goods"
    real = sell_on("flask", {"GET /x": "$1"})
    result = cli("buy", f"{real.url}/x")
    assert (result.code, real.facilitator.calls["verify"]) == (1, 1)
    assert re.search("refused: .*insufficient.*set BUYER_KEY", result.err, re.DOTALL)


@pytest.mark.parametrize(
    ("status", "fault", "said"),
    [
        (500, None, "the answer is 500"),
        (200, refusal("insufficient_funds"), "the payment was refused"),
        (200, "do and drop", "the payment is unknown"),
    ],
)
def test_a_failure_exits_with_1_and_is_not_paid_again(open_to_buy, status, fault, said):
    shop = open_to_buy({"GET /x": "$1"}, lambda call: Answer(status=status))
    shop.facilitator.faults["settle"].append(fault)
    result = cli("buy", f"{shop.url}/x")
    assert (result.code, len(shop.calls), "paid:" in result.err) == (1, 1, False)
    assert said in result.err


@pytest.fixture
def stranger(stack, sell_on):
    """A server whose 402 lists ours, once for each change to it."""
    ours, payments = terms(sell_on("flask", {"GET /x": "$1"}).get("/x")), []

    def start(*changes, then="200 OK"):
        required = {"x402Version": 2, "accepts": [ours | change for change in changes]}

        def app(environ, start_response):
            if paid := environ.get("HTTP_PAYMENT_SIGNATURE"):
                payments.append(json.loads(base64.b64decode(paid))["accepted"])
                start_response(then, [("location", "/elsewhere"), ("content-length", "2")])
                return [b"ok" if then != "200 Cut" else b"o"]
            header = base64.b64encode(json.dumps(required).encode()).decode()
            start_response("402 Payment Required", [("payment-required", header)])
            return []

        return stack.enter_context(serving_wsgi(app)), payments

    return start


@pytest.mark.parametrize(
    "change",
    [
        {"asset": OTHER_SELLER},
        {"amount": "-1"},
        {"amount": "1e9"},
        {"amount": None},
        {"scheme": "other\x1b[2J"},
        {"network": "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"},
        {"network": "nonsense"},
        {"payTo": "nobody"},
    ],
)
def test_terms_that_it_cannot_value_are_not_signed(stranger, change):
    url, payments = stranger(change)
    result = cli("buy", url)
    assert (result.code, payments, "\x1b" in result.err) == (1, [], False)
    assert "nothing was paid" in result.err


def test_it_pays_the_first_terms_within_the_limit_and_follows_no_redirect(stranger):
    url, payments = stranger({"amount": "2000000"}, {"amount": "7"}, {"amount": "5"}, then="307 Go")
    result = cli("buy", url)
    assert (result.code, [each["amount"] for each in payments]) == (1, ["7"])
    assert "307 Go, to /elsewhere" in result.err


def test_an_answer_that_breaks_off_may_have_been_charged(stranger):
    url, payments = stranger({}, then="200 Cut")
    result = cli("buy", url)
    assert (result.code, len(payments), "may have been charged" in result.err) == (1, 1, True)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["127.0.0.1:9/x"], "is not an HTTP URL"),
        (["http://"], "is not an HTTP URL"),
        (["http://127.0.0.1:99999"], "is not an HTTP URL"),
        (["URL"], "no whole answer from 127.0.0.1"),
        (["URL", "--max", "-1"], "--max: .* is negative"),
        (["URL", "--max", "bash.25"], "in a shell, leave the"),
        (["URL", "-H", "a: b\r\nc: d"], "on one line"),
        (["URL", "-d", "@missing"], "cannot read missing"),
    ],
)
def test_bad_input(arguments, said):
    closed = f"http://127.0.0.1:{free_port()}"
    result = cli("buy", *(closed if each == "URL" else each for each in arguments))
    assert (result.code, bool(re.search(said, result.err))) == (1, True), result.err


def test_a_bad_key_is_not_repeated(monkeypatch):
    monkeypatch.setenv("BUYER_KEY", "0x" + "ab" * 31)
    result = cli("buy", "http://127.0.0.1:9")
    assert ("BUYER_KEY is not a private key" in result.err, "abab" in result.err) == (True, False)
