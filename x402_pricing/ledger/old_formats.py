"""Filling in what earlier releases did not store. Workers go on selling meanwhile.

Entries of store format 1, and those of a copy, have no tags. Passes of format 1 say neither what they
were sold for nor to which known buyer, and those of format 2 do not say on which network they were paid.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple, TypeAlias

from ..billing.pass_index import index_pass, note_routes
from ..billing.passes import PASSES, Pass, share_with_buyer
from ..prices.pass_scopes import Scope
from ..prices.passes_on_sale import Place, choices_in
from ..store.base import OLD_WORKERS_STOP, PAGE, Store, Transaction, in_pages
from ..values.tills import Till
from .entries import Entry, id_at
from .refunds import REFUNDS
from .stored import PAYMENTS, entry_from_json, load_entry, load_with_open
from .tags import outcome_tags, party_tags, transaction_tags

# Told what is being done, and to how many more rows.
Progress: TypeAlias = Callable[[str, int], None]

TAGGED = "upgrade:ledger"  # a `_Position`, and True once every entry has its tags
_LONGEST_REQUEST = 3600
# Tags are written in order, so the more rows are sorted together, the less often each page of the index is written.
_ROWS_IN_A_HURRY = 100_000
_TAGS_AT_ONCE = 5000
_PASSES_INDEXED = "upgrade:passes"  # the time of the first run, and then True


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


def index_old_passes(store: Store, now: float) -> None:
    """Once at first, and once more for what old workers sold meanwhile. Any number of workers may do it at once."""
    mark = store.transact(lambda txn: txn.get(_PASSES_INDEXED), write=False)
    if mark is True or (mark and time.time() < mark + OLD_WORKERS_STOP):
        return
    keys = (value.key for value in store.values(PASSES) if "scope" not in value.content)
    for batch in in_pages(keys):
        store.transact(partial(_index, keys=batch, now=now))
    store.transact(
        lambda txn: txn.set(
            _PASSES_INDEXED, True if mark else txn.get(_PASSES_INDEXED) or time.time()
        )
    )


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
