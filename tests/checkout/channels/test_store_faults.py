"""A voucher and its entry are one transaction, whatever becomes of the store's answer."""

import itertools
from decimal import Decimal

import pytest

from x402_pricing.errors import CommitUnknown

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
    ("commit", "is_made", "outcome"),
    [
        (0, True, ("released", None)),
        (1, False, ("released", None)),
        (1, True, ("settled", NOT_DELIVERED)),
    ],
)
def test_a_commit_in_doubt_delivers_nothing_and_is_undone_or_flagged(
    channel_shop, store, commit, is_made, outcome, monkeypatch
):
    shop = channel_shop(store=store)
    shop.buy()
    stored, numbers = shop.pricing._shop.store, itertools.count()
    transact = stored.transact_async

    async def in_doubt(work, *more):
        if next(numbers) != commit:
            return await transact(work, *more)
        if is_made:
            await transact(work, *more)
        raise CommitUnknown

    monkeypatch.setattr(stored, "transact_async", in_doubt)
    refused = shop.buy()
    assert (refused.status_code, "the goods" in refused.text) == (503, False)
    eventually(lambda: shop.outcomes[1] == outcome)
    assert (shop.buy().status_code, agrees(shop)) == (200, True)
