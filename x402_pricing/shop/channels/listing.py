"""Channels as an operator sees them, in dollars."""

from decimal import Decimal
from itertools import islice

from ...ledger.channels.learning import TRANSFERS
from ...ledger.channels.records import Channel, every_channel
from ...ledger.stored import Row
from ...store.base import Store
from ...values.addresses import checksummed
from ...values.durations import iso_time
from ...values.money import add_money, plain

_SUMMED = ("unspent", "earned", "unclaimed", "collected", "uncollected")


def list_channels(store: Store) -> list[Row]:
    """Those that need a person come first, and then the most recently used."""
    used = [(key, each) for key, each in every_channel(store) if each.total or each.chain.balance]
    used.sort(key=lambda pair: (pair[1].needs_a_person, pair[1].last_payment), reverse=True)
    return [_row(channel_id, channel) for channel_id, channel in used]


def total_of_channels(rows: list[Row]) -> dict[str, str]:
    return {name: plain(add_money(Decimal(row[name]) for row in rows)) for name in _SUMMED}


def latest_transfers(store: Store, most: int) -> list[Row]:
    """Sweeps and refunds, newest first."""
    return list(islice(store.scan(TRANSFERS, newest_first=True), most))


def _attention(channel: Channel) -> str | None:
    if not channel.needs_a_person:
        return None
    if channel.trouble:
        return f"cannot be claimed: {channel.trouble.reason}"
    return "overdue; run channels collect"


def _state(channel: Channel) -> str:
    if channel.trouble:
        return "written off" if channel.trouble.is_acknowledged else "unclaimable"
    if channel.is_overdue:
        return "overdue"
    return "withdrawing" if channel.chain.withdrawing_since else "open"


def _row(channel_id: str, channel: Channel) -> Row:
    config, chain = channel.config, channel.chain

    def dollars(units: int) -> str:
        return plain(channel.dollars(max(units, 0)))

    return {
        "id": channel_id,
        "payer": checksummed(config.payer if channel.is_proven else config.signer),
        "network": channel.network,
        "asset": checksummed(config.token),
        "pay_to": checksummed(config.receiver),
        "unspent": dollars(chain.balance - channel.total),
        "earned": dollars(channel.total),
        "unclaimed": dollars(channel.unclaimed),
        "collected": dollars(channel.collected),
        "uncollected": dollars(channel.uncollected),
        "unclaimed_since": iso_time(channel.unclaimed_since) if channel.unclaimed else None,
        "withdrawing_since": iso_time(chain.withdrawing_since) if chain.withdrawing_since else None,
        "last_payment": channel.last_payment or None,
        "state": _state(channel),
        "attention": _attention(channel),
    }
