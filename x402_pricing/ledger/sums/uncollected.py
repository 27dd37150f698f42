"""The entries whose money is still in a channel. There are few, since collecting keeps up."""

from collections.abc import Iterator
from decimal import Decimal

from ...store.base import Store
from ...values.later_fields import unpacked
from ...values.money import EXACT, plain
from ..channels.records import Channel, owing_channels, uncollected
from ..stored import PAYMENTS, Row
from ..tags import tag_for


def uncollected_entries(store: Store, after: str, last: str) -> list[Row]:
    """Of a run of ids, each with its `uncollected`."""
    return [
        entry
        for channel_id, channel in owing_channels(store).items()
        for entry in _latest_of(store, channel_id, channel)
        if after < entry["id"] <= last
    ]


def _latest_of(store: Store, channel_id: str, channel: Channel) -> Iterator[Row]:
    left = channel.dollars(channel.uncollected)
    for _, stored in store.items(PAYMENTS, newest_first=True, tag=tag_for("channel", channel_id)):
        entry = unpacked(stored)
        is_counted = entry.get("channel") == channel_id and entry["channel_total"] <= channel.total
        if not is_counted:  # it is newer than that record
            continue
        if owed := uncollected(channel, entry["channel_total"], Decimal(entry["charged"])):
            yield entry | {"uncollected": plain(owed)}
            left = EXACT.subtract(left, owed)
        if left <= 0:
            return
