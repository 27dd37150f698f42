"""A transaction on a store across a network, in as few round trips as it can be.

The work is run on a guess: that whatever it reads and we have not yet seen is absent, as a new
claim is. What it read and wrote then goes to the server as a `Commit`, whose writes are made only
if every read was right. If not, the server gives the true values, and the work is run again on those.
"""

import random
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

from ..errors import StoreError
from ..flow import Flow, Sleep, Step, drive, drive_async
from ..threads import Threads
from ..values.json_codec import decode, encode
from .base import Store, Tally, Transaction
from .batches import Batches

T = TypeVar("T")
# A collection and an id in it, or None and the key of a value.
Address: TypeAlias = tuple[str | None, str]
# The JSON at each address. It is empty where there is nothing.
Texts: TypeAlias = dict[Address, str]
# None if the commit was made, and otherwise the true values of what it read.
Answer: TypeAlias = Texts | Exception | None

PATIENCE = 5.0
_THREADS = Threads("commits", 32)


class Write(NamedTuple):
    text: str  # empty to delete
    expires: float | None = None


class Commit(NamedTuple):
    reads: Texts
    writes: dict[Address, Write]
    tags: Sequence[tuple[str, str]] = ()  # each with the id of its document
    tallies: Sequence[Tally] = ()

    @property
    def changes_something(self) -> bool:
        return bool(self.writes or self.tags or self.tallies)


class RemoteStore(Store):
    is_remote = True

    def __init__(self) -> None:
        self.batches = Batches[Commit, Texts | None](
            lambda commits: _THREADS.run(partial(self.commit, commits))
        )

    @abstractmethod
    def commit(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        """In order. If the server's answer is lost, this looks up what became of them."""

    @abstractmethod
    def read_counts(self, names: Sequence[str]) -> list[dict[str, int]]: ...

    def transact(self, work: Callable[[Transaction], T], write: bool = True) -> T:
        return drive(self._transact(work))

    async def transact_async(self, work: Callable[[Transaction], T], write: bool) -> T:
        return await drive_async(self._transact(work))

    def tally(self, tallies: Sequence[Tally]) -> list[dict[str, int]]:
        changes = [tally for tally in tallies if tally.add or tally.drop]
        if changes:
            _Send(self, Commit({}, {}, tallies=changes)).run()
        wanted = [tally.name for tally in tallies if tally.read]
        counts = iter(self.read_counts(wanted) if wanted else ())
        return [next(counts) if tally.read else {} for tally in tallies]

    def _transact(self, work: Callable[[Transaction], T]) -> Flow[T]:
        deadline, pause = time.monotonic() + PATIENCE, 0.001
        known: Texts = {}  # as they all stood at one moment
        while True:
            attempt = _Attempt(known)
            try:
                result, failure = work(attempt), None
            except Exception as error:  # which may only come of a wrong guess
                failure = error
            commit = Commit(known | attempt.reads, {}) if failure else attempt.as_commit()
            newer: Texts | None = None
            if commit.changes_something or len(commit.reads) > len(known):
                newer = yield _Send(self, commit)
            if newer is None:
                if failure:
                    raise failure
                return result
            if any(newer[address] != text for address, text in known.items()):
                if time.monotonic() > deadline:
                    raise StoreError(
                        f"other workers kept changing the same records for {PATIENCE:g} s"
                    )
                yield Sleep(random.uniform(0, pause))
                pause = min(pause * 2, 0.05)
                newer = (yield _Send(self, Commit(newer, {}))) or newer
            known = newer


class _Send(Step):
    def __init__(self, store: RemoteStore, commit: Commit) -> None:
        self._store, self._commit = store, commit

    def run(self) -> Texts | None:
        [answer] = self._store.commit([self._commit])
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def run_async(self) -> Texts | None:
        return await self._store.batches.submit(self._commit)


class _Attempt(Transaction):
    def __init__(self, known: Texts) -> None:
        self._known = known
        self.reads: Texts = {}
        self._writes: dict[Address, Write] = {}
        self._tags: list[tuple[str, str]] = []

    def as_commit(self) -> Commit:
        return Commit(self._known | self.reads, self._writes, self._tags)

    def _read(self, address: Address) -> object:
        if address in self._writes:
            text = self._writes[address].text
        else:
            text = self.reads[address] = self._known.get(address, "")
        return decode(text) if text else None

    def get(self, key: str) -> object:
        return self._read((None, key))

    def set(self, key: str, value: object, expires: float | None = None) -> None:
        self._writes[None, key] = Write("" if value is None else encode(value), expires)

    def load(self, collection: str, document_id: str) -> object:
        return self._read((collection, document_id))

    def save(self, collection: str, document_id: str, document: object) -> None:
        self._writes[collection, document_id] = Write("" if document is None else encode(document))

    def tag(self, tag: str, document_id: str) -> None:
        self._tags.append((tag, document_id))
