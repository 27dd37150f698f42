"""Handlers that are still at work as the authorization ends."""

import time
from decimal import Decimal

import pytest

from x402_pricing import access_pass, metered
from x402_pricing.checkout.schemes.base import VerifiedPayment

from ..support.facilitator import refusal
from ..support.servers import eventually
from ..support.shops import NOT_DELIVERED, Answer


@pytest.fixture
def slow(sell, monkeypatch):
    """A shop whose handler goes on, with `then`, only once its payment has left `pending`."""
    monkeypatch.setattr(VerifiedPayment, "deadline", lambda *_: time.time() + 0.2)

    def start(price, then=lambda call: None):
        def handler(call):
            eventually(lambda: shop.states[0] not in ("pending", "settling"))
            shop.flag_meanwhile = shop.ledger[0]["attention"]
            return then(call)

        shop = sell({"GET /x": price}, handler)
        return shop

    return start


@pytest.mark.tools_too
def test_it_is_settled_in_time_and_flagged_until_it_responds(slow):
    shop = slow("$1")
    response = shop.buy()
    assert (response.text, "payment-response" in response.headers) == ("the goods", True)
    assert (shop.spent, shop.ledger[0]["attention"]) == (1, None)
    assert "while its handler ran" in shop.flag_meanwhile


@pytest.mark.tools_too
@pytest.mark.parametrize(
    ("price", "flag"), [("$1", NOT_DELIVERED), (access_pass("$1", "1h"), None)]
)
def test_if_it_then_fails_the_buyer_is_owed_a_refund_or_holds_the_pass(slow, price, flag):
    shop = slow(price, lambda call: Answer(status=500))
    response = shop.buy()
    assert ("payment-response" in response.headers, shop.spent) == (True, 1)
    assert (shop.ledger[0]["attention"], "payment-pass" in response.headers) == (flag, not flag)


@pytest.mark.parametrize("body", [b"the goods", [b"the ", b"goods"]])
@pytest.mark.parametrize("price", ["$1", metered("$1")])
def test_if_that_settlement_is_refused_the_goods_are_withheld(slow, price, body):
    shop = slow(price, lambda call: Answer(body, media_type="text/event-stream"))
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    response = shop.buy()
    assert (response.status_code, "goods" in response.text) == (402, False)
    assert [(row["state"], row["attention"]) for row in shop.ledger] == [("refused", None)]


@pytest.mark.parametrize("body", [b"the goods", [b"the ", b"goods"]])
def test_a_metered_one_pays_its_ceiling_and_is_flagged_for_what_it_did_not_use(slow, body):
    def use_some(call):
        call.payment.charge("$0.25")
        return Answer(body, media_type="text/event-stream")

    shop = slow(metered("$1"), use_some)
    assert (shop.buy().text, shop.spent) == ("the goods", Decimal(1))
    eventually(lambda: "refund the $0.75" in shop.ledger[0]["attention"])
