"""What a store must do. All rules about money are written above this, once, as transactions."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeVar

from ..errors import ConfigError, StoreError
from ..flow import Step, drive, drive_async
from ..threads import Threads
from ..values.json_codec import decode
from .health import MOST_WAITING, Health, Patience

T = TypeVar("T")
PAGE = 500
_FIRST_PAGE = 128  # most readers want only the first few
FORMAT = 2  # every store has so many migrations
# Seconds after which no worker of an older format is still writing: each looks at the format every minute.
OLD_WORKERS_STOP = 180.0
_THREADS = Threads("store", 32)


class Transaction(ABC):
    """Reads and writes of JSON that take effect together or not at all.

    A value has a key and may expire. A document has an id within a collection, which can be listed in id order.
    """

    @abstractmethod
    def get(self, key: str) -> Any: ...

    @abstractmethod
    def set(self, key: str, value: object, expires: float | None = None) -> None:
        """Setting None deletes."""

    @abstractmethod
    def load(self, collection: str, document_id: str) -> Any: ...

    @abstractmethod
    def save(self, collection: str, document_id: str, document: object) -> None:
        """Saving None deletes."""

    @abstractmethod
    def tag(self, tag: str, document_id: str) -> None:
        """Let `Store.page` find a document by `tag`, which is letters and digits. Tags are never removed."""


class Value(NamedTuple):
    key: str
    content: Any
    expires: float | None


class Counts(NamedTuple):
    name: str
    fields: dict[str, int]
    expires: float | None


class Tally(NamedTuple):
    """An update to one named group of counters."""

    name: str
    add: Mapping[str, int] = {}
    drop: Sequence[str] = ()
    keep_for: float | None = None
    read: bool = False


class Store(ABC):
    """Every method raises `StoreError` when the store is down, full or read-only.

    Nothing has then been written, unless the error is a `CommitUnknown`.
    """

    is_remote = False  # so its host may bill each command, or let it sleep while it gets none

    def __init__(self) -> None:
        self.health = Health(self._probe)

    def _probe(self) -> None:
        self.stored_format()  # which fails at once where a transaction would wait for a restart
        self.transact(lambda txn: txn.get("check"), write=False)
        self.transact(lambda txn: txn.set("check", True, time.time() + 60))

    @abstractmethod
    def stored_format(self) -> int:
        """0 if it has never been prepared."""

    @abstractmethod
    def prepare(self) -> None:
        """Create or migrate the stored format. Raises `ConfigError` if it is newer than this release."""

    def prepare_to_read(self) -> bool:
        """Leave an older format as it is, since workers may still be using it. Returns whether it is one."""
        is_older = 0 < self.stored_format() < FORMAT
        if not is_older:
            self.prepare()
        return is_older

    @abstractmethod
    def transact(
        self, work: Callable[[Transaction], T], write: bool = True, give_up_at: float | None = None
    ) -> T:
        """Run `work` atomically. It may be run more than once, and an exception from it undoes its writes.

        A request gives its `give_up_at`, by which `health` may refuse it.
        """

    async def transact_async(
        self, work: Callable[[Transaction], T], write: bool, give_up_at: float | None = None
    ) -> T:
        """The same, without keeping the event loop waiting for a lock or a socket."""
        return await _THREADS.run(partial(self.transact, work, write, give_up_at))

    @abstractmethod
    def page(
        self,
        collection: str,
        after: str | None,
        newest_first: bool,
        limit: int,
        tag: str | None = None,
    ) -> list[tuple[str, str]]:
        """Ids and JSON texts that follow `after` in the order asked for."""

    @abstractmethod
    def count(self, collection: str) -> int: ...

    @abstractmethod
    def count_between(self, collection: str, after: str, last: str) -> int:
        """Of the ids that follow `after`, up to and including `last`."""

    @abstractmethod
    def collections(self) -> list[str]:
        """Those that hold a document."""

    @abstractmethod
    def values(self, prefix: str = "") -> Iterator[Value]:
        """Those whose key begins so, in no order."""

    @abstractmethod
    def counts(self) -> list[Counts]: ...

    @abstractmethod
    def tally(self, tallies: Sequence[Tally]) -> list[dict[str, int]]: ...

    def tidy(self, sweep: bool) -> None:  # noqa: B027 - a store that expires its own data has nothing to do
        """Upkeep, called every second or so; with `sweep`, clear what has expired."""

    def prepare_for_forks(self) -> None:  # noqa: B027 - most connections may be left to the parent
        """Called once an app has loaded, when its server may be about to fork workers."""

    def risks(self, only_grave: bool = False) -> list[str]:
        """How its server is set up to lose data, each with the fix, and what it would not tell.

        A grave one needs no crash to do harm.
        """
        return []

    @abstractmethod
    def rehearsal(self) -> AbstractContextManager[None]:
        """Meanwhile its transactions are made and undone. A later one may not see what an earlier wrote."""

    @abstractmethod
    def close(self) -> None: ...

    def scan(
        self, collection: str, after: str | None = None, newest_first: bool = False
    ) -> Iterator[Any]:
        return (document for _, document in self.items(collection, after, newest_first))

    def items(
        self,
        collection: str,
        after: str | None = None,
        newest_first: bool = False,
        tag: str | None = None,
    ) -> Iterator[tuple[str, Any]]:
        size = _FIRST_PAGE
        while rows := self.page(collection, after, newest_first, size, tag):
            yield from ((document_id, decode(text)) for document_id, text in rows)
            after, size = rows[-1][0], PAGE


def in_pages(items: Iterable[T]) -> Iterator[list[T]]:
    """As many at a time as suits one transaction."""
    rest, size = iter(items), _FIRST_PAGE
    while page := list(islice(rest, size)):
        yield page
        size = PAGE


def grouped_counts(rows: Iterable[tuple[str, str, int, float | None]]) -> list[Counts]:
    """From a row for each field. A group lasts as long as its last field."""
    groups: dict[str, Counts] = {}
    for name, field, count, expires in sorted(rows, key=lambda row: row[3] or math.inf):
        fields = groups[name].fields if name in groups else {}
        fields[field] = count
        groups[name] = Counts(name, fields, expires)
    return list(groups.values())


def pending_migrations(stored: int, migrations: Sequence[T]) -> Sequence[T]:
    """The format's version is the number of migrations that have been run."""
    if stored > len(migrations):
        raise ConfigError(
            f"the store has format {stored}, and this release reads up to {len(migrations)}; "
            "upgrade x402-pricing, or point the store setting elsewhere"
        )
    return migrations[stored:]


