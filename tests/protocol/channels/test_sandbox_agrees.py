"""Each scenario runs on the sandbox and on the official facilitator over the test chain."""

import copy
import random

import pytest
from eth_account import Account
from x402.mechanisms.evm.batch_settlement import VoucherClaim
from x402.mechanisms.evm.batch_settlement.authorizer_signer import (
    LocalAuthorizerSigner,
    sign_claim_batch,
    sign_refund,
)

from x402_pricing.values.money import from_units

from ...support.chain import NETWORK
from ...support.chain.channels import SignedChannel, channel_offer, facilitator_request, respellings
from ...support.facilitator import FaultyFacilitator

FUNDS = 50_000
ZERO = "0x" + "00" * 20
STRANGER = "0x" + "33" * 20


class World:
    """Keeps each answer, with its addresses and hashes replaced by their order of appearance."""

    def __init__(self, facilitator):
        self.facilitator, self.answers, self._names = facilitator, [], {}
        self.offer = channel_offer(facilitator.carry_out("supported", None))
        self.wallets = [self.offer["payTo"]]

    def channel(self, extra=None, **options):
        account = self.new_buyer()
        self.wallets.append(account.address)
        offer = self.offer | {"extra": self.offer["extra"] | (extra or {})}
        return SignedChannel(account, offer, **options)

    def opened(self, extra=None, **options):
        channel = self.channel(extra, **options)
        assert self.ask("settle", channel.deposit(10_000, 1000), channel.offer) == "ok"
        return channel

    def ask(self, action, payload, offer=None):
        """Gives "ok", or the reason without its prefix."""
        request = facilitator_request(payload, offer or self.offer)
        answer = self.facilitator.carry_out(action, request)
        self.answers.append(self._plain(answer))
        reason = answer.get("invalidReason") or answer.get("errorReason") or "ok"
        return reason.removeprefix("invalid_batch_settlement_evm_")

    def claim(self, *rows, **more):
        return self.ask("settle", {"type": "claim", "claims": list(rows), **more})

    def refund(self, channel, amount, nonce=0, rows=(), **more):
        terms = {"amount": str(amount), "refundNonce": str(nonce), "claims": list(rows)}
        return self.ask("settle", channel.refund(1000, **terms, **more), channel.offer)

    def _plain(self, value):
        if isinstance(value, dict):
            # Messages are for people, and clocks move on.
            return {
                key: bool(item) if key == "withdrawRequestedAt" else self._plain(item)
                for key, item in value.items()
                if not key.endswith("Message")
            }
        if isinstance(value, str) and value.startswith("0x"):
            return self._names.setdefault(value, f"{len(value)} long, #{len(self._names)}")
        return value


class OnSandbox(World):
    def new_buyer(self):
        account = Account.create()
        self.facilitator.sandbox.fund(account.address, from_units(FUNDS, 6))
        return account

    def balance(self, address):
        return self.facilitator.sandbox.balance(address) * 10**6

    def start_withdrawal(self, channel):
        self.facilitator.sandbox.start_withdrawal(channel.account.address)

    def finish_withdrawal(self, channel):
        self.facilitator.sandbox.finish_withdrawal(channel.account.address)


class OnChain(World):
    def __init__(self, facilitator, chain):
        super().__init__(facilitator)
        self.chain, self.balance = chain, chain.balance

    def new_buyer(self):
        return self.chain.new_buyer(FUNDS, approve_permit2=False)

    def start_withdrawal(self, channel):
        self.chain.start_withdrawal(channel.account, channel.config)

    def finish_withdrawal(self, channel):
        self.chain.finish_withdrawal(channel.account, channel.config)


def changed(payload, path, value):
    place = payload = copy.deepcopy(payload)
    *steps, last = path.split(".")
    for step in steps:
        place = place[step]
    place[last] = value
    return payload


