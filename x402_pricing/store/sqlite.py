"""The default store: one SQLite file that the workers of one machine share. Also `memory://`."""

import asyncio
import math
import os
import sqlite3
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..errors import ConfigError, StoreError
from ..values.json_codec import decode
from .base import PAGE, Counts, Store, Tally, Transaction, Value, grouped_counts, pending_migrations
from .batches import Batches
from .health import PATIENCE
from .sqlite_connections import Connection, Locked, SqliteTransaction

T = TypeVar("T")

# Append only: a released migration is never edited.
MIGRATIONS: list[tuple[str, ...]] = [
    (
        "CREATE TABLE vals (key TEXT PRIMARY KEY, value TEXT NOT NULL, expires REAL) WITHOUT ROWID",
        "CREATE TABLE documents (collection TEXT, id TEXT, body TEXT NOT NULL, PRIMARY KEY (collection, id))"
        " WITHOUT ROWID",
        "CREATE TABLE counts (name TEXT, field TEXT, n INTEGER NOT NULL, expires REAL, PRIMARY KEY (name, field))"
        " WITHOUT ROWID",
    ),
    ("CREATE TABLE tags (tag TEXT, id TEXT, PRIMARY KEY (tag, id)) WITHOUT ROWID",),
]
_LAST = "\U0010ffff"  # sorts after every key
_LEAST_VERSION = (3, 24)  # the first with ON CONFLICT ... DO UPDATE
# Gathering a batch takes turns of the loop. After one that nobody joined, so many writes go without.
_ALONE_FOR = 16
# Pages in the write-ahead log at which writers are paused so that it can start over.
_LONG_LOG = 8_000
# Seconds between tries on the event loop, before a locked transaction is left to a thread.
_PAUSES_ON_LOOP = (0.001, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)


class SqliteStore(Store):
    def __init__(self, path: Path | None) -> None:
        super().__init__()
        _check_version()
        self._path = path and path.absolute()
        self._payments = Connection(self._path)
        # Upkeep and long reads have a connection of their own, so that payments do not queue behind them.
        self._upkeep = Connection(self._path) if self._path else self._payments
        self._batches = Batches(self._write_together)
        self._alone_for = 0
        for connection in (self._payments, self._upkeep):
            # For an app that is dropped and never closed. At exit, the upkeep has still to write.
            weakref.finalize(self, connection.let_go).atexit = False
        if self._path:
            _create(self._path)

    def stored_format(self) -> int:
        return self._payments.wait_for(_format_of, None)

    def prepare(self) -> None:
        def due(transaction: SqliteTransaction) -> Sequence[tuple[str, ...]]:
            return pending_migrations(_format_of(transaction), MIGRATIONS)

        def migrate(transaction: SqliteTransaction) -> None:
            for statements in due(transaction):
                for statement in statements:
                    transaction.execute(statement)
            transaction.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

        if self._payments.wait_for(due, None):
            self._payments.wait_for(migrate, "BEGIN IMMEDIATE")

    def transact(
        self, work: Callable[[Transaction], T], write: bool = True, give_up_at: float | None = None
    ) -> T:
        if refusal := self.health.refusal(write, give_up_at):
            raise refusal
        began = time.monotonic()
        try:
            result = self._payments.wait_for(work, _begin(write), self.health.has_fallen_since)
        except StoreError as error:
            self.health.note_failure(began, error)
            raise
        self.health.note_answer(began, write)
        return result

    async def transact_async(
        self, work: Callable[[Transaction], T], write: bool, give_up_at: float | None = None
    ) -> T:
        if not write or self._alone_for > 0:
            self._alone_for -= 1
            return await self._transact_on_loop(work, write)
        result: T = await self._batches.submit(work)
        return result

    async def _write_together(self, works: Sequence[Callable[[Transaction], Any]]) -> list[Any]:
        """A commit costs more than the rest of a transaction, so under load many share one."""
        if len(works) == 1:
            self._alone_for = _ALONE_FOR
        return await self._transact_on_loop(partial(_each_or_its_error, works), True)

    async def _transact_on_loop(self, work: Callable[[Transaction], T], write: bool) -> T:
        # Going to a thread at once would be simpler, but that thread holds the connection while it
        # waits for the interpreter, which sends every other payment to a thread too. The benchmark
        # of paid requests under uvicorn shows the cost.
        if refusal := self.health.refusal(write, math.inf):
            raise refusal
        give_up_at = time.monotonic() + PATIENCE
        for pause in _PAUSES_ON_LOOP:
            if self._payments.open is None:  # opening the file may wait for the disk
                break
            try:
                return self._payments.attempt_now(work, _begin(write))
            except Locked:
                await asyncio.sleep(pause)
        return await super().transact_async(work, write, give_up_at)

    def page(
        self,
        collection: str,
        after: str | None,
        newest_first: bool,
        limit: int,
        tag: str | None = None,
    ) -> list[tuple[str, str]]:
        beyond, order, start = ("<", "DESC", _LAST) if newest_first else (">", "ASC", "")
        start = start if after is None else after
        if tag is None:
            query = f"SELECT id, body FROM documents WHERE collection = ? AND id {beyond} ? ORDER BY id {order} LIMIT ?"
            return self._select(query, collection, start, limit)
        query = (  # SQLite reads the left side of a CROSS JOIN first
            "SELECT tags.id, body FROM tags CROSS JOIN documents ON collection = ? AND documents.id = tags.id"
            f" WHERE tag = ? AND tags.id {beyond} ? ORDER BY tags.id {order} LIMIT ?"
        )
        return self._select(query, collection, tag, start, limit)

    def count(self, collection: str) -> int:
        query = "SELECT count(*) FROM documents WHERE collection = ?"
        return int(self._select(query, collection)[0][0])

    def count_between(self, collection: str, after: str, last: str) -> int:
        query = "SELECT count(*) FROM documents WHERE collection = ? AND id > ? AND id <= ?"
        return int(self._select(query, collection, after, last)[0][0])

    def collections(self) -> list[str]:
        return [name for (name,) in self._select("SELECT DISTINCT collection FROM documents")]

    def values(self, prefix: str = "") -> Iterator[Value]:
        query = (
            "SELECT key, value, expires FROM vals WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"
        )
        start = prefix
        while rows := self._select(query, start, prefix + _LAST, PAGE):
            for key, text, expires in rows:
                if expires is None or expires > time.time():
                    yield Value(key, decode(text), expires)
            start = rows[-1][0] + "\0"

    def counts(self) -> list[Counts]:
        query = "SELECT name, field, n, expires FROM counts WHERE expires IS NULL OR expires > ?"
        return grouped_counts(self._select(query, time.time()))

    def _select(self, query: str, *arguments: object) -> list[Any]:
        return self._upkeep.wait_for(lambda reader: list(reader.execute(query, arguments)), None)

    def tally(self, tallies: Sequence[Tally]) -> list[dict[str, int]]:
        def work(transaction: SqliteTransaction) -> list[dict[str, int]]:
            now, results = time.time(), []
            add = (
                "INSERT INTO counts VALUES (?, ?, ?, ?)"
                " ON CONFLICT (name, field) DO UPDATE SET n = n + ?3, expires = ?4"
            )
            for tally in tallies:
                for field, count in tally.add.items():
                    transaction.execute(
                        add, (tally.name, field, count, tally.keep_for and now + tally.keep_for)
                    )
                for field in tally.drop:
                    transaction.execute(
                        "DELETE FROM counts WHERE name = ? AND field = ?", (tally.name, field)
                    )
                read = "SELECT field, n FROM counts WHERE name = ? AND (expires IS NULL OR expires > ?)"
                results.append(
                    dict(transaction.execute(read, (tally.name, now))) if tally.read else {}
                )
            return results

        writes = any(tally.add or tally.drop for tally in tallies)
        return self._upkeep.wait_for(work, _begin(writes))

    def tidy(self, sweep: bool) -> None:
        def clear(transaction: SqliteTransaction) -> None:
            for table in ("vals", "counts"):
                transaction.execute(f"DELETE FROM {table} WHERE expires < ?", (time.time(),))

        def checkpoint(transaction: SqliteTransaction) -> None:
            if transaction.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()[0][1] > _LONG_LOG:
                transaction.execute("PRAGMA busy_timeout = 200").fetchall()
                transaction.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
                transaction.execute("PRAGMA busy_timeout = 0").fetchall()

        if sweep:
            self._upkeep.wait_for(clear, "BEGIN IMMEDIATE")
        if self._path:
            self._upkeep.wait_for(checkpoint, None)

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        self.prepare()
        self._payments.ending = self._upkeep.ending = "ROLLBACK"
        try:
            yield
        finally:
            self._payments.ending = self._upkeep.ending = "COMMIT"

    def prepare_for_forks(self) -> None:
        if self._path:
            self.close()

    def close(self) -> None:
        self._payments.let_go()
        self._upkeep.let_go()


