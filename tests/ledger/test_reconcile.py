import json
import time
from decimal import Decimal

import pytest

from x402_pricing import access_pass, metered
from x402_pricing.ledger import unknown_outcomes as core

from ..support.commands import cli
from ..support.facilitator import TRANSACTION, refusal
from ..support.shops import NOT_DELIVERED, Answer

CENT = Decimal("0.01")


@pytest.fixture
def shop(sell_on, store, facilitator, monkeypatch):
    def handler(call):
        call.payment.charge("$0.01")
        return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")

    monkeypatch.setenv("X402_STORE", store)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    return sell_on(
        "asgi",
        {"GET /x": "$0.01", "GET /stream": metered("$1"), "GET /pass": access_pass("$0.01", "1h")},
        handler,
    )


def leave_unknown(shop, *faults, path="/x"):
    shop.facilitator.faults["settle"] += faults
    shop.buy(path)
    assert shop.states[-1] == "unknown"
    return shop.ledger[-1]["id"]


def test_money_that_moved_without_its_goods_is_listed_for_a_refund(shop):
    payment_id = leave_unknown(shop, "do and drop")
    for _ in range(2):
        result = cli("payments", "reconcile")
        assert (result.code, "refund the payer" in result.out, shop.states, shop.spent) == (
            1,
            True,
            ["settled"],
            CENT,
        )
    assert cli("payments", "resolve", payment_id).code == 0
    assert cli("payments", "reconcile").out == "0 need a person.\n"


def test_a_buyer_who_got_nothing_is_not_charged_now(shop, monkeypatch):
    leave_unknown(shop, "drop")
    assert (cli("payments", "reconcile").code, shop.states, shop.spent) == (0, ["unspent"], 0)
    monkeypatch.setattr(core, "time", type("Later", (), {"time": lambda: time.time() + 400}))
    assert (cli("payments", "reconcile").code, shop.states, shop.ledger[0]["charged"]) == (
        0,
        ["released"],
        "0",
    )


def test_a_settlement_that_lands_late_is_found_on_the_next_run(shop):
    leave_unknown(shop, "drop")
    cli("payments", "reconcile")
    shop.facilitator.faults["verify"].append(
        (200, {"isValid": False, "invalidReason": "invalid_exact_evm_nonce_already_used"})
    )
    assert (cli("payments", "reconcile").code, shop.states) == (1, ["settled"])


@pytest.mark.parametrize("fault", ["drop", "do and drop"])
def test_a_delivered_stream_is_charged_exactly_once(shop, fault):
    leave_unknown(shop, fault, path="/stream")
    assert [cli("payments", "reconcile").code for _ in range(2)] == [0, 0]
    assert (shop.states, shop.spent) == (["settled"], CENT)


def test_a_pending_transaction_is_never_sent_again_for_goods_that_were_not_delivered(shop):
    leave_unknown(shop, *[refusal("settlement_pending", TRANSACTION)] * 2)
    cli("payments", "reconcile")
    assert (shop.states, shop.spent, shop.facilitator.calls["settle"]) == (["unspent"], 0, 2)
    shop.facilitator.faults["verify"].append(
        (200, {"isValid": False, "invalidReason": "invalid_exact_evm_nonce_already_used"})
    )
    cli("payments", "reconcile")
    assert (shop.states, shop.ledger[0]["transaction"]) == (["settled"], TRANSACTION)


def test_a_pass_is_not_sold_again_while_the_transaction_that_buys_it_may_land(shop):
    leave_unknown(shop, *[refusal("settlement_pending", TRANSACTION)] * 2, path="/pass")
    cli("payments", "reconcile")
    assert (shop.states, shop.buy("/pass").status_code) == (["unknown"], 409)


@pytest.mark.parametrize(
    "fault", ["drop", (200, {"isValid": False, "invalidReason": "authorization_valid_before"})]
)
def test_what_the_facilitator_cannot_tell_goes_to_a_person(shop, fault):
    payment_id = leave_unknown(shop, "drop")
    shop.facilitator.faults["verify"].append(fault)
    result = cli("payments", "reconcile")
    assert (result.code, payment_id in result.out, shop.states) == (1, True, ["unknown"])
    assert "--charged or --not-charged" in cli("payments", "resolve", payment_id).err
    cli("payments", "resolve", payment_id, "--charged", "--transaction", TRANSACTION)
    [entry] = json.loads(cli("payments", "--format", "json").out)
    assert (entry["state"], entry["charged"], entry["transaction"], entry["attention"]) == (
        "settled",
        "0.01",
        TRANSACTION,
        NOT_DELIVERED,
    )


@pytest.mark.parametrize("fault", ["drop", "do and drop"])
def test_a_pass_whose_purchase_is_unknown_is_not_sold_again_until_that_is_known(shop, fault):
    leave_unknown(shop, fault, path="/pass")
    assert shop.buy("/pass").status_code == 409
    cli("payments", "reconcile")
    assert (shop.buy("/pass").status_code, shop.spent) == (200, CENT)
