"""A channel's record. Amounts are its asset's units, and times are the real clock's.

Theory of operation
-------------------

Three totals only ever rise, and `collected` <= `chain.claimed` <= `total`. A charge raises `total`,
in the transaction that settles its entry. A claim makes the escrow set that money aside, where the
buyer can no longer withdraw it. A sweep pays it to the seller's wallet.

A withdrawal takes the channel's delay, and nobody tells the seller of it. So nothing is sold
unless a look at the chain, within the last quarter of that delay, showed none; and what is sold is
claimed within another quarter. That leaves half of the delay for trying again.
"""

import time
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from ...protocol.channels.vouchers import ChainState, Config, Voucher
from ...store.base import Store, Transaction, in_pages
from ...values.money import from_units, trimmed
from ...values.structs import Struct

OWING = "owing_channels"  # the ids of those with something to collect
_PREFIX = "channel:"
_EMPTY_LASTS = 86_400  # seconds; a deposit that is only verified costs its signer nothing


class Turn(NamedTuple):
    """The one request that a channel is serving, with its voucher."""

    payment_id: str
    since: float
    ceiling: int
    signature: str


class Refunding(NamedTuple):
    """A refund that has been sent, and may not have landed."""

    nonce: int
    amount: int
    until: float


class Trouble(NamedTuple):
    """Why it cannot be claimed."""

    reason: str
    since: float
    tried_at: float
    is_acknowledged: bool = False  # an operator has cleared its flag


class Channel(Struct):
    """It is stored as a list, to stay under 1,000 bytes. So add a field only at the end, with a default."""

    network: str
    decimals: int
    config: Config
    chain: ChainState = ChainState()  # as last seen, less a refund that is on its way
    turn: Turn | None = None
    refunding: Refunding | None = None
    trouble: Trouble | None = None
    total: int = 0
    collected: int = 0
    ceiling: int = 0  # of the last voucher that was charged
    signature: str = ""
    last_payment: str = ""
    seen_at: float = 0  # when `chain` was; 0 if it is in doubt
    total_when_seen: int = 0
    unclaimed_since: float = 0
    claimed_at: float = 0
    is_proven: bool = False  # its payer has signed a deposit; anyone can fund one in another's name
    highest_part_used: int = 0  # the highest ceiling of a voucher that was charged less
    corrected: Sequence[float] = ()  # when a buyer was last told its total, and what theirs was
    refunds: int = 0  # since its last purchase

    @property
    def unclaimed(self) -> int:
        return max(self.total - self.chain.claimed, 0)

    @property
    def uncollected(self) -> int:
        return self.total - self.collected

    @property
    def quarter(self) -> float:
        """Of its withdrawal delay."""
        return self.config.withdraw_delay / 4

    @property
    def is_overdue(self) -> bool:
        """It should have been claimed long ago, so collecting is not working."""
        return self.unclaimed > 0 and time.time() > self.unclaimed_since + 2 * self.quarter

    @property
    def needs_a_person(self) -> bool:
        return not self.trouble.is_acknowledged if self.trouble else self.is_overdue

    def dollars(self, units: int) -> Decimal:
        return trimmed(from_units(units, self.decimals))

    def voucher(self, channel_id: str) -> Voucher:
        return Voucher(channel_id, self.network, self.config, self.ceiling, self.signature)


def load_channel(txn: Transaction, channel_id: str) -> Channel | None:
    stored = txn.get(_PREFIX + channel_id)
    return None if stored is None else _from_json(stored)


def _from_json(stored: list[Any]) -> Channel:
    network, decimals, config, chain, turn, refunding, trouble, *rest = stored[:_LENGTH]
    return Channel(
        network,
        decimals,
        Config(*config),
        ChainState(*chain),
        Turn(*turn) if turn else None,
        Refunding(*refunding) if refunding else None,
        Trouble(*trouble) if trouble else None,
        *rest,
    )


_LENGTH = len(Channel.__match_args__)


def save_channel(txn: Transaction, channel_id: str, channel: Channel) -> None:
    is_empty = not (channel.total or channel.chain.balance or channel.chain.refund_nonce)
    stored = [() if each is None else each for each in channel]  # a null is slow to encode
    txn.set(_PREFIX + channel_id, stored, time.time() + _EMPTY_LASTS if is_empty else None)


def every_channel(store: Store) -> Iterator[tuple[str, Channel]]:
    for key, stored, _ in store.values(_PREFIX):
        yield key.removeprefix(_PREFIX), _from_json(stored)


def owing_channels(store: Store) -> dict[str, Channel]:
    channels: dict[str, Channel] = {}
    for ids in in_pages(channel_id for channel_id, _ in store.items(OWING)):
        channels |= store.transact(partial(load_channels, ids=ids), write=False)
    return channels


def load_channels(txn: Transaction, ids: Sequence[str]) -> dict[str, Channel]:
    found = {channel_id: load_channel(txn, channel_id) for channel_id in ids}
    return {channel_id: channel for channel_id, channel in found.items() if channel}


def uncollected(channel: Channel, total_after: int, charged: Decimal) -> Decimal:
    """Of one charge, which left its channel at that total."""
    return min(channel.dollars(max(total_after - channel.collected, 0)), charged)
