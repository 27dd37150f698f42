"""The tags by which a payment is found in a ledger of any size.

A tag is a short hash, and is never removed, so whoever reads by one checks each row that it gives.
"""

from collections.abc import Iterable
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


def party_tags(entry: Entry) -> list[str]:
    """What is known from the start."""
    fields = (("route", entry.route), ("payer", entry.payer), ("buyer", entry.buyer))
    return [tag_for(field, value) for field, value in fields if value]


def outcome_tags(entry: Entry) -> list[str]:
    by_state = [tag_for("state", entry.state)] if entry.state in TAGGED_STATES else []
    if entry.channel and entry.charged:
        by_state.append(tag_for("channel", entry.channel))
    return by_state + transaction_tags([entry.transaction]) if entry.transaction else by_state


def transaction_tags(transactions: Iterable[str | None]) -> list[str]:
    return [tag_for("transaction", each) for each in transactions if each]


def add_tags(txn: Transaction, payment_id: str, tags: Iterable[str]) -> None:
    for tag in tags:
        txn.tag(tag, payment_id)
