"""The stored sums of a run of entries. A run is the ids after one id, up to and including another."""

import time
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import takewhile
from typing import Any, NamedTuple

from pydantic_core import SchemaValidator, ValidationError, core_schema

from ...store.base import Store, Transaction
from ...values.json_codec import decode, encode
from ..entries import UNFINISHED
from ..refunds import REFUNDS
from ..stored import PAYMENTS, Row
from .cells import Axis, cells_of, milliseconds_of
from .marks import LATE_CHANGES

SIZE = 4000  # entries
END = "~"  # sorts after every id
SUMS, PRICE_SUMS = "sums", "price_sums"
# Prices are kept apart, since nearly every payment may have its own.
AXES: Mapping[str, tuple[Axis, ...]] = {SUMS: ("time", "route"), PRICE_SUMS: ("price",)}
# Seconds. Every time zone's day begins on a quarter hour.
FINE, QUARTER = 10, 900

_FIRST_PAGE = 128
_STILL_FILLING = 5  # seconds from now, within which entries are still being written
# Earlier releases mark no late change, and these are their reasons on an entry that can have one.
_BY_HAND = "resolved by hand"
_GIVEN_UP = frozenset(
    (
        "its worker stopped",
        "its nonce is unspent",
        "it expired unspent",
        "its buyer cancelled it",
        "its nonce was spent on another transfer",
    )
)
_WORKERS_REPORT_WITHIN = 86_400  # seconds
# Reading only these fields of an entry takes less than half the time.
_FIELDS = ("id", "state", "route", "charged", "network", "reason")
_ANYTHING = core_schema.typed_dict_field(core_schema.any_schema(), required=False)
_read_fields = SchemaValidator(
    core_schema.typed_dict_schema(dict.fromkeys(_FIELDS, _ANYTHING))
).validate_json


class Block(NamedTuple):
    after: str
    last: str  # which is also its document's id
    made: float
    grain: int
    late_changes: int
    summed: int  # how many entries
    watched: list[str]
    cells: dict[Axis, str]  # as JSON, so that only the axis that is wanted is parsed


class LateChanges:
    """Those of a run. Read them before its entries, so that one made meanwhile fails the next check."""

    def __init__(self, store: Store, after: str, last: str) -> None:
        self.refunded = {
            payment_id: [Decimal(refund["amount"]) for refund in refunds if refund["sent"]]
            for payment_id, refunds in _items(store, REFUNDS, after, last)
        }
        changed = [payment_id for payment_id, sent in self.refunded.items() for _ in sent]
        for payment_id, count in _items(store, LATE_CHANGES, after, last):
            changed += [payment_id] * count
        self._changed = sorted(changed)

    def count(self, after: str, last: str) -> int:
        return bisect_right(self._changed, last) - bisect_right(self._changed, after)


def _items(store: Store, collection: str, after: str, last: str) -> Iterator[tuple[str, Any]]:
    return takewhile(lambda item: item[0] <= last, store.items(collection, after))


def batches_in(store: Store, after: str, last: str) -> Iterator[list[Row]]:
    """A run's entries. Only the last batch is too short for a block."""
    batch: list[Row] = []
    limit = min(_FIRST_PAGE, SIZE)  # most runs are short
    while after < last and (page := store.page(PAYMENTS, after, False, limit)):
        texts = [text for payment_id, text in page if payment_id <= last]
        try:
            batch += list(map(_read_fields, texts))
        except ValidationError:  # half a surrogate pair
            batch += map(decode, texts)
        if len(batch) == SIZE:
            yield batch
            batch = []
        after, limit = page[-1][0], SIZE - len(batch)
    if batch:
        yield batch


def count_in(store: Store, after: str, last: str) -> int:
    return store.count_between(PAYMENTS, after, last)


def fills_a_block(batch: Sequence[Row]) -> bool:
    age = time.time() - milliseconds_of(batch[-1]["id"]) / 1000
    return len(batch) == SIZE and abs(age) > _STILL_FILLING


def may_change(entry: Row, made: float) -> bool:
    """Without a mark. `made` is when its block was."""
    reason = entry.get("reason")
    if entry["state"] in UNFINISHED or reason == _BY_HAND:
        return True
    is_given_up = reason in _GIVEN_UP and entry["state"] == "released"
    return is_given_up and time.time() < made + _WORKERS_REPORT_WITHIN


def blocks_of(after: str, last: str, batch: Sequence[Row], late: LateChanges) -> dict[str, Block]:
    """One for each collection."""
    now = time.time()
    watched = {entry["id"] for entry in batch if may_change(entry, now)}
    ended = [entry for entry in batch if entry["id"] not in watched] if watched else batch
    lasts = milliseconds_of(batch[-1]["id"]) - milliseconds_of(batch[0]["id"])
    grain = FINE if lasts <= 1000 * QUARTER else QUARTER
    block = Block(after, last, now, grain, late.count(after, last), len(ended), sorted(watched), {})

    def as_json(axes: Sequence[Axis]) -> dict[Axis, str]:
        return {axis: encode(cells_of(ended, late.refunded, axis, grain)) for axis in axes}

    return {collection: block._replace(cells=as_json(axes)) for collection, axes in AXES.items()}


def with_entries(block: Block, ended: Sequence[Row], late: LateChanges) -> Block:
    """For those of its watched entries that can no longer change."""
    cells = {
        axis: encode(decode(text) + cells_of(ended, late.refunded, axis, block.grain))
        for axis, text in block.cells.items()
    }
    return block._replace(
        summed=block.summed + len(ended),
        watched=sorted(set(block.watched).difference(entry["id"] for entry in ended)),
        cells=cells,
    )


def stored_blocks(store: Store, collection: str, after: str, last: str) -> list[Block]:
    """Those that cover some of the run."""
    blocks = (Block(**stored) for stored in store.scan(collection, after))
    return list(takewhile(lambda block: block.after < last, blocks))


def save_blocks(txn: Transaction, blocks: Mapping[str, Block]) -> None:
    for collection, block in blocks.items():
        txn.save(collection, block.last, block._asdict())


def delete_blocks(txn: Transaction, collection: str, ids: Iterable[str]) -> None:
    for block_id in ids:
        txn.save(collection, block_id, None)
