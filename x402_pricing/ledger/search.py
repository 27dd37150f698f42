"""Reading the ledger, by the narrowest way that a filter allows."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, takewhile
from typing import NamedTuple

from ..protocol.networks import is_test_money
from ..store.base import Store, Transaction, in_pages
from ..values.durations import iso_time
from .channels.records import load_channels
from .entries import UNFINISHED, id_at
from .old_formats import Progress, catch_up, no_progress
from .refunds import REFUNDS, Refund, load_refunds, unfinished_refunds
from .stored import OPEN_PAYMENTS, PAYMENTS, Row, channels_of, complete_row, load_row
from .tags import TAGGED_STATES, tag_for

_STALLED_AFTER = 600  # seconds


class Filter(NamedTuple):
    state: str | None = None
    route: str | None = None
    payer: str | None = None  # a wallet's address, or a known buyer's id
    buyer: str | None = None
    transaction: str | None = None  # of the payment, or of a refund
    attention: bool | None = None
    since: float | None = None
    before: str | None = None  # an id
    until: float | None = None  # which is not included
    is_test: bool | None = None  # test money, or real money

    @property
    def end(self) -> str | None:
        """Every id that it keeps sorts before this."""
        ends = (self.before, None if self.until is None else id_at(self.until))
        return min(filter(None, ends), default=None)

    def matches(self, row: Row, now: float) -> bool:
        if self.payer is not None:
            is_wallet = self.payer.lower() == (row["payer"] or "").lower()
            if not (is_wallet or self.payer == row["buyer"]):
                return False
        if self.transaction is not None:
            transactions = [each["transaction"] for each in (row, *(row["refunds"] or ()))]
            if self.transaction.lower() not in [each.lower() for each in transactions if each]:
                return False
        return (
            self.state in (None, row["state"])
            and self.route in (None, row["route"])
            and self.buyer in (None, row["buyer"])
            and self.is_test in (None, is_test_money(row["network"]))
            and (self.attention is None or self.attention == bool(trouble_with(row, now)))
        )


def trouble_with(row: Row, now: float) -> str | None:
    """Why a payment needs attention, if it does."""
    if row["attention"]:
        return str(row["attention"])
    if row["refunds"] and row["refunds"][-1]["state"] != "sent":
        return "its refund is unfinished; run payments refund ID again"
    if row["state"] == "unknown":
        return f"still unknown ({row['reason']})"
    if row["state"] in ("pending", "settling") and row["time"] < iso_time(now - _STALLED_AFTER):
        return "it never ended"
    return None


class Search:
    def __init__(
        self, store: Store, now: float, newest_first: bool = True, progress: Progress = no_progress
    ) -> None:
        self._store, self._now = store, now
        self._newest_first, self._progress = newest_first, progress

    def rows(self, wanted: Filter) -> Iterator[Row]:
        first = "" if wanted.since is None else id_at(wanted.since)
        end = wanted.end
        candidates = self._candidates(wanted, end if self._newest_first else first or None)
        if self._newest_first:
            candidates = takewhile(lambda stored: stored["id"] >= first, candidates)
        elif end is not None:
            candidates = takewhile(lambda stored: stored["id"] < end, candidates)
        has_refunds = bool(self._store.page(REFUNDS, None, False, 1))
        for batch in in_pages(candidates):
            self._progress("reading payments", len(batch))
            refunds: Sequence[Sequence[Refund]] = [()] * len(batch)
            if has_refunds:
                refunds = self._store.transact(partial(_refunds_of, entries=batch), write=False)
            channels = {}
            if ids := channels_of(batch):
                channels = self._store.transact(partial(load_channels, ids=ids), write=False)
            rows = map(partial(complete_row, channels=channels), batch, refunds)
            yield from (row for row in rows if wanted.matches(row, self._now))

    def row(self, payment_id: str) -> Row | None:
        return self._store.transact(partial(load_row, payment_id=payment_id), write=False)

    def count_needing_attention(self) -> int:
        certain, possible = set(unfinished_refunds(self._store)), []
        for payment_id, stored in self._store.items(OPEN_PAYMENTS):
            if "began" in stored:
                possible.append(payment_id)
            else:  # it is finished, and kept for its flag
                certain.add(payment_id)
        unfinished = (complete_row(stored, ()) for stored in load_entries(self._store, possible))
        return len(certain.union(row["id"] for row in unfinished if trouble_with(row, self._now)))

    def _candidates(self, wanted: Filter, start: str | None) -> Iterator[Row]:
        if wanted.transaction is not None:
            return self._tagged(start, transaction=wanted.transaction)
        if wanted.attention or wanted.state in UNFINISHED:
            return self._open(start)
        if wanted.payer is not None:
            return self._tagged(start, payer=wanted.payer, buyer=wanted.payer)
        if wanted.buyer is not None:
            return self._tagged(start, buyer=wanted.buyer)
        if wanted.state in TAGGED_STATES:
            return self._tagged(start, state=wanted.state)
        if wanted.route is not None:
            return self._tagged(start, route=wanted.route)
        return self._store.scan(PAYMENTS, start, self._newest_first)

    def _tagged(self, start: str | None, **any_of: str) -> Iterator[Row]:
        catch_up(self._store, self._progress)
        streams = [
            self._store.items(PAYMENTS, start, self._newest_first, tag_for(field, value))
            for field, value in any_of.items()
        ]
        merged = heapq.merge(*streams, key=_id_of, reverse=self._newest_first)
        return (next(same)[1] for _, same in groupby(merged, _id_of))

    def _open(self, start: str | None) -> Iterator[Row]:
        refunded = sorted(unfinished_refunds(self._store), reverse=self._newest_first)
        if start is not None:
            refunded = [
                each for each in refunded if (each < start if self._newest_first else each > start)
            ]
        open_ids = map(_id_of, self._store.items(OPEN_PAYMENTS, start, self._newest_first))
        merged = heapq.merge(open_ids, refunded, reverse=self._newest_first)
        return load_entries(self._store, (payment_id for payment_id, _ in groupby(merged)))


def load_entries(store: Store, payment_ids: Iterable[str]) -> Iterator[Row]:
    """As they are stored."""
    for batch in in_pages(payment_ids):
        found = store.transact(partial(_entries_of, payment_ids=batch), write=False)
        yield from filter(None, found)


def _id_of(item: tuple[str, object]) -> str:
    return item[0]


def _entries_of(txn: Transaction, payment_ids: Sequence[str]) -> list[Row | None]:
    return [txn.load(PAYMENTS, payment_id) for payment_id in payment_ids]


def _refunds_of(txn: Transaction, entries: Sequence[Row]) -> list[list[Refund]]:
    return [load_refunds(txn, entry["id"]) for entry in entries]
