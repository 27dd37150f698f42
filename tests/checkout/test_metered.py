import time
from decimal import Decimal

import httpx
import pytest

from x402_pricing import ConfigError, Usage, graduated, metered, surge
from x402_pricing.checkout.schemes.base import VerifiedPayment

from ..support.servers import eventually
from ..support.shops import Answer, decoded, reason, terms

SEARCH = {"GET /x": metered(max="$0.10", min="$0.002", unit="$0.001")}


def charging(*arguments, **options):
    return lambda call: call.payment.charge(*arguments, **options)


@pytest.mark.tools_too
def test_the_buyer_authorizes_the_ceiling_and_pays_what_the_handler_names(sell_anywhere):
    def handler(call):
        call.payment.charge("$0.01")
        call.payment.charge(quantity=5)

    shop = sell_anywhere(SEARCH, handler)
    offered = terms(shop.get("/x"))
    assert (offered["scheme"], offered["amount"]) == ("upto", "100000")
    assert decoded(shop.buy().headers["payment-response"])["amount"] == "15000"
    assert (shop.spent, shop.ledger[0]["quoted"], shop.ledger[0]["charged"]) == (
        Decimal("0.015"),
        "0.1",
        "0.015",
    )


@pytest.mark.parametrize(
    ("price", "handler", "charged", "notes"),
    [
        (SEARCH["GET /x"], charging("$0.0001"), "0.002", {}),
        (SEARCH["GET /x"], charging("$0.25"), "0.1", {"shortfall": "0.15"}),
        (SEARCH["GET /x"], None, "0.1", {"estimated": True}),
        (
            metered("$1", unit=graduated([(10, "$0.01"), (None, "$0.001")])),
            charging(quantity=20),
            "0.11",
            {},
        ),
        (
            metered("$1", markup="10%"),
            charging(Usage(input_tokens=1000, output_tokens=100), model="gpt-4o"),
            "0.00385",
            {},
        ),
        (surge(metered("$1"), tiers=[(0, 3)]), charging("$0.01"), "0.03", {"quoted": "3"}),
        ("$0.05", charging("$0.01"), "0.05", {}),
    ],
    ids=["min", "ceiling", "no charge named", "tiers", "usage", "surge", "not metered"],
)
def test_what_is_charged(sell_on, price, handler, charged, notes):
    shop = sell_on("flask", {"GET /x": price}, handler)
    assert (shop.buy().status_code, shop.spent) == (200, Decimal(charged))
    assert shop.ledger[0].items() >= notes.items()


@pytest.mark.parametrize(
    "handler", [charging(5), charging("-1.0"), charging(quantity=-1), charging(), charging(Usage())]
)
def test_an_unclear_charge_fails_the_handler(sell_on, handler):
    shop = sell_on("asgi", SEARCH, handler)
    assert (shop.buy().status_code, shop.spent) == (500, 0)


@pytest.mark.tools_too
def test_a_charge_of_zero_still_spends_the_claim(sell_anywhere):
    shop = sell_anywhere({"GET /x": metered("$1")}, charging(0))
    paid = shop.sign()
    assert decoded(shop.get("/x", headers=paid).headers["payment-response"])["amount"] == "0"
    assert (reason(shop.get("/x", headers=paid)), shop.spent, len(shop.calls)) == (
        "payment_already_used",
        0,
        1,
    )


def test_a_stream_may_charge_as_it_goes(sell_anywhere):
    def rows(payment):
        for _ in range(7):
            payment.charge(quantity=1)
            yield b"row\n"

    shop = sell_anywhere(SEARCH, lambda call: Answer(rows(call.payment)))
    response = shop.buy()
    receipt = shop.get(f"/pricing/receipts/{response.headers['payment-id']}").json()
    assert (response.text, receipt["state"], receipt["charged"]) == (
        "row\n" * 7,
        "settled",
        "0.007",
    )
    assert (shop.spent, "steps" in receipt) == (Decimal("0.007"), False)
    assert shop.get(f"/pricing/receipts/pay_{'0' * 32}").status_code == 404


@pytest.mark.parametrize(("rows", "spent"), [(0, "0"), (3, "0.003")])
def test_a_stream_that_breaks_is_charged_only_if_some_of_it_left(sell, rows, spent):
    def breaking(payment):
        for _ in range(rows):
            payment.charge(quantity=1)
            yield b"row\n"
        raise RuntimeError("the database went away")

    shop = sell(SEARCH, lambda call: Answer(breaking(call.payment), media_type="text/event-stream"))
    try:
        shop.buy()
    except httpx.RemoteProtocolError:
        assert shop.calls
    eventually(lambda: shop.states == ["settled" if rows else "released"])
    assert shop.spent == Decimal(spent)


def test_a_stream_is_cut_and_charged_before_its_authorization_expires(sell, monkeypatch):
    monkeypatch.setattr(VerifiedPayment, "deadline", lambda *_: time.time() + 1)

    def stalling(payment):
        payment.charge(quantity=4)
        yield b"paid for"
        eventually(lambda: shop.states == ["settled"])
        yield b"too late"

    shop, received = (
        sell(SEARCH, lambda call: Answer(stalling(call.payment), media_type="text/event-stream")),
        [],
    )
    with (
        pytest.raises(httpx.RemoteProtocolError),
        shop.http.stream("GET", "/x", headers=shop.sign()) as response,
    ):
        received.extend(response.iter_bytes())
    assert (received, shop.spent) == ([b"paid for"], Decimal("0.004"))


@pytest.mark.parametrize("integration", ["asgi", "fastapi", "django"])
def test_a_facilitator_without_upto_is_an_error_at_start(sell, facilitator, caplog):
    only_exact = {"kinds": [{"x402Version": 2, "scheme": "exact", "network": "eip155:84532"}]}
    facilitator.faults["supported"].append((200, only_exact))
    with pytest.raises(ConfigError) as error:
        sell(SEARCH)
    assert "GET /x: the facilitator does not support the upto scheme" in caplog.text + str(
        error.value
    )


def test_a_metered_price_cannot_settle_first(pricing):
    with pytest.raises(ConfigError, match="remove settle: before"):
        pricing({"routes": {"GET /x": {"price": metered("$1"), "settle": "before"}}})
