"""The stand-in escrow keeps the real one's rules, behind the official facilitator."""

import httpx
import pytest
from eth_account import Account

from ...support.chain import CHANNEL_CONTRACTS, local_chain
from ...support.chain.channels import SignedChannel, channel_offer, facilitator_request
from ...support.facilitator import FaultyFacilitator


@pytest.fixture
def facilitator(stack, chain):
    return stack.enter_context(FaultyFacilitator(chain.facilitator))


@pytest.fixture
def seller():
    return Account.create()


@pytest.fixture
def channel(chain, facilitator, seller):
    offer = channel_offer(httpx.get(f"{facilitator.url}/supported").json(), seller.address)
    channel = SignedChannel(chain.new_buyer(10_000, approve_permit2=False), offer)
    assert settle(facilitator, channel, channel.deposit(10_000, 1000))["success"]
    return channel


def settle(facilitator, channel, payload):
    request = facilitator_request(payload, channel.offer)
    return httpx.post(f"{facilitator.url}/settle", json=request, timeout=30).json()


def claim(facilitator, channel, *row):
    return settle(facilitator, channel, {"type": "claim", "claims": [channel.row(*row)]})["success"]


def test_money_reaches_the_seller_by_a_claim_and_a_sweep(chain, facilitator, channel, seller):
    assert claim(facilitator, channel, 3000, 2500)
    assert (chain.channel(channel.config).claimed, chain.balance(seller.address)) == (2500, 0)
    assert settle(facilitator, channel, channel.sweep())["success"]
    assert (chain.channel(channel.config).balance, chain.balance(seller.address)) == (10_000, 2500)
    assert [kind for _, kind in facilitator.channel_calls] == ["deposit", "claim", "settle"]


def test_a_withdrawal_takes_what_is_not_claimed_by_its_end(chain, facilitator, channel):
    chain.start_withdrawal(channel.account, channel.config)
    assert claim(facilitator, channel, 2000)
    chain.finish_withdrawal(channel.account, channel.config)
    assert chain.balance(channel.account.address) == 8000
    assert not claim(facilitator, channel, 3000)
    # The chain's clock has not moved, or this deposit would have expired.
    assert settle(facilitator, channel, channel.deposit(1000, 3000))["success"]
    assert claim(facilitator, channel, 3000)


def test_a_withdrawal_waits_for_its_delay(chain, channel):
    chain.start_withdrawal(channel.account, channel.config)
    finish = chain.escrow.finalizeWithdraw(tuple(channel.config.values()))
    with pytest.raises(Exception, match="the delay has not passed"):
        finish.call({"from": channel.account.address})


def test_a_sellers_own_refund_ends_a_withdrawal(chain, channel, seller):
    chain.start_withdrawal(channel.account, channel.config, 4000)
    chain.refund(seller, channel.config)
    assert chain.channel(channel.config).withdrawing_since == 0
    assert chain.balance(channel.account.address) == 10_000


def test_a_chain_without_channels_does_not_compile_them():
    with local_chain() as chain:
        chain.new_buyer(1)
        assert chain.evm.on_first_use.keys() == CHANNEL_CONTRACTS.keys()
