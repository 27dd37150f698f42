"""The sums of any stretch of time: from the blocks that pass their check, and from the ledger for the rest."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

from ...errors import StoreError
from ...processes import PerProcess
from ...store.base import Store, Transaction, in_pages
from ...values.json_codec import decode
from ..entries import id_at
from ..old_formats import Progress, no_progress
from ..search import load_entries
from ..stored import Row
from .blocks import (
    AXES,
    END,
    QUARTER,
    SIZE,
    SUMS,
    Block,
    LateChanges,
    batches_in,
    blocks_of,
    count_in,
    delete_blocks,
    fills_a_block,
    may_change,
    save_blocks,
    stored_blocks,
    with_entries,
)
from .cells import Axis, Sums, cells_of
from .uncollected import uncollected_entries

_COUNTED_TOGETHER = 25  # blocks
# A second reader would do the same work again, and take the interpreter from sales.
_one_at_a_time = PerProcess(threading.Lock)
# Counting takes the store a time in proportion to the entries. So a reader that polls counts only
# the newest runs each time, and the others when so many seconds have passed.
_ALWAYS_COUNTED, _RECOUNT_AFTER = 2, 10.0
_counted_at = WeakKeyDictionary[Store, dict[str, float]]()  # by a block's id


def read_sums(
    store: Store,
    axes: Sequence[Axis],
    since: float | None,
    until: float | None,
    grain: int = QUARTER,
    progress: Progress = no_progress,
    polls: bool = False,
) -> list[Sums]:
    """For each of the `axes`, which are of one collection. No slot of time is longer than `grain`."""
    after = "" if since is None else id_at(since)
    last = END if until is None else id_at(until)
    with _one_at_a_time.get():
        uncollected = uncollected_entries(store, after, last)  # first, so that the sums have them
        every = _Reading(store, axes, after, last, grain, progress).run(polls)
    for axis, sums in zip(axes, every, strict=True):
        sums.add_uncollected(uncollected, axis, grain)
    return every


class _Reading:
    def __init__(
        self,
        store: Store,
        axes: Sequence[Axis],
        after: str,
        last: str,
        grain: int,
        progress: Progress,
    ) -> None:
        self._store, self._grain, self._progress = store, grain, progress
        self._sums = {axis: Sums() for axis in axes}
        self._after, self._last = after, last
        self._collection = next(name for name in AXES if axes[0] in AXES[name])
        self._can_write = True
        self._blocks = stored_blocks(store, self._collection, after, last)
        self._late = LateChanges(
            store,
            min([after, *(block.after for block in self._blocks)]),
            max([last, *(block.last for block in self._blocks)]),
        )
        watched = sorted({each for block in self._blocks for each in block.watched})
        self._watched = {entry["id"]: entry for entry in load_entries(store, watched)}

    def run(self, polls: bool) -> list[Sums]:
        reached = self._after
        for block in self._sound_blocks(polls):
            self._add_gap(reached, block.after, ends_at_a_block=True)
            is_inside = self._after <= block.after and block.last <= self._last
            if is_inside and block.grain <= self._grain:
                self._add_block(block, self._watched_by(block))
            else:
                run = max(block.after, self._after), min(block.last, self._last)
                for batch in batches_in(self._store, *run):
                    self._add_entries(batch)
            reached = block.last
        self._add_gap(reached, self._last, ends_at_a_block=False)
        return list(self._sums.values())

    def _sound_blocks(self, polls: bool) -> list[Block]:
        """The others are deleted, which leaves gaps."""
        runs: list[list[Block]] = []
        reached = ""
        for block in self._blocks:
            is_current = block.late_changes == self._late.count(block.after, block.last)
            if is_current and block.after >= reached:  # two processes may cut a run differently
                if not runs or block.after > reached or len(runs[-1]) == _COUNTED_TOGETHER:
                    runs.append([])
                runs[-1].append(block)
                reached = block.last
        sound: list[Block] = []
        for place, run in enumerate(runs, 1):
            is_old = place <= len(runs) - _ALWAYS_COUNTED
            sound += run if polls and is_old and self._was_counted(run) else self._complete(run)
        if unsound := {block.last for block in self._blocks} - {block.last for block in sound}:
            self._write(partial(delete_blocks, collection=self._collection, ids=unsound))
        return sound

    def _was_counted(self, run: list[Block]) -> bool:
        counted_at, now = _counted_at.get(self._store, {}), time.time()
        return all(0 <= now - counted_at.get(block.last, 0) < _RECOUNT_AFTER for block in run)

    def _complete(self, run: list[Block]) -> list[Block]:
        """Those that know of every entry of theirs."""
        known = sum(block.summed + len(self._watched_by(block)) for block in run)
        if count_in(self._store, run[0].after, run[-1].last) == known:
            counted_at = _counted_at.setdefault(self._store, {})
            counted_at.update((block.last, time.time()) for block in run)
            return run
        half = len(run) // 2
        return self._complete(run[:half]) + self._complete(run[half:]) if half else []

    def _watched_by(self, block: Block) -> list[Row]:
        """A try that came to nothing may have lost its entry."""
        return [self._watched[each] for each in block.watched if each in self._watched]

    def _add_block(self, block: Block, watched: Sequence[Row]) -> None:
        for axis, sums in self._sums.items():
            sums.add(decode(block.cells[axis]))
        self._add_entries(watched)
        if ended := [entry for entry in watched if not may_change(entry, block.made)]:
            grown = with_entries(block, ended, self._late)
            self._write(partial(save_blocks, blocks={self._collection: grown}))

    def _add_gap(self, after: str, last: str, ends_at_a_block: bool) -> None:
        """And make blocks of it, for the next reader."""
        for batch in batches_in(self._store, after, last):
            self._progress("adding up payments", len(batch))
            end = batch[-1]["id"] if len(batch) == SIZE else last
            block = None
            if ends_at_a_block or fills_a_block(batch):
                blocks = blocks_of(after, end, batch, self._late)
                self._write(partial(save_blocks, blocks=blocks))
                block = blocks[self._collection]
            if block and block.grain <= self._grain:
                watched = set(block.watched)
                self._add_block(block, [entry for entry in batch if entry["id"] in watched])
            else:
                self._add_entries(batch)
            after = end

    def _add_entries(self, entries: Sequence[Row]) -> None:
        for axis, sums in self._sums.items():
            sums.add(cells_of(entries, self._late.refunded, axis, self._grain))

    def _write(self, work: Callable[[Transaction], None]) -> None:
        """A store that is full or read-only still gives its report."""
        if self._can_write:
            self._can_write = False
            with suppress(StoreError):
                self._store.transact(work)
                self._can_write = True


def sum_more(store: Store) -> bool:
    """Add one block after the newest, if there are entries enough. Gives whether it did."""
    after = next((block_id for block_id, _ in store.page(SUMS, None, True, 1)), "")
    late = LateChanges(store, after, END)
    batch = next(batches_in(store, after, END), None)
    if batch is None or not fills_a_block(batch):
        return False
    store.transact(partial(save_blocks, blocks=blocks_of(after, batch[-1]["id"], batch, late)))
    return True


def rebuild_sums(store: Store, progress: Progress) -> None:
    for collection in AXES:
        for ids in in_pages(block_id for block_id, _ in store.items(collection)):
            store.transact(partial(delete_blocks, collection=collection, ids=ids))
    read_sums(store, ["route"], None, None, progress=progress)
