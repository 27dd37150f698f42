"""A voucher and its entry are one transaction, whatever becomes of the store's answer."""

from decimal import Decimal

import pytest

from ...support.relay import FAULTS, Relay
from ...support.servers import eventually
from ...support.shops import NOT_DELIVERED

# What is in each commit of the second purchase.
OPENING, CHARGING = '"state":"pending"', "20000}"


@pytest.fixture(params=["redis", "postgres"])
def relay(request, new_store, stack):
    return stack.enter_context(Relay(new_store(request.param)))


@pytest.fixture
def shop(channel_shop, relay):
    shop = channel_shop(store=relay.url)
    assert shop.buy().status_code == 200
    return shop


def agrees(shop):
    return Decimal(shop.channels()[0]["earned"]) == shop.earned()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("commit", [OPENING, CHARGING])
def test_a_late_or_lost_answer_charges_once(shop, relay, commit, fault):
    relay.fail(commit, fault)
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert (relay.struck, shop.states, agrees(shop)) == (1, ["settled"] * 3, True)


@pytest.mark.parametrize(
    ("commit", "outcome"),
    [(OPENING, ("released", None)), (CHARGING, ("settled", NOT_DELIVERED))],
)
def test_a_commit_in_doubt_delivers_nothing_and_is_undone_or_flagged(
    shop, relay, commit, outcome, monkeypatch
):
    monkeypatch.setattr("x402_pricing.store.lost_answers.LOOK_UP_FOR", 0.2)
    relay.fail(commit, "goes down")
    refused = shop.buy()
    assert (refused.status_code, "the goods" in refused.text) == (503, False)
    relay.is_down = False
    eventually(lambda: not shop.pricing._shop.services.late_writes)
    assert (shop.outcomes[1], agrees(shop)) == (outcome, True)
    eventually(lambda: shop.buy().status_code == 200)
    assert agrees(shop)
