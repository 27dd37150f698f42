"""The stock clients, as we drive them, against the SDK's own seller and facilitator."""

import pytest

from ...support.chain.sdk_seller import sdk_seller
from ...support.clients import CHANNEL_CLIENTS, channel_buyer

FUNDS = 100_000


@pytest.fixture(scope="module")
def seller(chain):
    with sdk_seller(chain.facilitator_url) as running:
        yield running


@pytest.fixture
def account(chain):
    return chain.new_buyer(FUNDS, approve_permit2=False)


@pytest.fixture(params=CHANNEL_CLIENTS)
def start(request, stack, account):
    return lambda **options: stack.enter_context(channel_buyer(request.param, account, **options))


def total(purchase):
    return int(purchase.receipt["extra"]["channelState"]["chargedCumulativeAmount"])


def test_it_deposits_buys_tops_up_and_takes_refunds(chain, seller, account, start):
    buyer, url = start(), f"{seller.url}/both"
    bought = [buyer.buy(url) for _ in range(11)]
    assert [each.tries[-1] for each in bought] == ["deposit", *["voucher"] * 9, "deposit"]
    assert {(each.status, each.text) for each in bought} == {(200, '"both"')}
    assert (total(bought[-1]), chain.channel(bought[-1].config).balance) == (11_000, 20_000)
    assert [buyer.refund(url, 2000)["amount"], buyer.refund(url)["amount"]] == ["2000", "7000"]
    assert chain.balance(account.address) == FUNDS - 11_000
    assert "Refund" in buyer.refund(url)["thrown"]


def test_with_a_node_it_recovers_from_a_lost_response_and_a_restart(chain, seller, start):
    buyer, url = start(rpc=chain.rpc_url), f"{seller.url}/x"
    buyer.buy(url)
    assert "lost" in buyer.buy(url, lose=True).thrown
    recovered, restarted = buyer.buy(url), start(rpc=chain.rpc_url).buy(url)
    assert recovered.tries == restarted.tries == ["unpaid", "voucher", "voucher"]
    assert (total(recovered), total(restarted)) == (3000, 4000)


def test_with_no_node_it_is_stuck_until_it_opens_another_channel(seller, start):
    buyer, url = start(), f"{seller.url}/x"
    buyer.buy(url)
    buyer.buy(url, lose=True)
    assert buyer.buy(url).error.endswith("cumulative_amount_mismatch")
    assert total(start(salt="0x" + "01" * 32).buy(url)) == 1000


def test_requests_sent_together_carry_one_voucher(seller, start):
    buyer = start()
    buyer.buy(f"{seller.url}/x")
    bought = buyer.buy_together(f"{seller.url}/slow", 3)
    assert len({each.payload["voucher"]["signature"] for each in bought}) == 1
    assert sorted(each.status for each in bought) == [200, 402, 402]


def test_it_signs_in_to_what_it_has_bought(chain, seller, account, start):
    buyer = start(sign_in=True)
    bought = [buyer.buy(f"{seller.url}/{name}") for name in ("pass", "pass", "me")]
    assert [(each.status, *each.tries[1:]) for each in bought] == [
        (200, "sign-in", "exact"),
        (200, "sign-in"),
        (200, "sign-in"),
    ]
    assert chain.balance(account.address) == FUNDS - 1000
