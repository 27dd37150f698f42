"""Connections to SQLite, and keeping each within its process.

SQLite notes in memory which locks a process holds on a file. A fork copies the notes and not the
locks, so a child that has its parent's connection, even unused, could corrupt the file.
"""

import sqlite3
import struct
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from ..errors import StoreError
from ..processes import PerProcess, around_forks
from ..values.json_codec import decode, encode_plain
from .base import Transaction
from .health import PATIENCE

T = TypeVar("T")

_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
_READERS_BYTES = (0x40000002, 510)  # where SQLite's readers lock a file, and for how many bytes
_FORKED_IN_USE = (
    "SQLite: this process was forked, without Python's fork hooks, while its parent was using the store; "
    "restart it, and load the app after the fork"
)


class Locked(Exception):
    """Another thread or process holds the lock."""


class SqliteTransaction(Transaction):
    __slots__ = ("connection", "execute")

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection, self.execute = connection, connection.cursor().execute

    def get(self, key: str) -> object:
        rows = self.execute("SELECT value, expires FROM vals WHERE key = ?", (key,)).fetchall()
        return (
            decode(rows[0][0])
            if rows and (rows[0][1] is None or rows[0][1] > time.time())
            else None
        )

    def set(self, key: str, value: object, expires: float | None = None) -> None:
        if value is None:
            self.execute("DELETE FROM vals WHERE key = ?", (key,))
        else:
            query = (
                "INSERT INTO vals VALUES (?, ?, ?)"
                " ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires"
            )
            self.execute(query, (key, encode_plain(value).decode(), expires))

    def load(self, collection: str, document_id: str) -> object:
        query = "SELECT body FROM documents WHERE collection = ? AND id = ?"
        rows = self.execute(query, (collection, document_id)).fetchall()
        return decode(rows[0][0]) if rows else None

    def save(self, collection: str, document_id: str, document: object) -> None:
        if document is None:
            self.execute(
                "DELETE FROM documents WHERE collection = ? AND id = ?", (collection, document_id)
            )
        else:
            query = (
                "INSERT INTO documents VALUES (?, ?, ?)"
                " ON CONFLICT (collection, id) DO UPDATE SET body = excluded.body"
            )
            self.execute(query, (collection, document_id, encode_plain(document).decode()))

    def tag(self, tag: str, document_id: str) -> None:
        self.execute("INSERT OR IGNORE INTO tags VALUES (?, ?)", (tag, document_id))


class Connection:
    """Opened when needed, used by one thread at a time, and never waiting inside SQLite."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.ending = path, "COMMIT"
        self.lock = PerProcess(threading.Lock, self._after_fork)
        self.open: SqliteTransaction | None = None
        self._connection: sqlite3.Connection | None = None
        # A parent's, which can be neither used nor closed.
        self._stuck: list[sqlite3.Connection | None] = []
        _connections[id(self)] = self

    def _after_fork(self, parents_lock: threading.Lock) -> None:
        if parents_lock.locked():
            self._stuck.append(self._connection)
            self._connection = self.open = None
        elif self.path and self._connection:
            with _as_if_another_reads(self.path):
                self.close()

    def connect(self) -> SqliteTransaction:
        for other in _every_connection():
            other.lock.get()  # so that none is still a parent's
            if other._stuck and self.path and other.path == self.path:
                raise StoreError(_FORKED_IN_USE)
        connection = sqlite3.connect(
            self.path or ":memory:", timeout=0, isolation_level=None, check_same_thread=False
        )
        try:
            # Commits reach the operating system but do not wait for the disk; `tidy` does that, off the event loop.
            for pragma in ("journal_mode = WAL", "synchronous = NORMAL", "wal_autocheckpoint = 0"):
                connection.execute(f"PRAGMA {pragma}").fetchall()
        except sqlite3.Error:
            connection.close()
            raise
        self._connection, self.open = connection, SqliteTransaction(connection)
        return self.open

    def attempt(self, work: Callable[[SqliteTransaction], T], begin: str | None) -> T:
        """The caller holds the lock."""
        try:
            transaction = self.open or self.connect()
            if begin is None:
                return work(transaction)
            transaction.execute(begin)
            try:
                result = work(transaction)
                transaction.execute(self.ending)
            except BaseException:
                if self._connection and self._connection.in_transaction:
                    transaction.execute("ROLLBACK")
                raise
            return result
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _BUSY:
                raise Locked from None
            if self.path:
                self.close()  # a new connection sees a file that has been mended
            raise StoreError(f"SQLite: {error}") from error

    def attempt_now(self, work: Callable[[SqliteTransaction], T], begin: str) -> T:
        lock = self.lock.get()
        if not lock.acquire(blocking=False):
            raise Locked
        try:
            return self.attempt(work, begin)
        finally:
            lock.release()

    def wait_for(
        self,
        work: Callable[[SqliteTransaction], T],
        begin: str | None,
        is_hopeless: Callable[[float], bool] = lambda began: False,
    ) -> T:
        began, pause = None, 0.0002
        while True:
            try:
                with self.lock.get():
                    return self.attempt(work, begin)
            except Locked:
                began = began or time.monotonic()
                if time.monotonic() > began + PATIENCE or is_hopeless(began):
                    raise StoreError(
                        f"SQLite: the database stayed locked for {PATIENCE:g} s"
                    ) from None
                time.sleep(pause)
                pause = min(pause * 2, 0.01)

    def let_go(self) -> None:
        with self.lock.get():
            self.close()

    def close(self) -> None:
        """The caller holds the lock."""
        connection, self._connection, self.open = self._connection, None, None
        if connection:
            connection.close()


@contextmanager
def _as_if_another_reads(path: Path) -> Iterator[None]:
    """The last connection to close deletes the write-ahead log, which for an inherited one may be a newer log."""
    if sys.platform != "linux" or not path.exists():
        yield
        return
    import fcntl

    with path.open("rb") as file:
        # Unlike SQLite's own locks, this kind also holds against its own process.
        lock = struct.pack("hhqqi", fcntl.F_RDLCK, 0, *_READERS_BYTES, 0)
        fcntl.fcntl(file, fcntl.F_OFD_SETLKW, lock.ljust(32, b"\0"))
        yield


_connections: weakref.WeakValueDictionary[int, Connection] = weakref.WeakValueDictionary()
_paused: list[threading.Lock] = []


def _every_connection() -> list[Connection]:
    found = (reference() for reference in _connections.valuerefs())
    return sorted(filter(None, found), key=id)


def _pause() -> None:
    """A file is opened again when it is needed."""
    for connection in _every_connection():
        lock = connection.lock.get()
        lock.acquire()
        _paused.append(lock)
        if connection.path:
            connection.close()


def _resume() -> None:
    while _paused:
        _paused.pop().release()


around_forks(_pause, _resume, _resume)