class Transact(Step):
    """A request's transaction. The time that it takes comes out of that request's `patience`."""

    __slots__ = ("patience", "store", "work", "write")

    def __init__(
        self, store: Store, work: Callable[[Transaction], object], write: bool, patience: Patience
    ) -> None:
        self.store, self.work, self.write, self.patience = store, work, write, patience

    def run(self) -> object:
        health, give_up_at = self.store.health, time.monotonic() + self.patience.left
        if health.is_down(self.write):
            drive(health.check(self.write))
        try:
            return self.store.transact(self.work, self.write, give_up_at)
        finally:
            self.patience.left = give_up_at - time.monotonic()

    async def run_async(self) -> object:
        health, give_up_at = self.store.health, time.monotonic() + self.patience.left
        if health.is_down(self.write):
            await drive_async(health.check(self.write))
        if len(health.waiting) >= MOST_WAITING:
            raise StoreError(f"{MOST_WAITING:,} requests are waiting for the store; add workers")
        health.waiting.add(self)
        try:
            return await self.store.transact_async(self.work, self.write, give_up_at)
        finally:
            health.waiting.discard(self)
            self.patience.left = give_up_at - time.monotonic()


class Transacting(Protocol):
    """Makes the step that runs some work in a transaction. Without `patience`, it has its own."""

    def __call__(
        self, work: Callable[[Transaction], object], write: bool, patience: Patience | None = None
    ) -> Step: ...
