"""The tags by which a payment is found in a ledger of any size.

A tag is a short hash, and is never removed, so whoever reads by one checks each row that it gives.
"""

from functools import lru_cache
from hashlib import blake2b

from ..store.base import Transaction
from .entries import Entry, State

# Most payments are settled, and the unfinished ones are listed as open.
TAGGED_STATES: tuple[State, ...] = ("covered", "tab", "released", "refused")


@lru_cache(maxsize=256)
def tag_for(field: str, value: str) -> str:
    text = f"{field} {value.lower()}"
    return blake2b(text.encode("utf-8", "replace"), digest_size=8).hexdigest()


def tag_parties(txn: Transaction, entry: Entry) -> None:
    """What is known from the start."""
    txn.tag(tag_for("route", entry.route), entry.id)
    if entry.payer:
        txn.tag(tag_for("payer", entry.payer), entry.id)
    if entry.buyer:
        txn.tag(tag_for("buyer", entry.buyer), entry.id)


def tag_outcome(txn: Transaction, entry: Entry) -> None:
    tag_transaction(txn, entry.id, entry.transaction)
    if entry.state in TAGGED_STATES:
        txn.tag(tag_for("state", entry.state), entry.id)


def tag_transaction(txn: Transaction, payment_id: str, transaction: str | None) -> None:
    if transaction:
        txn.tag(tag_for("transaction", transaction), payment_id)
