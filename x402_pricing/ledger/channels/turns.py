"""A channel as a hold: a request takes its turn as its sale opens, and its entry's end charges or frees it."""

import time

from ...protocol.channels.vouchers import Voucher
from ...store.base import Transaction
from ...values.money import to_units
from ..entries import Entry
from .records import OWING, Channel, Turn, load_channel, save_channel


def take_turn(txn: Transaction, channel: Channel, voucher: Voucher, payment_id: str) -> None:
    turn = Turn(payment_id, int(time.time()), voucher.ceiling, voucher.signature)
    save_channel(txn, voucher.channel, channel._replace(turn=turn, corrected=()))


def end_turn(txn: Transaction, entry: Entry, is_charged: bool) -> bool:
    """Gives False if it was to be charged, and the channel can no longer pay."""
    assert entry.channel
    channel = load_channel(txn, entry.channel)
    turn = channel.turn if channel else None
    if channel is None or turn is None or turn.payment_id != entry.id:
        return not is_charged
    if not is_charged:
        save_channel(txn, entry.channel, channel._replace(turn=None))
        return True
    total = channel.total + to_units(entry.charged, channel.decimals)
    if total != entry.channel_total or total > channel.chain.balance:
        return False
    if channel.total == channel.collected:
        txn.save(OWING, entry.channel, True)
    highest = channel.highest_part_used
    if turn.ceiling > total:
        # What is left of it would pay for a request of just that price, so it is marked for good.
        txn.set(_part_used_key(entry.channel, turn.ceiling), True)
        highest = max(highest, turn.ceiling)
    charged = channel._replace(
        turn=None,
        total=total,
        ceiling=turn.ceiling,
        signature=turn.signature,
        last_payment=entry.id,
        unclaimed_since=channel.unclaimed_since if channel.unclaimed else turn.since,
        highest_part_used=highest,
        refunds=0,
    )
    save_channel(txn, entry.channel, charged)
    return True


def is_part_used(txn: Transaction, channel: Channel, voucher: Voucher) -> bool:
    """Whether it has bought something already, for less than its ceiling."""
    if voucher.ceiling > channel.highest_part_used:
        return False
    return bool(txn.get(_part_used_key(voucher.channel, voucher.ceiling)))


def _part_used_key(channel_id: str, ceiling: int) -> str:
    return f"voucher:{channel_id[2:34]}:{ceiling}"