def _format_of(transaction: SqliteTransaction) -> int:
    return int(transaction.execute("PRAGMA user_version").fetchall()[0][0])


def _each_or_its_error(
    works: Sequence[Callable[[Transaction], Any]], transaction: Any, can_undo: bool = False
) -> list[Any]:
    """A savepoint copies each page that is written. So there are none, until a work writes and then fails."""
    outcomes = []
    for work in works:
        changes = transaction.connection.total_changes
        if can_undo:
            transaction.execute("SAVEPOINT work")
        try:
            outcomes.append(work(transaction))
        except sqlite3.Error:
            raise
        except Exception as error:
            if can_undo:
                transaction.execute("ROLLBACK TO work")
            elif transaction.connection.total_changes != changes:
                transaction.execute("ROLLBACK")
                transaction.execute(_begin(write=True))
                return _each_or_its_error(works, transaction, can_undo=True)
            outcomes.append(error)
        if can_undo:
            transaction.execute("RELEASE work")
    return outcomes


def _begin(write: bool) -> str:
    return "BEGIN IMMEDIATE" if write else "BEGIN"


def _check_version() -> None:
    if sqlite3.sqlite_version_info < _LEAST_VERSION:
        least = ".".join(map(str, _LEAST_VERSION))
        raise ConfigError(
            f"this Python has SQLite {sqlite3.sqlite_version}, and the store needs {least} or later; "
            "upgrade SQLite, or set store to redis://host:6379/0"
        )


def _create(path: Path) -> None:
    try:
        if not path.parent.is_dir():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            (path.parent / ".gitignore").write_text("*\n")
        # Only if it is missing: closing any descriptor of a database drops this process's locks on it.
        if not path.is_file():
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
    except OSError as error:
        raise ConfigError(
            f"cannot create the store at {path} ({error.strerror}); "
            "set store (or X402_STORE) to a place that can be written, such as sqlite:////var/lib/shop/store.db"
        ) from None
