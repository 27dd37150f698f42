"""The rules of the escrow that holds the money of channels, for the sandbox. Amounts are in units.

It shares no code with the seller's own check of a voucher, so that it can catch a fault there.
"""

import time
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eth_abi.abi import decode
from eth_account import Account
from eth_account.messages import encode_typed_data
from eth_keys.constants import SECPK1_N
from x402.mechanisms.evm import batch_settlement as batch

_Row = tuple[tuple[Sequence[Any], int], bytes, int]  # (config, ceiling), signature, total


class Revert(Exception):
    pass


class Holding(NamedTuple):
    """One token in one wallet."""

    network: str
    token: str
    address: str


class Channel(NamedTuple):
    payer: Holding = Holding("", "", "")
    balance: int = 0  # all that was deposited and not given back, so claims do not lower it
    claimed: int = 0
    withdrawing: int = 0
    withdrawing_since: int = 0
    refund_nonce: int = 0

    @property
    def unclaimed(self) -> int:
        return self.balance - self.claimed


@dataclass
class Books:
    channels: dict[str, Channel] = field(default_factory=dict)
    earnings: dict[Holding, tuple[int, int]] = field(default_factory=dict)  # claimed, and paid out
    used_deposits: set[tuple[str, int]] = field(default_factory=set)


class Transaction:
    """Calls of the escrow, which change nothing until `commit`. Each may raise `Revert`."""

    def __init__(self, books: Books, network: str) -> None:
        self._books, self._network = books, network
        self._channels = ChainMap({}, books.channels)
        self._earnings = ChainMap({}, books.earnings)
        self._used_deposits: set[tuple[str, int]] = set()
        self._transfers: list[tuple[Holding, int]] = []

    def commit(self) -> list[tuple[Holding, int]]:
        """Gives what each wallet gains or loses."""
        self._books.channels.update(self._channels.maps[0])
        self._books.earnings.update(self._earnings.maps[0])
        self._books.used_deposits |= self._used_deposits
        return self._transfers

    def channel(self, key: str) -> Channel:
        return self._channels.get(key, Channel())

    def earnings(self, receiver: str, token: str) -> tuple[int, int]:
        return self._earnings.get(self._holding(token, receiver), (0, 0))

    def deposit(self, terms: Sequence[Any], amount: int, collector: str, proof: bytes) -> None:
        """The facilitator has checked the authorization's signer and times, and the wallet's funds."""
        config, key = self._identify(terms)
        if collector.lower() == batch.ERC3009_DEPOSIT_COLLECTOR_ADDRESS.lower():
            _, _, nonce, signature = decode(["uint256", "uint256", "uint256", "bytes"], proof)
            _require_canonical(signature)
        else:
            nonce = int.from_bytes(proof[:32])  # Permit2's
        _require(amount > 0, "amount is zero")
        _require((key, nonce) not in self._books.used_deposits, "authorization is used")
        self._used_deposits.add((key, nonce))
        payer = self._holding(config.token, config.payer)
        self._change(key, payer=payer, balance=self.channel(key).balance + amount)
        self._transfers.append((payer, -amount))

    def claim(self, rows: Sequence[_Row], signature: bytes) -> None:
        _require(len(rows) > 0, "the batch is empty")
        entries, authorizers = [], set()
        for (terms, ceiling), voucher_signature, total in rows:
            config, key = self._identify(terms)
            entries.append({"channelId": key, "maxClaimableAmount": ceiling, "totalClaimed": total})
            authorizers.add(config.receiver_authorizer)
            # A row that is not ahead of the books changes nothing, and is no error.
            if total > self.channel(key).claimed:
                signer = (
                    config.payer_authorizer if int(config.payer_authorizer, 16) else config.payer
                )
                _require(total <= ceiling, "claim is above the voucher")
                voucher = {"channelId": key, "maxClaimableAmount": ceiling}
                self._require_signer(signer, batch.VOUCHER_TYPES, voucher, voucher_signature)
                self._credit(config, key, total)
        _require(len(authorizers) == 1, "rows differ in their authorizer")
        self._require_signer(
            authorizers.pop(), batch.CLAIM_BATCH_TYPES, {"claims": entries}, signature
        )

    def sweep(self, receiver: str, token: str) -> None:
        claimed, paid = self.earnings(receiver, token)
        holding = self._holding(token, receiver)
        self._earnings[holding] = (claimed, claimed)
        self._transfers.append((holding, claimed - paid))

    def refund(self, terms: Sequence[Any], amount: int, nonce: int, signature: bytes) -> None:
        config, key = self._identify(terms)
        channel = self.channel(key)
        _require(nonce == channel.refund_nonce, "wrong refund nonce")
        message = {"channelId": key, "nonce": nonce, "amount": amount}
        self._require_signer(config.receiver_authorizer, batch.REFUND_TYPES, message, signature)
        _require(amount > 0, "amount is zero")
        withdrawing = max(0, channel.withdrawing - self._give_back(key, amount))
        since = channel.withdrawing_since if withdrawing else 0
        self._change(key, refund_nonce=nonce + 1, withdrawing=withdrawing, withdrawing_since=since)

    def start_withdrawal(self, key: str) -> None:
        unclaimed = self.channel(key).unclaimed
        self._change(key, withdrawing=unclaimed, withdrawing_since=int(time.time()))

    def finish_withdrawal(self, key: str) -> None:
        """As if its delay had passed."""
        self._give_back(key, self.channel(key).withdrawing)
        self._change(key, withdrawing=0, withdrawing_since=0)

    def _credit(self, config: batch.ChannelConfig, key: str, total: int) -> None:
        channel = self.channel(key)
        _require(total <= channel.balance, "claim is above the balance")
        claimed, paid = self.earnings(config.receiver, config.token)
        receiver = self._holding(config.token, config.receiver)
        self._earnings[receiver] = (claimed + total - channel.claimed, paid)
        self._change(key, claimed=total)

    def _give_back(self, key: str, wanted: int) -> int:
        channel = self.channel(key)
        amount = min(wanted, channel.unclaimed)
        self._change(key, balance=channel.balance - amount)
        self._transfers.append((channel.payer, amount))
        return amount

    def _change(self, key: str, **changes: Any) -> None:
        self._channels[key] = self.channel(key)._replace(**changes)

    def _holding(self, token: str, address: str) -> Holding:
        return Holding(self._network, token.lower(), address.lower())

    def _identify(self, terms: Sequence[Any]) -> tuple[batch.ChannelConfig, str]:
        config = batch.ChannelConfig(*terms)
        return config, batch.compute_channel_id(config, self._network)

    def _require_signer(self, address: str, types: Any, message: Any, signature: bytes) -> None:
        _require_canonical(signature)
        domain = batch.get_batch_settlement_eip712_domain(int(self._network.partition(":")[2]))
        signed = encode_typed_data(domain, types, message)
        signer = Account.recover_message(signed, signature=signature)
        _require(signer.lower() == address.lower(), "invalid signature")


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise Revert(f"execution reverted: {problem}")


def _require_canonical(signature: bytes) -> None:
    _require(len(signature) == 65, "signature is not 65 bytes")
    has_low_s = int.from_bytes(signature[32:64]) <= SECPK1_N // 2
    _require(has_low_s and signature[64] in (27, 28), "signature is not canonical")
