"""The sandbox's channels: the SDK's own facilitator over play books, with a hosted one's limits if asked."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from eth_account import Account
from x402.mechanisms.evm.batch_settlement import ChannelConfig, compute_channel_id
from x402.mechanisms.evm.batch_settlement.authorizer_signer import LocalAuthorizerSigner
from x402.mechanisms.evm.batch_settlement.facilitator import BatchSettlementEvmFacilitator
from x402.schemas import PaymentPayload, PaymentRequirements, SettleResponse, VerifyResponse

from .sandbox_escrow import Books, Channel, Transaction
from .sandbox_node import Node, Wallets

_NO_LIMITS = {
    "minInitialDeposit": 0,
    "maxInitialDeposit": math.inf,
    "minWithdrawDelay": 0,
    "maxWithdrawDelay": math.inf,
    "depositAttemptsPerMinute": math.inf,
    "maxClaimsPerBatch": math.inf,
}


class Refusal(Exception):
    """Its text is the reason that the sandbox gives."""


def require(*checks: tuple[bool, str]) -> None:
    for holds, reason in checks:
        if not holds:
            raise Refusal(reason)


class SandboxChannels:
    """The sandbox holds its lock around each call."""

    def __init__(self, wallets: Wallets, policy: Mapping[str, object] | None) -> None:
        self._books = Books()
        self._node = partial(Node, self._books, wallets)
        self._authorizer = LocalAuthorizerSigner(Account.create())
        self._policy = None if policy is None else dict(policy)
        stated = (policy or {}).items()
        self._limits = _NO_LIMITS | {key: int(str(n)) for key, n in stated if key in _NO_LIMITS}
        self._deposit_times: defaultdict[str, list[float]] = defaultdict(list)  # by receiver

    def extra(self) -> dict[str, Any]:
        """For /supported."""
        policy = {} if self._policy is None else {"batchPolicy": self._policy}
        return {"receiverAuthorizer": self._authorizer.address, **policy}

    def channel(self, key: str) -> Channel:
        return self._books.channels.get(key.lower(), Channel())

    def verify(self, payload: PaymentPayload, requirements: PaymentRequirements) -> VerifyResponse:
        verdict: VerifyResponse = self._answer("verify", payload, requirements)
        return verdict

    def settle(self, payload: PaymentPayload, requirements: PaymentRequirements) -> SettleResponse:
        verdict: SettleResponse = self._answer("settle", payload, requirements)
        if payload.payload.get("type") == "deposit":
            self._deposit_times[requirements.pay_to.lower()].append(time.monotonic())
        return verdict

    def start_withdrawal(self, address: str) -> None:
        def can_start(channel: Channel) -> bool:
            return channel.unclaimed > 0 and not channel.withdrawing

        if not self._on_channels_of(address, can_start, Transaction.start_withdrawal):
            raise ValueError(f"{address} has nothing in a channel that it is not withdrawing")

    def finish_withdrawal(self, address: str) -> None:
        def can_finish(channel: Channel) -> bool:
            return channel.withdrawing > 0

        if not self._on_channels_of(address, can_finish, Transaction.finish_withdrawal):
            raise ValueError(f"{address} has no withdrawal under way; call start_withdrawal first")

    def _on_channels_of(
        self, address: str, fits: Callable[[Channel], bool], work: Callable[..., None]
    ) -> bool:
        """Whether there were any."""
        chosen = {
            key: channel.payer.network
            for key, channel in self._books.channels.items()
            if channel.payer.address == address.lower() and fits(channel)
        }
        for key, network in chosen.items():
            self._node(network).transact(partial(work, key=key))
        return bool(chosen)

    def _answer(
        self, action: str, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> Any:
        node: Any = self._node(requirements.network)
        facilitator = BatchSettlementEvmFacilitator(node, self._authorizer)
        try:
            if self._policy is not None:
                self._check_policy(payload.payload, requirements)
            return getattr(facilitator, action)(payload, requirements)
        except Refusal:
            raise
        except Exception:
            # The SDK lets through whatever its libraries raise for a malformed payload.
            raise Refusal("invalid_payload") from None

    def _check_policy(self, payload: dict[str, Any], requirements: PaymentRequirements) -> None:
        """The reasons are PayAI's."""
        if payload.get("type") == "deposit":
            self._check_deposit(payload, requirements)
        elif payload.get("type") == "claim":
            self._check_claim(payload["claims"], requirements.network)

    def _check_deposit(self, payload: dict[str, Any], requirements: PaymentRequirements) -> None:
        limits, config = self._limits, payload["channelConfig"]
        amount, delay = int(payload["deposit"]["amount"]), config["withdrawDelay"]
        is_top_up = _id_of(config, requirements.network) in self._books.channels
        asset = str((self._policy or {}).get("asset", requirements.asset))
        times = self._deposit_times[requirements.pay_to.lower()]
        times[:] = [moment for moment in times if moment > time.monotonic() - 60]
        require(
            (asset.lower() == requirements.asset.lower(), "batch_deposit_asset_not_supported"),
            (is_top_up or amount >= limits["minInitialDeposit"], "batch_deposit_below_minimum"),
            (is_top_up or amount <= limits["maxInitialDeposit"], "batch_deposit_above_maximum"),
            (delay >= limits["minWithdrawDelay"], "batch_withdraw_delay_out_of_range"),
            (delay <= limits["maxWithdrawDelay"], "batch_withdraw_delay_out_of_range"),
            (len(times) < limits["depositAttemptsPerMinute"], "batch_deposit_rate_limited"),
        )

    def _check_claim(self, rows: list[dict[str, Any]], network: str) -> None:
        totals = {
            _id_of(row["voucher"]["channel"], network): int(row["totalClaimed"]) for row in rows
        }
        increases = all(total > self.channel(key).claimed for key, total in totals.items())
        require(
            (len(rows) <= self._limits["maxClaimsPerBatch"], "batch_claim_too_many"),
            (len(rows) == len(totals), "batch_claim_duplicate_channel"),
            (increases, "batch_claim_not_increasing"),
        )


def _id_of(config: dict[str, Any], network: str) -> str:
    return compute_channel_id(ChannelConfig.from_dict(config), network)
