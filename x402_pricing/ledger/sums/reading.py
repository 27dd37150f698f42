"""The sums of any stretch of time: from the blocks that pass their check, and from the ledger for the rest."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain

from ...errors import StoreError
from ...processes import PerProcess
from ...store.base import Store, Transaction, in_pages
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
from .cells import Axis, Cells, cells_of

_COUNTED_TOGETHER = 25  # blocks
# A second reader would do the same work again, and take the interpreter from sales.
_one_at_a_time = PerProcess(threading.Lock)


def read_cells(
    store: Store,
    axes: Sequence[Axis],
    since: float | None,
    until: float | None,
    grain: int = QUARTER,
    progress: Progress = no_progress,
) -> Cells:
    """The `axes` are of one collection. No cell of time is longer than `grain`."""
    after = "" if since is None else id_at(since)
    last = END if until is None else id_at(until)
    cells: Cells = {axis: [] for axis in axes}
    with _one_at_a_time.get():
        for part in _Reading(store, axes, after, last, grain, progress).parts():
            for axis in axes:
                cells[axis] += part[axis]
    return cells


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
        self._store, self._axes, self._grain, self._progress = store, axes, grain, progress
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

    def parts(self) -> Iterator[Cells]:
        reached = self._after
        for block in self._sound_blocks():
            yield from self._of_a_gap(reached, block.after, ends_at_a_block=True)
            is_inside = self._after <= block.after and block.last <= self._last
            if is_inside and block.grain <= self._grain:
                yield from self._of_a_block(block)
            else:
                run = max(block.after, self._after), min(block.last, self._last)
                yield from map(self._cells_of, batches_in(self._store, *run))
            reached = block.last
        yield from self._of_a_gap(reached, self._last, ends_at_a_block=False)

    def _sound_blocks(self) -> list[Block]:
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
        sound = list(chain.from_iterable(map(self._complete_among, runs)))
        if unsound := {block.last for block in self._blocks} - {block.last for block in sound}:
            self._write(partial(delete_blocks, collection=self._collection, ids=unsound))
        return sound

    def _complete_among(self, run: list[Block]) -> list[Block]:
        """Those that know of every entry of theirs."""
        known = sum(block.summed + len(self._watched_by(block)) for block in run)
        if count_in(self._store, run[0].after, run[-1].last) == known:
            return run
        half = len(run) // 2
        return self._complete_among(run[:half]) + self._complete_among(run[half:]) if half else []

    def _watched_by(self, block: Block) -> list[Row]:
        """A try that came to nothing may have lost its entry."""
        return [self._watched[each] for each in block.watched if each in self._watched]

    def _of_a_block(self, block: Block) -> Iterator[Cells]:
        yield block.cells
        if not block.watched:
            return
        watched = self._watched_by(block)
        yield self._cells_of(watched)
        if ended := [entry for entry in watched if not may_change(entry, block.made)]:
            grown = with_entries(block, ended, self._late)
            self._write(partial(save_blocks, blocks={self._collection: grown}))

    def _of_a_gap(self, after: str, last: str, ends_at_a_block: bool) -> Iterator[Cells]:
        for batch in batches_in(self._store, after, last):
            self._progress("adding up payments", len(batch))
            if not (fills_a_block(batch) or ends_at_a_block):
                yield self._cells_of(batch)
                after = batch[-1]["id"]
                continue
            end = batch[-1]["id"] if len(batch) == SIZE else last
            blocks = blocks_of(after, end, batch, self._late)
            self._write(partial(save_blocks, blocks=blocks))
            block, after = blocks[self._collection], end
            if block.grain > self._grain:
                yield self._cells_of(batch)
                continue
            yield block.cells
            if watched := set(block.watched):
                yield self._cells_of([entry for entry in batch if entry["id"] in watched])

    def _cells_of(self, entries: Sequence[Row]) -> Cells:
        return cells_of(entries, self._late.refunded, self._axes, self._grain)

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
    read_cells(store, ["route"], None, None, progress=progress)
