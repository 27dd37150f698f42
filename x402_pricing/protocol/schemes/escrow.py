"""The escrow that holds buyers' deposits, reached through the facilitator and read through a node, if there is one."""

import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from x402.schemas import PaymentPayload, PaymentRequirements

from ...errors import RequestError, log_once_a_minute
from ...flow import Flow
from ...values.addresses import checksummed
from ..chain.rpc import MALFORMED, ChainError
from ..chain.transfers import Chains
from ..channels.signatures import ESCROW
from ..channels.vouchers import SCHEME, ChainState, Config, Voucher, read_state
from ..facilitator.calls import Facilitator
from ..facilitator.verdicts import Verdict
from .channel_offer import limits_on

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

# channels(bytes32), pendingWithdrawals(bytes32) and refundNonce(bytes32)
_FUNDS, _WITHDRAWAL, _REFUND_NONCE = "0x7a7ebd7b", "0xb7f06ebe", "0xf0dc792e"
_TIMEOUT = 300  # seconds; requirements must have one, though nothing here expires


class NoState(Exception):
    """The facilitator refuses the voucher, and a refusal says nothing more of its channel."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


class Escrow:
    def __init__(
        self, facilitator: Facilitator, chains: Chains, key: "LocalAccount | None"
    ) -> None:
        """`key` is the seller's own authorizer."""
        self._facilitator, self._chains, self._key = facilitator, chains, key

    def look(self, voucher: Voucher) -> Flow[ChainState]:
        """It moves nothing. Raises `NoState`, or `RequestError` if nobody can say."""
        try:
            if state := (yield from self._read_chain(voucher)):
                return state
        except ChainError as error:
            log_once_a_minute(logging.WARNING, f"the rpc node is failing: {error}")
        # As a refund, since a voucher that has been claimed is refused as a payment.
        verdict = yield from self._facilitator.verify(*_request(voucher.as_refund(), voucher))
        if not verdict.accepted:
            raise NoState(verdict.reason)
        return state_in(verdict)

    def _read_chain(self, voucher: Voucher) -> Flow[ChainState | None]:
        try:
            node = yield from self._chains.node_for(voucher.network)
            if node is None:
                return None
            # All at one block, or a withdrawal could end unseen between two calls.
            head, channel = (yield from node.block()), voucher.channel[2:]
            funds = yield from node.read_word(ESCROW, _FUNDS + channel, head)
            withdrawal = yield from node.read_word(ESCROW, _WITHDRAWAL + channel, head)
            nonce = yield from node.read_word(ESCROW, _REFUND_NONCE + channel, head)
        except MALFORMED as error:
            raise ChainError(f"an answer could not be read ({type(error).__name__})") from None
        balance, claimed = divmod(funds, 2**256)  # two words each
        return ChainState(balance, claimed, withdrawal % 2**256, nonce)

    def may_be_ours(self, config: Config, network: str) -> bool:
        """Whether we or our facilitator can sign its claims, as far as is known."""
        if not self._facilitator.is_connected:
            return True
        delegate = limits_on(self._facilitator.supported, network).authorizer or ""
        return self._has_the_key_of(config) or config.authorizer == delegate.lower()

    def can_refund(self, config: Config, network: str) -> bool:
        limits = limits_on(self._facilitator.supported, network)
        return self._has_the_key_of(config) or limits.signs_refunds is not False

    def claim(self, rows: Sequence[tuple[Voucher, int]]) -> Flow[Verdict]:
        """Each up to a total, so claiming twice takes nothing more. All have one seller and authorizer."""
        payload = {"type": "claim", **self._claims(rows)}
        return self._facilitator.settle(*_request(payload, rows[0][0]))

    def sweep(self, like: Voucher) -> Flow[Verdict]:
        """Pay that channel's seller all that has been claimed for them, in its token."""
        receiver, token = checksummed(like.config.receiver), checksummed(like.config.token)
        payload = {"type": "settle", "receiver": receiver, "token": token}
        return self._facilitator.settle(*_request(payload, like))

    def refund(self, voucher: Voucher, claim: int, amount: int, nonce: int) -> Flow[Verdict]:
        """It first claims up to the total `claim`, unless that is 0. The escrow takes each nonce once."""
        payload = voucher.as_refund() | {"amount": str(amount), "refundNonce": str(nonce)}
        payload |= self._claims([(voucher, claim)]) if claim else {"claims": []}
        if self._has_the_key_of(voucher.config):
            from x402.mechanisms.evm.batch_settlement.authorizer_signer import sign_refund

            signature = sign_refund(self._signer(), voucher.channel, amount, nonce, voucher.network)
            payload["refundAuthorizerSignature"] = signature
        return self._facilitator.settle(*_request(payload, voucher))

    def _claims(self, rows: Sequence[tuple[Voucher, int]]) -> dict[str, object]:
        first, claims = rows[0][0], [voucher.as_claim(total) for voucher, total in rows]
        if not self._has_the_key_of(first.config):
            return {"claims": claims}
        from x402.mechanisms.evm.batch_settlement.authorizer_signer import sign_claim_batch
        from x402.mechanisms.evm.batch_settlement.types import VoucherClaim

        batch = [VoucherClaim.from_dict(claim) for claim in claims]
        signature = sign_claim_batch(self._signer(), batch, first.network)
        return {"claims": claims, "claimAuthorizerSignature": signature}

    def _has_the_key_of(self, config: Config) -> bool:
        return self._key is not None and self._key.address.lower() == config.authorizer

    def _signer(self) -> Any:
        from x402.mechanisms.evm.batch_settlement.authorizer_signer import LocalAuthorizerSigner

        assert self._key
        return LocalAuthorizerSigner(self._key)


def state_in(verification: Verdict) -> ChainState:
    state = read_state(verification.fields.get("extra"))
    if state is None:
        message = "The facilitator did not say what the channel holds; nothing was charged."
        raise RequestError(502, "facilitator_unavailable", message, 2)
    return state


def _request(
    payload: Mapping[str, object], like: Voucher
) -> tuple[PaymentPayload, PaymentRequirements]:
    """Under the channel's own terms, which may no longer be those on offer."""
    config = like.config
    requirements = PaymentRequirements(
        scheme=SCHEME,
        network=like.network,
        asset=checksummed(config.token),
        pay_to=checksummed(config.receiver),
        amount="0",
        max_timeout_seconds=_TIMEOUT,
        extra={
            "receiverAuthorizer": checksummed(config.authorizer),
            "withdrawDelay": config.withdraw_delay,
        },
    )
    return PaymentPayload(payload=dict(payload), accepted=requirements), requirements