def a_whole_life(world):
    channel = world.channel()
    assert world.ask("verify", channel.voucher(1000)) == "channel_not_found"
    deposit = channel.deposit(10_000, 1000)
    assert [world.ask(action, deposit) for action in ("verify", "settle")] == ["ok", "ok"]
    assert world.ask("settle", deposit) == "deposit_simulation_failed"
    assert world.ask("verify", channel.voucher(10_000)) == "ok"
    assert world.ask("settle", channel.voucher(10_000)) == "payload_type"
    assert world.ask("verify", channel.voucher(10_001)) == "cumulative_exceeds_balance"
    assert world.ask("settle", channel.deposit(5000, 11_000)) == "ok"
    assert world.ask("settle", channel.sweep()) == "nothing_to_settle"
    assert [world.claim(channel.row(12_000, 11_500)) for _ in range(2)] == ["ok", "ok"]
    assert world.ask("verify", channel.voucher(11_500)) == "cumulative_below_claimed"
    assert world.ask("verify", channel.refund(11_500)) == "ok"
    assert [world.ask("settle", channel.sweep()) for _ in range(2)] == ["ok", "nothing_to_settle"]
    assert world.balance(world.offer["payTo"]) == 11_500


def bad_deposits(world):
    channel = world.channel()
    good, signed = channel.deposit(10_000, 1000), "deposit.authorization.erc3009Authorization"
    signature = good["deposit"]["authorization"]["erc3009Authorization"]["signature"]
    for payload, reason in [
        (channel.deposit(FUNDS + 1, 1000), "insufficient_balance"),
        (channel.deposit(999, 1000), "cumulative_exceeds_balance"),
        (channel.deposit(1000, 0), "cumulative_below_claimed"),
        (changed(good, "deposit.amount", "9000"), "receive_authorization_signature"),
        (changed(good, f"{signed}.validBefore", "1"), "payload_authorization_valid_before"),
        (
            changed(good, f"{signed}.signature", respellings(signature)["high s"]),
            "deposit_simulation_failed",
        ),
        (changed(good, "deposit.authorization", {}), "erc3009_authorization_required"),
        (changed(good, "voucher.maxClaimableAmount", "999"), "voucher_signature"),
        (changed(good, "channelConfig.salt", "0x" + "01" * 32), "channel_id_mismatch"),
        (changed(good, "type", "gift"), "payload_type"),
    ]:
        assert [world.ask(action, payload) for action in ("verify", "settle")] == [reason] * 2


def other_terms(world):
    voucher = world.opened().voucher(2000)
    for path, value, reason in [
        ("payTo", STRANGER, "receiver_mismatch"),
        ("asset", STRANGER, "token_mismatch"),
        ("extra.receiverAuthorizer", STRANGER, "receiver_authorizer_mismatch"),
        ("extra.withdrawDelay", 901, "withdraw_delay_mismatch"),
    ]:
        assert world.ask("verify", voucher, changed(world.offer, path, value)) == reason
    hasty = world.channel({"withdrawDelay": 899})
    assert world.ask("verify", hasty.deposit(1, 1), hasty.offer) == "withdraw_delay_out_of_range"


def one_bad_row_fails_its_batch(world):
    good, bad = world.opened(), world.opened()
    forged = bad.row(2000) | {"signature": good.row(2000)["signature"]}
    for row in (forged, bad.row(10_001), bad.row(2000, 2001), world.channel().row(1)):
        assert world.claim(good.row(2000), row) == "claim_simulation_failed"
    assert world.claim() == "claim_simulation_failed"
    assert world.ask("settle", good.sweep()) == "nothing_to_settle"
    assert world.claim(good.row(2000), bad.row(3000), good.row(2500)) == "ok"
    assert world.claim(forged) == "ok"  # it is behind, so nobody looks at it
    world.ask("settle", good.sweep())
    assert world.balance(world.offer["payTo"]) == 5500


def a_signature_that_verifies_may_not_pay(world):
    channel, verdicts = world.opened(), {}
    for name, form in respellings(channel.row(2000)["signature"]).items():
        verdicts[name] = world.ask(
            "verify", changed(channel.voucher(2000), "voucher.signature", form)
        )
        assert world.claim(channel.row(2000) | {"signature": form}) == "claim_simulation_failed"
    assert verdicts["v of 0 or 1"] == "ok"


def who_signs_vouchers(world):
    payer_itself = world.opened(payer_authorizer=ZERO)
    assert world.ask("verify", payer_itself.voucher(2000)) == "ok"
    assert world.claim(payer_itself.row(2000)) == "ok"
    another = world.channel(payer_authorizer=STRANGER)
    assert world.ask("settle", another.deposit(1000, 1000)) == "voucher_signature"


