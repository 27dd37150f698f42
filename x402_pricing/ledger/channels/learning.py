"""Putting on record what the chain shows of a channel, and what we have moved there. These run inside a transaction."""

import time
from decimal import Decimal

from ...protocol.channels.vouchers import ChainState, Voucher
from ...store.base import Transaction
from ...values.durations import iso_time
from ...values.money import plain
from ..entries import new_id
from .records import OWING, Channel, load_channel, save_channel

TRANSFERS = "channel_transfers"


def note_look(
    txn: Transaction,
    voucher: Voucher,
    decimals: int,
    state: ChainState,
    began: float,
    proves_payer: bool = False,
) -> Channel:
    """`began` is when the chain was asked. It makes the record of a channel that is new to us."""
    channel = load_channel(txn, voucher.channel)
    channel = channel or Channel(voucher.network, decimals, voucher.config)
    is_outdated = began < channel.seen_at or state.refund_nonce < channel.chain.refund_nonce
    if not is_outdated:
        channel = _as_seen(channel, state, began)
    channel = with_claim(channel, state.claimed)
    channel = channel._replace(is_proven=channel.is_proven or proves_payer)
    save_channel(txn, voucher.channel, channel)
    return channel


def _as_seen(channel: Channel, state: ChainState, began: float) -> Channel:
    refunding = channel.refunding
    if refunding and state.refund_nonce <= refunding.nonce and time.time() < refunding.until:
        state = state._replace(balance=max(state.balance - refunding.amount, 0))
    else:
        refunding = None
    return channel._replace(
        chain=state._replace(claimed=channel.chain.claimed),
        refunding=refunding,
        seen_at=began,
        total_when_seen=channel.total,
    )


def note_doubt(txn: Transaction, channel_id: str) -> Channel | None:
    """Nothing more is sold until the chain has been seen again."""
    channel = load_channel(txn, channel_id)
    if channel and channel.seen_at:
        save_channel(txn, channel_id, channel._replace(seen_at=0))
    return channel


def with_claim(channel: Channel, claimed: int) -> Channel:
    """Given that so much has been claimed in all."""
    if claimed <= channel.chain.claimed:
        return channel
    # Beyond our total, it was sold by a store that is lost, and is no charge of ours to collect.
    foreign = max(claimed - channel.total, 0)
    return channel._replace(
        chain=channel.chain._replace(claimed=claimed),
        total=channel.total + foreign,
        total_when_seen=channel.total_when_seen + foreign,
        collected=channel.collected + foreign,
        claimed_at=time.time(),
        trouble=channel.trouble if claimed < channel.total else None,
    )


def note_claim(txn: Transaction, channel_id: str, claimed: int, as_of: float) -> None:
    """Of all that had been charged at that time, or all of it that the channel held."""
    if channel := load_channel(txn, channel_id):
        channel = with_claim(channel, claimed)._replace(unclaimed_since=as_of, trouble=None)
        save_channel(txn, channel_id, channel)


def note_sweep(txn: Transaction, channel_id: str, claimed: int) -> Decimal:
    """Of all that had been claimed before it. Gives the dollars that were not on record as collected."""
    channel = load_channel(txn, channel_id)
    if channel is None or claimed <= channel.collected:
        return Decimal(0)
    save_channel(txn, channel_id, channel._replace(collected=claimed))
    if claimed >= channel.total:
        txn.save(OWING, channel_id, None)
    return channel.dollars(claimed - channel.collected)


def note_transfer(
    txn: Transaction, kind: str, network: str, to: str, amount: Decimal, transaction: str
) -> None:
    """Money that has left the escrow at our request. It is no entry, since it buys nothing."""
    now = time.time()
    transfer = {
        "time": iso_time(now),
        "kind": kind,
        "network": network,
        "to": to,
        "amount": plain(amount),
        "transaction": transaction or None,
    }
    txn.save(TRANSFERS, new_id(now), transfer)
