"""A buyer takes back what is unspent."""

from decimal import Decimal

import pytest

from ...support.facilitator import refusal
from ...support.operators import admin_of
from ...support.shops import decoded, reason

PREFIX = "invalid_batch_settlement_evm_"


@pytest.fixture
def shop(channel_shop):
    """Its `channel` has $0.05 deposited, and $0.01 spent."""
    shop = channel_shop()
    shop.channel = shop.by_hand()
    shop.channel.send(shop.channel.deposit(50_000, 10_000))
    return shop


def refund(shop, total=10_000, **more):
    return shop.channel.send(shop.channel.refund(total, **more))


def buy(shop, total=20_000):
    return shop.channel.send(shop.channel.voucher(total)).status_code


@pytest.mark.parametrize("fault", [None, "do and drop"])
def test_it_gives_no_more_than_is_unspent_and_is_on_record(shop, fault):
    shop.facilitator.faults["settle"].append(fault)
    assert decoded(refund(shop, amount="99000").headers["payment-response"])["amount"] == "40000"
    assert (shop.spent, len(shop.calls), buy(shop)) == (Decimal("0.01"), 1, 402)
    assert reason(refund(shop)) == PREFIX + "refund_no_balance"
    shop.collect()
    transfers = admin_of(shop.pricing).get("/api/channels").json()["transfers"]
    assert {(each["kind"], each["amount"]) for each in transfers} == {
        ("refund", "0.04"),
        ("sweep", "0.01"),
    }


def test_an_old_total_takes_nothing_back(shop):
    assert buy(shop) == 200
    assert reason(refund(shop)) == PREFIX + "cumulative_amount_mismatch"
    assert shop.spent == Decimal("0.05")


def test_nothing_is_sold_against_a_refund_that_may_yet_land(shop):
    shop.facilitator.faults["settle"].append("drop")
    assert refund(shop).status_code == 504
    answers = [shop.channel.send(shop.channel.voucher(20_000)), refund(shop)]
    told = {(each.status_code, each.json()["error"]) for each in answers}
    assert (told, len(shop.calls)) == ({(409, "refund_in_progress")}, 1)


def test_one_that_has_not_landed_in_time_frees_its_money(shop, monkeypatch):
    monkeypatch.setattr("x402_pricing.checkout.schemes.refunds.MAY_LAND_FOR", 0)
    shop.facilitator.faults["settle"].append("drop")
    assert (refund(shop).status_code, buy(shop)) == (504, 200)


def test_after_one_that_is_refused_the_channel_is_as_it_was(shop):
    shop.facilitator.faults["settle"].append(refusal(PREFIX + "refund_simulation_failed"))
    assert refund(shop).status_code == 503
    assert (buy(shop), refund(shop, 20_000).status_code) == (200, 200)
    assert shop.spent == Decimal("0.02")


def test_a_buyer_cannot_run_up_fees_with_small_ones(shop):
    assert [refund(shop, amount="1").status_code for _ in range(4)] == [200, 200, 200, 429]
    assert (refund(shop).status_code, shop.spent) == (200, Decimal("0.01"))


def test_a_facilitator_that_signs_none_is_not_asked(channel_shop, facilitator):
    supported = facilitator.sandbox.get_supported().model_dump(exclude_none=True)
    for kind in supported["kinds"]:
        kind.get("extra", {})["delegatedRefund"] = False
    facilitator.faults["supported"].append((200, supported))
    shop = channel_shop()
    shop.channel = shop.by_hand()
    shop.channel.send(shop.channel.deposit(50_000, 10_000))
    assert (refund(shop).json()["error"], buy(shop)) == ("refunds_unavailable", 200)
