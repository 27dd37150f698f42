"""Tagging the entries of store format 1. Workers share the work a page at a time, and go on selling meanwhile."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from ..store.base import OLD_WORKERS_STOP, PAGE, Store, Transaction
from ..values.json_codec import decode
from .entries import id_at
from .refunds import REFUNDS
from .stored import PAYMENTS, entry_from_json
from .tags import tag_outcome, tag_parties, tag_transaction

TAGGED = "upgrade:ledger"  # a `_Position`, and True once every entry has its tags
_LONGEST_REQUEST = 3600


class _Position(NamedTuple):
    began: float
    after: str | None = None
    resumes: float = 0  # at the end, the newest are done once more, for what old workers wrote
    is_last_round: bool = False


def note_whether_tagged(store: Store) -> None:
    """Before this worker writes to the ledger."""
    if store.transact(lambda txn: txn.get(TAGGED), write=False) is None:
        start = _Position(time.time()) if store.page(PAYMENTS, None, False, 1) else True
        store.transact(lambda txn: txn.set(TAGGED, txn.get(TAGGED) or start))


def tag_next_page(store: Store) -> int | None:
    """How many it tagged: 0 if none are waiting now, and None if none ever will be."""
    stored = store.transact(lambda txn: txn.get(TAGGED), write=False)
    if stored is True:
        return None
    if stored is None or time.time() < (position := _Position(*stored)).resumes:
        return 0
    rows = [decode(text) for _, text in store.page(PAYMENTS, position.after, False, PAGE)]
    following: _Position | bool = True
    if rows:
        following = position._replace(after=rows[-1]["id"])
    elif not position.is_last_round:
        again_from = id_at(position.began - _LONGEST_REQUEST)
        following = _Position(position.began, again_from, position.began + OLD_WORKERS_STOP, True)
    store.transact(partial(_tag_page, rows=rows, stored=stored, following=following))
    return len(rows)


def tag_entry(txn: Transaction, stored: dict[str, Any]) -> None:
    entry = entry_from_json(stored)
    tag_parties(txn, entry)
    tag_outcome(txn, entry)


def tag_refunds(txn: Transaction, payment_id: str, stored: Sequence[dict[str, Any]]) -> None:
    for refund in stored:
        tag_transaction(txn, payment_id, refund["transaction"])


def _tag_page(
    txn: Transaction, rows: Sequence[dict[str, Any]], stored: object, following: object
) -> None:
    if txn.get(TAGGED) != stored:  # another worker has done this page
        return
    txn.set(TAGGED, following)
    for row in rows:
        tag_entry(txn, row)
        tag_refunds(txn, row["id"], txn.load(REFUNDS, row["id"]) or ())
