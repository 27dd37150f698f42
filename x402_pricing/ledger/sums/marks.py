"""The record of changes to entries that had ended, which are rare."""

from ...store.base import Transaction
from ..entries import UNFINISHED, Entry, State
from ..stored import load_entry

LATE_CHANGES = "late_changes"  # by a payment's id, how many it has had


def mark_if_late(txn: Transaction, stored_state: State | None, entry: Entry) -> None:
    """Before `entry` is saved."""
    if stored_state is None or stored_state in UNFINISHED:
        return
    stored = load_entry(txn, entry.id)
    if stored and (stored.state, stored.charged) != (entry.state, entry.charged):
        txn.save(LATE_CHANGES, entry.id, (txn.load(LATE_CHANGES, entry.id) or 0) + 1)
