"""A transaction on a store across a network, in as few round trips as it can be.

The work is run on a guess: that whatever it reads and we have not yet seen is absent, as a new
claim is, or is as we last left it. What it read and wrote then goes to the server as a `Commit`,
whose writes are made only if every read was right. If not, the server gives the true values, and
the work is run again on those. If one of those has changed by then, the work joins that record's
crowd.
"""

import asyncio
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar, cast
from weakref import WeakKeyDictionary

from ..errors import StoreError
from ..flow import Flow, Step, drive, drive_async
from ..processes import PerProcess
from ..threads import Threads
from .base import Store, Tally, Transaction
from .batches import Batches
from .commits import Address, Answer, Attempt, BadData, Commit, Texts, Work, turn_at
from .crowds import Crowds

T = TypeVar("T")
_Queued: TypeAlias = tuple[Commit, float | None]  # with when its request gives up

_MOST_REMEMBERED, _LONGEST_REMEMBERED = 10_000, 1000
_THREADS = Threads("commits", 32)


class RemoteStore(Store):
    is_remote = True

    def __init__(self) -> None:
        super().__init__()
        self.batches = Batches[_Queued, Texts | None](
            lambda queued: _THREADS.run(partial(self.send, queued))
        )
        self._new_crowds = partial(Crowds, partial(_Send, self), self.health)
        self._likely: Texts = {}
        self._crowds_of_threads = PerProcess(self._new_crowds)
        self._crowds_by_loop = WeakKeyDictionary[asyncio.AbstractEventLoop, Crowds]()

    @abstractmethod
    def commit(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        """In order. If the server's answer is lost, this looks up what became of them."""

    @abstractmethod
    def read_counts(self, names: Sequence[str]) -> list[dict[str, int]]: ...

    def send(self, queued: Sequence[_Queued]) -> list[Answer]:
        """Those whose requests are still to wait."""
        refusals = [self.health.refusal(commit.changes_something, by) for commit, by in queued]
        due = [commit for (commit, _), no in zip(queued, refusals, strict=True) if no is None]
        answers = iter(self._commit_and_note(due) if due else ())
        return [refusal or next(answers) for refusal in refusals]

    def _commit_and_note(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        began = time.monotonic()
        try:
            answers = self.commit(commits)
        except StoreError as error:
            answers = [error] * len(commits)
        errors = [each for each in answers if isinstance(each, Exception)]
        if len(errors) == len(answers) and not isinstance(errors[0], BadData):
            self.health.note_failure(began, errors[0])
        else:
            self.health.note_answer(began, any(commit.changes_something for commit in commits))
        return answers

    def transact(
        self, work: Callable[[Transaction], T], write: bool = True, give_up_at: float | None = None
    ) -> T:
        outcome = drive(self._transact(work, write, self._crowds_of_threads.get(), give_up_at))
        return cast(T, _unless_an_error(outcome))

    async def transact_async(
        self, work: Callable[[Transaction], T], write: bool, give_up_at: float | None = None
    ) -> T:
        loop = asyncio.get_running_loop()
        if loop not in self._crowds_by_loop:
            self._crowds_by_loop[loop] = self._new_crowds()
        outcome = await drive_async(
            self._transact(work, write, self._crowds_by_loop[loop], give_up_at)
        )
        return cast(T, _unless_an_error(outcome))

    def tally(self, tallies: Sequence[Tally]) -> list[dict[str, int]]:
        changes = [tally for tally in tallies if tally.add or tally.drop]
        if changes:
            _Send(self, [Commit({}, {}, tallies=changes)], None).run()
        wanted = [tally.name for tally in tallies if tally.read]
        counts = iter(self.read_counts(wanted) if wanted else ())
        return [next(counts) if tally.read else {} for tally in tallies]

    def _transact(
        self, work: Work, write: bool, crowds: Crowds, give_up_at: float | None
    ) -> Flow[object]:
        """Gives the work's result or its error."""
        known: Texts = {}  # as they all stood at one moment
        while True:
            attempt = Attempt(known, self._likely)
            outcome, commit = attempt.run(work), attempt.as_commit()
            if not commit.changes_something and len(commit.reads) == len(known):
                return outcome
            crowded = crowds.crowded_among(commit.reads) if write else []
            if not crowded:
                turns = _turns_to_respect(commit)
                checked = commit._replace(reads=commit.reads | dict.fromkeys(turns, ""))
                [newer] = yield _Send(self, [checked], give_up_at)
                if newer is None:
                    self._remember(commit, turns.values())
                    return outcome
                taken = [record for turn, record in turns.items() if newer.pop(turn)]
                changed = [address for address, text in known.items() if newer[address] != text]
                known = newer
                if commit.changes_something:
                    crowded = list({*taken, *changed})
            if crowded:
                return (yield from crowds.join(crowded, work, commit.reads, give_up_at))

    def _remember(self, commit: Commit, changed: Iterable[Address]) -> None:
        """What this worker last made of a record, such as a wallet's, saves its next change a round trip."""
        if len(self._likely) > _MOST_REMEMBERED:
            self._likely = {}
        for record in changed:
            text = commit.writes[record].text
            self._likely[record] = text if len(text) <= _LONGEST_REMEMBERED else ""
        # A new document too, until its next change: a pending entry is about to be settled.
        for address, (text, _) in commit.writes.items():
            is_new = address[0] and not (commit.reads.get(address) or address in self._likely)
            if is_new and 0 < len(text) <= _LONGEST_REMEMBERED:
                self._likely[address] = text
            elif address[0]:
                self._likely.pop(address, None)


def _turns_to_respect(commit: Commit) -> dict[Address, Address]:
    """Each with its record. A crowd gathers at a value that is changed again and again."""
    return {
        turn_at(address): address
        for address, write in commit.writes.items()
        if address[0] is None and write.text and commit.reads.get(address)
    }


def _unless_an_error(outcome: object) -> object:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


class _Send(Step):
    def __init__(
        self, store: RemoteStore, commits: Sequence[Commit], give_up_at: float | None
    ) -> None:
        self._store = store
        self._queued = [(commit, give_up_at) for commit in commits]

    def run(self) -> list[object]:
        return list(map(_unless_an_error, self._store.send(self._queued)))

    async def run_async(self) -> list[Texts | None]:
        return await asyncio.gather(*map(self._store.batches.submit, self._queued))
