"""Copying all that one store holds into another, and checking the copy. The source is only read."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import zip_longest
from typing import Any

from ...errors import ConfigError, excerpt
from ...ledger.old_formats import TAGGED, Progress, tag_everything
from ...ledger.sums.blocks import AXES
from ...ledger.sums.reading import rebuild_sums
from ...store import check_store_url, is_in_memory, open_store
from ...store.base import (
    FORMAT,
    Counts,
    Store,
    Tally,
    Transaction,
    Value,
    in_pages,
    pending_migrations,
)
from ..connection import COPYING
from ..dry_run import store_exists

# What an app leaves in a store merely by starting.
_OF_NO_WORTH = ("secret", "check", "upgrade:", "reconciler:", "routes:", COPYING)
_TIDY_EVERY = 50  # pages, so that SQLite's log stays short
_ABOUT_TO_EXPIRE = 60.0  # seconds; such a value may be on one side only


def copy_store(source_url: str, target_url: str, progress: Progress) -> dict[str, int]:
    """How many of each kind of record the target now has. Raises `ConfigError`."""
    source_url, target_url = check_store_url(source_url), check_store_url(target_url)
    if is_in_memory(source_url) or is_in_memory(target_url):
        raise ConfigError("a memory store ends with its process; copy between stores that last")
    if not store_exists(source_url):
        raise _no_source()
    with closing(open_store(source_url)) as source:
        _check_source(source)
        with closing(open_store(target_url)) as target:
            if _holds_records(target):
                _refuse_unless_equal(source, target, progress)
            else:
                _fill(source, target, progress)
            counts = {name: target.count(name) for name in _collections(target)}
            return counts | {"other values": sum(1 for _ in _values(target))}


def _no_source() -> ConfigError:
    return ConfigError("there is no store at FROM; check its path, prefix or schema")


def _check_source(source: Store) -> None:
    if not source.stored_format():
        raise _no_source()
    pending_migrations(source.stored_format(), range(FORMAT))  # which refuses a newer one
    if _is_being_filled(source):
        raise ConfigError("FROM is an unfinished copy; copy from the original")


def _is_being_filled(store: Store) -> bool:
    return bool(store.transact(lambda txn: txn.get(COPYING), write=False))


def _holds_records(store: Store) -> bool:
    if not store.stored_format() or _is_being_filled(store):
        return False
    keys = (value.key for value in store.values())
    return bool(_collections(store)) or any(not key.startswith(_OF_NO_WORTH) for key in keys)


def _refuse_unless_equal(source: Store, target: Store, progress: Progress) -> None:
    if next(_differences(source, target, progress), None):
        raise ConfigError(
            "TO already holds other records, and nothing was changed; give an empty store"
        )


def _fill(source: Store, target: Store, progress: Progress) -> None:
    target.prepare()
    target.transact(lambda txn: txn.set(COPYING, True))
    if _is_being_filled(source):
        target.transact(lambda txn: txn.set(COPYING, None))
        raise ConfigError("FROM and TO are the same store; give another as TO")
    _clear(target)
    for collection in _collections(source):
        for number, page in enumerate(in_pages(source.items(collection)), 1):
            target.transact(partial(_save, collection=collection, documents=page))
            if number % _TIDY_EVERY == 0:
                target.tidy(sweep=False)
            progress(f"copying {collection}", len(page))
    for values in in_pages(_values(source)):
        target.transact(partial(_set, values=values))
    for name, fields, expires in source.counts():
        keep_for = expires and max(expires - time.time(), 0.001)
        target.tally([Tally(name, fields, keep_for=keep_for)])
    if difference := next(_differences(source, target, progress), None):
        raise ConfigError(
            f"the stores differ in {difference}; stop every app that uses either, and run this again"
        )
    tag_everything(target, progress)
    rebuild_sums(target, progress)
    target.transact(lambda txn: txn.set(COPYING, None))


def _clear(target: Store) -> None:
    """Of what an unfinished copy, or an app's start, has left."""
    for collection in target.collections():
        for page in in_pages((document_id, None) for document_id, _ in target.items(collection)):
            target.transact(partial(_save, collection=collection, documents=page))
    for values in in_pages(Value(value.key, None, None) for value in _values(target)):
        target.transact(partial(_set, values=values))
    target.tally([Tally(counts.name, drop=list(counts.fields)) for counts in target.counts()])


def _save(txn: Transaction, collection: str, documents: Sequence[tuple[str, Any]]) -> None:
    for document_id, document in documents:
        txn.save(collection, document_id, document)


def _set(txn: Transaction, values: Sequence[Value]) -> None:
    for key, content, expires in values:
        txn.set(key, content, expires)


def _collections(store: Store) -> list[str]:
    """The sums are made afresh, and any report may change them."""
    return [name for name in store.collections() if name not in AXES]


def _values(store: Store) -> Iterator[Value]:
    return (value for value in store.values() if value.key not in (COPYING, TAGGED))


def _differences(source: Store, target: Store, progress: Progress) -> Iterator[str]:
    for collection in sorted({*_collections(source), *_collections(target)}):
        for page in in_pages(zip_longest(source.items(collection), target.items(collection))):
            for original, copy in page:
                if original != copy:
                    yield f"{excerpt((original or copy)[0])} of {collection}"
            progress(f"checking {collection}", len(page))
    yield from _unequal(list(_values(source)), list(_values(target)))
    yield from _unequal(source.counts(), target.counts())


def _unequal(
    originals: Sequence[Value | Counts], copies: Sequence[Value | Counts]
) -> Iterator[str]:
    soon = time.time() + _ABOUT_TO_EXPIRE
    sides = [{name: (content, end) for name, content, end in side} for side in (originals, copies)]
    for name in sides[0].keys() | sides[1].keys():
        found = [side[name] for side in sides if name in side]
        if all(end is not None and end < soon for _, end in found):
            continue
        if len(found) == 1 or found[0][0] != found[1][0]:
            yield excerpt(name)
