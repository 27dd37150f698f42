"""Tagging entries that have no tags: those of store format 1, and those of a copy. Workers go on selling meanwhile."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple, TypeAlias

from ..store.base import OLD_WORKERS_STOP, PAGE, Store, Transaction
from .entries import id_at
from .refunds import REFUNDS
from .stored import PAYMENTS, entry_from_json
from .tags import outcome_tags, party_tags, transaction_tags

# Told what is being done, and to how many more rows.
Progress: TypeAlias = Callable[[str, int], None]

TAGGED = "upgrade:ledger"  # a `_Position`, and True once every entry has its tags
_LONGEST_REQUEST = 3600
# Tags are written in order, so the more rows are sorted together, the less often each page of the index is written.
_ROWS_IN_A_HURRY = 100_000
_TAGS_AT_ONCE = 5000


class _Position(NamedTuple):
    """A later one compares as greater."""

    is_last_round: bool  # the newest are done twice, for what old workers wrote
    after: str
    began: float


def no_progress(what: str, rows: int) -> None:
    pass


def note_whether_tagged(store: Store) -> None:
    """Before this worker writes to the ledger."""
    if store.transact(lambda txn: txn.get(TAGGED), write=False) is None:
        start = _Position(False, "", time.time()) if store.page(PAYMENTS, None, False, 1) else True
        store.transact(lambda txn: txn.set(TAGGED, txn.get(TAGGED) or start))


def tag_everything(store: Store, progress: Progress) -> None:
    """In a store that nothing else writes to."""
    store.transact(lambda txn: txn.set(TAGGED, _Position(True, "", 0)))
    catch_up(store, progress)


def catch_up(store: Store, progress: Progress) -> None:
    while tagged := tag_more(store, _ROWS_IN_A_HURRY):
        progress("indexing payments", tagged)


def tag_more(store: Store, most: int = PAGE) -> int | None:
    """How many entries it tagged: 0 if none are waiting now, and None if none ever will be."""
    stored = store.transact(lambda txn: txn.get(TAGGED), write=False)
    if stored is True:
        return None
    position = stored and _Position(*stored)
    if not position or (position.is_last_round and time.time() < position.began + OLD_WORKERS_STOP):
        return 0
    tagged = list(islice(_tags_after(store, position.after), most))
    following: _Position | bool = True
    if tagged:
        following = position._replace(after=tagged[-1][0])
        refunds = takewhile(
            lambda item: item[0] <= tagged[-1][0], _refund_tags_after(store, position.after)
        )
        _write(
            store,
            sorted((tag, payment_id) for payment_id, tags in (*tagged, *refunds) for tag in tags),
        )
    elif not position.is_last_round:
        following = _Position(True, id_at(position.began - _LONGEST_REQUEST), position.began)
    store.transact(partial(_move_on, following=following))
    return len(tagged)


def _tags_after(store: Store, after: str) -> Iterator[tuple[str, list[str]]]:
    for entry in map(entry_from_json, store.scan(PAYMENTS, after)):
        yield entry.id, party_tags(entry) + outcome_tags(entry)


def _refund_tags_after(store: Store, after: str) -> Iterator[tuple[str, list[str]]]:
    for payment_id, refunds in store.items(REFUNDS, after):
        yield payment_id, transaction_tags(refund["transaction"] for refund in refunds)


def _write(store: Store, pairs: Sequence[tuple[str, str]]) -> None:
    def write(txn: Transaction, start: int) -> None:
        for tag, payment_id in pairs[start : start + _TAGS_AT_ONCE]:
            txn.tag(tag, payment_id)

    for start in range(0, len(pairs), _TAGS_AT_ONCE):
        store.transact(partial(write, start=start))
    store.tidy(sweep=False)  # a command has no upkeep to keep SQLite's log short


def _move_on(txn: Transaction, following: _Position | bool) -> None:
    """Another worker may have got further meanwhile."""
    current = txn.get(TAGGED)
    if current is not True and (isinstance(following, bool) or following > tuple(current)):
        txn.set(TAGGED, following)
