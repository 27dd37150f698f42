"""What only the sandbox does with channels."""

from decimal import Decimal

import httpx
import pytest
from eth_account import Account
from x402.mechanisms.evm.batch_settlement.client import BatchSettlementEvmScheme
from x402.schemas import PaymentPayload, PaymentRequirements

from x402_pricing.protocol.networks import Asset
from x402_pricing.testing import Sandbox

from ...support.chain import NETWORK, USDC
from ...support.chain.channels import SignedChannel, channel_offer, facilitator_request
from ...support.servers import at_once

COIN = "0x" + "33" * 20
POLICY = {
    "asset": USDC,
    "minInitialDeposit": "100000",
    "maxInitialDeposit": "500000",
    "minWithdrawDelay": 3600,
    "maxWithdrawDelay": 86400,
    "depositAttemptsPerMinute": 4,
    "maxClaimsPerBatch": 2,
}


class Seller:
    def __init__(self, **options):
        self.sandbox = Sandbox("$1", **options)
        self.offer = channel_offer(self.sandbox.get_supported().model_dump(), withdrawDelay=3600)

    def channel(self):
        return SignedChannel(Account.create(), self.offer)

    def ask(self, action, payload):
        sent = facilitator_request(payload, self.offer)["paymentPayload"]
        payment = PaymentPayload.model_validate(sent)
        verdict = getattr(self.sandbox, action)(payment, payment.accepted)
        return verdict.invalid_reason if action == "verify" else verdict.error_reason

    def claim(self, *rows):
        return self.ask("settle", {"type": "claim", "claims": list(rows)})


@pytest.mark.parametrize("policy", [None, POLICY])
def test_it_states_its_authorizer_and_policy_over_http(policy):
    with Sandbox(_batch_policy=policy).serve() as url:
        kinds = httpx.get(f"{url}/supported").json()["kinds"]
    extras = {kind["network"]: kind["extra"] for kind in kinds if "batch" in kind["scheme"]}
    assert all(network.startswith("eip155:") for network in extras)
    assert len(extras[NETWORK]["receiverAuthorizer"]) == 42
    assert extras[NETWORK].get("batchPolicy") == policy


def test_a_policy_limits_first_deposits_and_their_rate():
    seller = Seller(_batch_policy=POLICY)
    channel = seller.channel()
    amounts = [99_999, 500_001, 100_000, 1, 500_001, 1, 1]
    assert [seller.ask("settle", channel.deposit(amount, 1)) for amount in amounts] == [
        "batch_deposit_below_minimum",
        "batch_deposit_above_maximum",
        *[None] * 4,
        "batch_deposit_rate_limited",
    ]


def test_a_policy_limits_the_delay_and_the_asset():
    seller = Seller(_batch_policy=POLICY)
    for delay in (900, 86_401):
        seller.offer["extra"]["withdrawDelay"] = delay
        deposit = seller.channel().deposit(100_000, 1)
        assert seller.ask("verify", deposit) == "batch_withdraw_delay_out_of_range"
    seller.offer["asset"] = COIN
    deposit = seller.channel().deposit(100_000, 1)
    assert seller.ask("verify", deposit) == "batch_deposit_asset_not_supported"


def test_a_policy_limits_claims_and_refuses_one_that_has_landed():
    seller = Seller(_batch_policy=POLICY)
    one, two, three = channels = [seller.channel() for _ in range(3)]
    for channel in channels:
        seller.ask("settle", channel.deposit(100_000, 1))
    assert seller.claim(one.row(5), two.row(5), three.row(5)) == "batch_claim_too_many"
    assert seller.claim(one.row(5), one.row(6)) == "batch_claim_duplicate_channel"
    assert seller.claim(one.row(5), two.row(5)) is None
    assert seller.claim(three.row(5), two.row(5)) == "batch_claim_not_increasing"


def test_a_policy_that_is_no_number_is_refused_at_once():
    with pytest.raises(ValueError, match=r"\$0.10"):
        Sandbox(_batch_policy={"minInitialDeposit": "$0.10"})


@pytest.mark.parametrize("policy", [None, {}])
def test_a_malformed_payload_gets_a_verdict(policy):
    seller = Seller(_batch_policy=policy)
    channel = seller.channel()
    deposit = channel.deposit(1000, 1)
    for payload in (
        deposit | {"channelConfig": None},
        deposit | {"channelConfig": channel.config | {"payer": "me"}},
        deposit | {"deposit": {}},
        {"type": "claim", "claims": [{}]},
        {"type": "claim", "claims": [channel.row(1, 2**128)]},
        {"type": "settle", "receiver": 5, "token": None},
    ):
        assert seller.ask("settle", payload) == "invalid_payload"


def test_it_keeps_no_channel_on_a_main_network():
    seller = Seller()
    seller.offer["network"] = "eip155:8453"
    deposit = seller.channel().deposit(1000, 1)
    reasons = {seller.ask(action, deposit) for action in ("verify", "settle")}
    assert reasons == {"sandbox_refuses_main_network"}


def test_a_deposit_sent_many_times_at_once_lands_once():
    seller = Seller()
    channel = seller.channel()
    deposit = channel.deposit(1000, 1)
    assert at_once(6, lambda _: seller.ask("settle", deposit)).count(None) == 1
    assert seller.sandbox.balance(channel.account.address) == Decimal("0.999")


def test_it_takes_a_permit2_deposit_of_a_coin_with_other_decimals():
    seller, account = Seller(), Account.create()
    seller.sandbox._take_asset(Asset(NETWORK, COIN, 18, {}))
    seller.offer |= {"asset": COIN, "amount": str(10**16)}
    seller.offer["extra"]["assetTransferMethod"] = "permit2"
    terms = PaymentRequirements.model_validate(seller.offer)
    deposit = BatchSettlementEvmScheme(account).create_payment_payload(terms)
    assert seller.ask("settle", deposit) is None
    assert "simulation_failed" in seller.ask("settle", deposit)
    assert seller.sandbox.balance(account.address) == Decimal("0.95")


def test_a_withdrawal_is_of_one_wallet_and_in_two_steps():
    seller = Seller()
    sandbox, leaving, staying = seller.sandbox, seller.channel(), seller.channel()
    address = leaving.account.address
    with pytest.raises(ValueError, match="nothing in a channel"):
        sandbox.start_withdrawal(address)
    for channel in (leaving, staying):
        seller.ask("settle", channel.deposit(100_000, 1))
    with pytest.raises(ValueError, match="no withdrawal"):
        sandbox.finish_withdrawal(address)
    sandbox.start_withdrawal(address)
    with pytest.raises(ValueError, match="not withdrawing"):
        sandbox.start_withdrawal(address)
    assert sandbox.balance(address) == Decimal("0.9")
    sandbox.finish_withdrawal(address)
    assert (sandbox.balance(address), sandbox.balance(staying.account.address)) == (
        1,
        Decimal("0.9"),
    )