def refunds(world):
    channel = world.opened()
    assert world.ask("settle", channel.refund(1000)) == "payload_type"
    assert world.refund(channel, 0) == "refund_simulation_failed"
    assert world.refund(channel, 500, rows=[channel.row(1000, 1001)]) == "refund_simulation_failed"
    assert (
        world.refund(channel, 500, nonce=1, rows=[channel.row(900)]) == "refund_simulation_failed"
    )
    assert world.ask("settle", channel.sweep()) == "nothing_to_settle"
    assert [world.refund(channel, 500) for _ in range(2)] == ["ok", "refund_simulation_failed"]
    assert world.refund(channel, FUNDS, nonce=1, rows=[channel.row(1000)]) == "ok"
    assert world.refund(channel, 1, nonce=2) == "refund_no_balance"
    assert world.ask("verify", channel.refund(1000)) == "ok"
    assert world.balance(channel.account.address) == FUNDS - 1000


def a_sellers_own_authorizer(world):
    key, other = (LocalAuthorizerSigner(Account.create()) for _ in range(2))
    channel = world.opened({"receiverAuthorizer": key.address})

    def claim(signer, *rows):
        signature = sign_claim_batch(signer, [VoucherClaim.from_dict(row) for row in rows], NETWORK)
        return world.claim(*rows, claimAuthorizerSignature=signature)

    def refund(signer):
        signature = sign_refund(signer, channel.id, 500, 0, NETWORK)
        return world.refund(channel, 500, refundAuthorizerSignature=signature)

    row = channel.row(2000)
    assert world.claim(row) == world.refund(channel, 500) == "authorizer_address_mismatch"
    assert claim(key, row, world.opened().row(1000)) == "claim_simulation_failed"
    assert [claim(other, row), claim(key, row)] == ["claim_simulation_failed", "ok"]
    assert [refund(other), refund(key)] == ["refund_simulation_failed", "ok"]


def a_withdrawal(world):
    channel = world.opened()
    world.start_withdrawal(channel)
    assert world.ask("verify", channel.voucher(3000)) == "ok"
    assert world.answers[-1]["extra"]["withdrawRequestedAt"]
    assert world.claim(channel.row(2000)) == "ok"
    world.finish_withdrawal(channel)
    assert world.ask("verify", channel.refund(3000)) == "cumulative_exceeds_balance"
    assert world.ask("verify", channel.refund(2000)) == "ok"
    assert world.claim(channel.row(3000)) == "claim_simulation_failed"
    assert world.balance(channel.account.address) == FUNDS - 2000


def refunds_and_top_ups_during_a_withdrawal(world):
    lowered, ended = world.opened(), world.opened()
    for channel, amount in ((lowered, 4000), (ended, 10_000)):
        world.start_withdrawal(channel)
        assert world.refund(channel, amount) == "ok"
        assert world.ask("settle", channel.deposit(5000, 1000)) == "ok"
    assert not world.answers[-1]["extra"]["channelState"]["withdrawRequestedAt"]
    world.finish_withdrawal(lowered)
    assert world.balance(lowered.account.address) == FUNDS - 5000


def any_run_of_calls(world):
    rng, channels = random.Random(5), [world.opened(), world.opened()]

    def some():
        return rng.randrange(0, 16_000, 1000)

    calls = [
        lambda channel: world.ask("verify", channel.refund(some())),
        lambda channel: world.ask("settle", channel.deposit(some() // 4, some())),
        lambda channel: world.ask("settle", channel.sweep()),
        lambda channel: world.claim(*(each.row(some()) for each in rng.choices(channels, k=2))),
        lambda channel: world.refund(channel, some(), rng.randrange(2), [channel.row(some())]),
    ]
    reasons = {rng.choice(calls)(rng.choice(channels)) for _ in range(40)}
    assert len(reasons) > 4


@pytest.mark.parametrize(
    "scenario",
    [
        a_whole_life,
        bad_deposits,
        other_terms,
        one_bad_row_fails_its_batch,
        a_signature_that_verifies_may_not_pay,
        who_signs_vouchers,
        refunds,
        a_sellers_own_authorizer,
        a_withdrawal,
        refunds_and_top_ups_during_a_withdrawal,
        any_run_of_calls,
    ],
)
def test_the_sandbox_answers_as_the_official_facilitator_does(stack, chain, scenario):
    play = OnSandbox(stack.enter_context(FaultyFacilitator()))
    real = OnChain(stack.enter_context(FaultyFacilitator(chain.facilitator)), chain)
    for world in (real, play):
        scenario(world)
    assert play.answers == real.answers
    assert list(map(play.balance, play.wallets)) == list(map(real.balance, real.wallets))
