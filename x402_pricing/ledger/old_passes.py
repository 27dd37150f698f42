"""What the ledger knows of passes that earlier releases sold.

Those of store format 1 say neither what they were sold for nor to which known buyer, and those of
format 2 do not say on which network they were paid.
"""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ..billing.pass_index import index_pass, note_routes
from ..billing.passes import PASSES, Pass, share_with_buyer
from ..prices.places import Place, choices_in
from ..prices.scopes import Scope
from ..store.base import OLD_WORKERS_STOP, Store, Transaction, in_pages
from ..values.tills import Till
from .entries import Entry
from .stored import load_entry, load_with_open

_MARK = "upgrade:passes"  # the time of the first run, and then True


def index_old_passes(store: Store, now: float) -> None:
    """Once at first, and once more for what old workers sold meanwhile. Any number of workers may do it at once."""
    mark = store.transact(lambda txn: txn.get(_MARK), write=False)
    if mark is True or (mark and time.time() < mark + OLD_WORKERS_STOP):
        return
    keys = (value.key for value in store.values(PASSES) if "scope" not in value.content)
    for batch in in_pages(keys):
        store.transact(partial(_index, keys=batch, now=now))
    store.transact(lambda txn: txn.set(_MARK, True if mark else txn.get(_MARK) or time.time()))


def _index(txn: Transaction, keys: Sequence[str], now: float) -> None:
    for key in keys:
        record = txn.get(key)
        if not record or "scope" in record:
            continue
        payment_id, held = record.get("bought_by"), record.get("pass")
        if record.get("buying") and (found := load_with_open(txn, record["buying"]["id"])):
            payment_id, holds = record["buying"]["id"], found[1].holds
            held = next((hold["pass"] for hold in holds if hold["kind"] == "pass"), held)
        if held is None or not (held := Pass.load(held)).is_open(now):
            continue
        index_pass(txn, held.holder, key, held.name, held.until, now)
        if entry := load_entry(txn, payment_id):
            scope = _scope_in(entry, held.name)
            txn.set(key, record | {"scope": scope.dump()})
            note_routes(txn, scope.routes, held.until)
            share_with_buyer(txn, held, entry.buyer, now)


def _scope_in(entry: Entry, name: str) -> Scope:
    by_function = any(step.startswith("function ") for step in entry.steps)
    if by_function and name.partition(" #")[0] != entry.route:
        return Scope(entry.quoted)  # only the function knows which requests it meant
    if words := choices_in(entry.steps):
        return Scope(entry.quoted, route=entry.route, words=words)
    return Scope(entry.quoted, [Place(entry.route)])


def till_that_paid(txn: Transaction, record: Mapping[str, Any]) -> Till | None:
    """Its network only: whether its wallet was the top-level one is not on record."""
    entry = load_entry(txn, record["bought_by"]) if "pass" in record else None
    return Till(((entry.network, ""),)) if entry and entry.network else None
