"""Marks on the holders whose place in the list is to be worked out again.

A holder is `buyer:` and an id, or `wallet:` and an address. A mark is written with the change that it
is for, and each holder has their own, so that charges on different tabs never meet.
"""

import math

from ..store.base import Transaction
from ..store.drafts import Values

MARKS = "buyer_marks"
_DIGITS = 16


def mark_id(holder: str, due_at: float = 0) -> str:
    """They sort by when they are due."""
    return f"{math.ceil(due_at * 1000):0{_DIGITS}}{holder}"


def is_due(mark: str, now: float) -> bool:
    return int(mark[:_DIGITS]) <= now * 1000


def mark_changed(txn: Values, holder: str) -> None:
    """A draft has no documents. Its holders are marked by `commit_due`, or as its holds end."""
    if isinstance(txn, Transaction):
        txn.save(MARKS, mark_id(holder), holder)
