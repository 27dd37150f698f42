"""Bringing the index up to date. Each job is a generator that pauses after a transaction."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, takewhile
from typing import TypeVar

from ...store.base import Store, Transaction
from ..accounts import TABS
from ..marks import MARKS, is_due
from ..pass_index import HOLDERS
from ..records import KEYS
from .rows import ROWS, update_rows

_AT_ONCE = 100  # few, since a charge to any of them has the transaction run again
T = TypeVar("T")


def update_marked(store: Store, now: float) -> Iterator[None]:
    def update(txn: Transaction, marks: Sequence[tuple[str, str]]) -> None:
        for mark, _ in marks:
            txn.save(MARKS, mark, None)
        update_rows(txn, (holder for _, holder in marks), now)

    due = takewhile(lambda item: is_due(item[0], now), store.items(MARKS))
    for batch in _batches(due):
        store.transact(partial(update, marks=batch))
        yield


def update_holders(store: Store, holders: Iterable[str], now: float) -> Iterator[None]:
    for batch in _batches(_once_each(holders)):
        store.transact(partial(update_rows, holders=batch, now=now))
        yield


def every_holder(store: Store) -> Iterator[str]:
    return chain(
        (f"buyer:{key_id}" for key_id, _ in store.items(KEYS)),
        (f"buyer:{value.key.removeprefix(TABS)}" for value in store.values(TABS)),
        (value.key.removeprefix(HOLDERS) for value in store.values(HOLDERS)),
        (holder for holder, row in store.items(ROWS) if row["rank"]),
    )


def _once_each(holders: Iterable[str]) -> Iterator[str]:
    seen = set()
    for holder in holders:
        if holder not in seen:
            seen.add(holder)
            yield holder


def _batches(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, _AT_ONCE)):
        yield batch
