"""Keeping the list of buyers true: after marks, after changes to keys, and after earlier releases.

Those leave no marks, but all that they do to a buyer is in the ledger, and they count their payments.
"""

import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import TypedDict

from ...billing.directory.rows import totals_in
from ...billing.directory.updating import every_holder, update_holders, update_marked
from ...billing.records import AUDIT, KEYS, Record, audit_id
from ...ledger.entries import id_at
from ...ledger.stored import PAYMENTS, unfinished
from ...store.base import PAGE, Store, Transaction
from ...values.json_codec import decode
from .stats import payments_of_earlier_releases

_PLACE = "buyer_place"
_NEWEST = 20  # entries, which a worker may not have counted yet
_LONGEST_WAIT = 300  # seconds, from when an entry gets its id until it is in the ledger
_LONGEST_TAIL = 20_000  # entries; after more than that, it reads every buyer instead
_EVERY, _CHECK_ALL_EVERY = 60, 86_400


class _Place(TypedDict):
    """How far the index has followed what leaves no marks."""

    audit: str
    unmarked: int  # payments that earlier releases had counted
    ledger: str  # an id, before which all of theirs are in the index, unless they are `open`
    open: list[str]
    checked_at: float  # when every buyer was last read


def update_buyer_list(store: Store, now: float) -> None:
    """Before it is read. The first time, that makes its index."""
    for _ in _updating(store, now, _place_in(store)):
        pass


class BuyerListUpkeep:
    """It saves a reader from waiting for a day's changes, and does nothing until there has been one."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._began = time.time()
        self._work: Iterator[None] = iter(())

    def tick(self, asked_at: float, now: float) -> None:
        """One transaction at most. `asked_at` is when the last request came."""
        is_done = next(self._work, True)
        if is_done and asked_at > self._began and abs(time.time() - self._began) > _EVERY:
            self._began, self._work = time.time(), self._round(now)

    def _round(self, now: float) -> Iterator[None]:
        store = self._store
        if (place := _place_in(store)) is None:
            return
        yield from _updating(store, now, place)
        # For what an earlier release did with no entry, or was killed before it could count.
        if _is_check_due(place) and store.transact(_take_the_check):
            yield from update_holders(store, every_holder(store), now)


def _is_check_due(place: _Place) -> bool:
    return abs(time.time() - place["checked_at"]) > _CHECK_ALL_EVERY


def _take_the_check(txn: Transaction) -> bool:
    place = txn.get(_PLACE)
    is_due = place is not None and _is_check_due(place)
    if is_due:
        txn.set(_PLACE, place | {"checked_at": time.time()})
    return is_due


def _place_in(store: Store) -> _Place | None:
    place: _Place | None = store.transact(lambda txn: txn.get(_PLACE), write=False)
    return place


def _updating(store: Store, now: float, old: _Place | None) -> Iterator[None]:
    """Its new place is read first and stored last, so that nothing falls between."""
    unmarked = payments_of_earlier_releases(store)
    if old is None:
        newest = store.page(AUDIT, None, True, 1)
        audit, since = newest[0][0] if newest else audit_id(0), _ledger_place(store, now)
        place = _Place(
            audit=audit, unmarked=unmarked, ledger=since[0], open=since[1], checked_at=time.time()
        )
        holders: Iterable[str] = every_holder(store)
    else:
        place, changes = old.copy(), list(store.items(AUDIT, old["audit"]))
        place["audit"] = changes[-1][0] if changes else old["audit"]
        entries = [decode(text) for _, text in store.page(PAYMENTS, None, True, _NEWEST)]
        entries += [change["after"] for _, change in changes if change["kind"] == PAYMENTS]
        keys = [f"buyer:{change['record_id']}" for _, change in changes if change["kind"] == KEYS]
        holders = chain(keys, _holders_in(entries))
        if unmarked != old["unmarked"]:
            place["unmarked"], (place["ledger"], place["open"]) = (
                unmarked,
                _ledger_place(store, now),
            )
            holders = chain(holders, _since(store, old))
    yield from update_marked(store, now)
    yield from update_holders(store, holders, now)
    if place != old:
        store.transact(partial(_move_on, old=old, place=place))


def _move_on(txn: Transaction, old: _Place | None, place: _Place) -> None:
    if txn.get(_PLACE) == old:  # or another has
        txn.set(_PLACE, place)


def _ledger_place(store: Store, now: float) -> tuple[str, list[str]]:
    since = id_at(now - _LONGEST_WAIT)
    return since, [payment_id for payment_id, _ in unfinished(store) if payment_id < since]


def _since(store: Store, place: _Place) -> Iterable[str]:
    """The holders whom an earlier release may have changed."""
    most = min(store.transact(totals_in, write=False)["count"] + PAGE, _LONGEST_TAIL)
    entries = list(islice(store.scan(PAYMENTS, place["ledger"]), most))
    if len(entries) == most:
        return every_holder(store)
    were_open = store.transact(
        lambda txn: [txn.load(PAYMENTS, payment_id) for payment_id in place["open"]], write=False
    )
    return _holders_in([*entries, *filter(None, were_open)])


def _holders_in(entries: list[Record]) -> Iterator[str]:
    for entry in entries:
        if entry.get("buyer"):
            yield f"buyer:{entry['buyer']}"
        if entry.get("payer"):
            yield f"wallet:{entry['payer']}"
