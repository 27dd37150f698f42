"""A store for many machines, on disk."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from ..errors import CommitUnknown, StoreError, log
from ..values.json_codec import decode
from .base import PAGE, Counts, Value, grouped_counts, pending_migrations
from .commits import Answer, BadData, Commit
from .health import PATIENCE
from .lost_answers import Marks, look_up
from .postgres_commits import Batch, lock_space
from .postgres_pool import Connection, Disconnected, Pool
from .postgres_tables import LATER_COLUMNS, MIGRATIONS, PAYMENTS, escaped, unescaped
from .remote import RemoteStore

T = TypeVar("T")

_LAST = "\U0010ffff"  # sorts after every key
_SLOW = 60.0  # seconds for a migration, or for counting a table
_MIGRATION_LOCK = -1  # those of commits count from 0
_IN_FORCE = "(expires IS NULL OR expires > %s)"
_COLUMNS = "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(%s) AND attname = ANY(%s)"
# A URL that was written for Prisma often says schema=public, which Supabase serves to anyone.
_OPEN_TO_ANON = """SELECT 1 FROM pg_roles, pg_class WHERE rolname = 'anon' AND pg_class.oid = to_regclass(%s)
    AND has_table_privilege(pg_roles.oid, pg_class.oid, 'SELECT') AND NOT relrowsecurity
    AND has_schema_privilege(pg_roles.oid, relnamespace, 'USAGE')"""


class PostgresStore(RemoteStore):
    def __init__(self, url: str) -> None:
        super().__init__()
        self._pool = Pool(url, self.health.has_fallen_since)
        self._schema = f'"{self._pool.schema}"'
        self._marks = Marks()
        self._ending = "COMMIT"
        self._later_columns: tuple[str, ...] = ()
        self._has_warned = False

    def stored_format(self) -> int:
        with self._pool.own_connection() as connection:
            return self._format(connection)

    def prepare(self) -> None:
        if pending_migrations(self.stored_format(), MIGRATIONS):
            self._migrate()
        if len(self._later_columns) < len(LATER_COLUMNS) and self._ending == "COMMIT":
            self._add_later_columns()

    def _add_later_columns(self) -> None:
        """Selling needs none of them, so payments must not queue behind this while it waits for a long query."""
        table = f"{self._schema}.payments"
        found = self._select(_COLUMNS, table, list(LATER_COLUMNS))
        self._later_columns = tuple(name for (name,) in found)
        if len(found) == len(LATER_COLUMNS):
            return
        additions = (f"ADD IF NOT EXISTS {name} {kind}" for name, kind in LATER_COLUMNS.items())
        statement = f"ALTER TABLE {table} {', '.join(additions)}"
        try:
            with self._pool.own_connection() as connection:
                connection.run(f"BEGIN; SET LOCAL lock_timeout = 300; {statement}; COMMIT")
        except StoreError as error:
            if not self._has_warned:
                message = "the payments table lacks some columns (%s); if that lasts, have its owner run: %s"
                log.warning(message, error, statement)
            self._has_warned = True
        else:
            self._later_columns = tuple(LATER_COLUMNS)

    def _migrate(self) -> None:
        with self._pool.own_connection(_SLOW) as connection:
            lock = "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(%s, %s)"
            connection.run(lock, (lock_space(self._pool.schema), _MIGRATION_LOCK))
            # Not IF NOT EXISTS, which needs the right to create schemas even if it does exist.
            find_schema = "SELECT 1 FROM pg_namespace WHERE nspname = %s"
            if not connection.run(find_schema, [self._pool.schema])[0]:
                connection.run(f"CREATE SCHEMA {self._schema}")
            for migration in pending_migrations(self._format(connection), MIGRATIONS):
                connection.run(migration.format(s=self._schema))
            # It has no primary key, and a table that is published cannot be updated without one.
            connection.run(f"ALTER TABLE {self._schema}.store_format REPLICA IDENTITY FULL")
            connection.run(
                f"UPDATE {self._schema}.store_format SET version = {len(MIGRATIONS)}; {self._ending}"
            )

    def _format(self, connection: Connection) -> int:
        find_table = "SELECT 1 FROM pg_tables WHERE schemaname = %s AND tablename = 'store_format'"
        if not connection.run(find_table, [self._pool.schema])[0]:
            return 0
        rows = connection.run(f"SELECT version FROM {self._schema}.store_format")[0]
        if not rows:
            raise StoreError(
                "PostgreSQL: row-level security hides our tables from this user; "
                "connect as their owner, or give this user a policy on each"
            )
        return int(rows[0][0])

    def commit(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        try:
            return _despite_restarts(partial(self._commit_together, commits))
        except CommitUnknown as unknown:
            unread = StoreError("PostgreSQL: the server went away")
            return [unknown if commit.changes_something else unread for commit in commits]
        except BadData as refusal:
            if len(commits) == 1:
                return [refusal]
        # One of them, with a key too long for an index for instance, must not fail the others.
        return [answer for commit in commits for answer in self._alone(commit)]

    def _alone(self, commit: Commit) -> Sequence[Answer]:
        try:
            return self.commit([commit])
        except StoreError as error:
            return [error]

    def _commit_together(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        mark, sent_at = self._marks.take(), time.monotonic()
        batch = Batch(self._pool.schema, commits, mark, self._later_columns)
        try:
            with self._pool.connection() as connection:
                answers = batch.check(connection)
                batch.finish(connection, self._ending)
        except BadData:
            raise
        except StoreError as lost:
            if batch.has_writes and look_up(partial(self._was_made, batch), lost, sent_at):
                return answers
            raise
        self._marks.give_back(mark)
        return answers

    def _was_made(self, batch: Batch) -> bool:
        with self._pool.own_connection() as connection:
            return batch.was_made(connection)

    def page(
        self,
        collection: str,
        after: str | None,
        newest_first: bool,
        limit: int,
        tag: str | None = None,
    ) -> list[tuple[str, str]]:
        beyond, order, start = ("<", "DESC", _LAST) if newest_first else (">", "ASC", "")
        source, arguments = self._documents_of(collection)
        if tag is not None:
            # OFFSET 0 keeps the planner from reading the ledger in place of the tags.
            source = f"""{self._schema}.tags,
                LATERAL (SELECT body FROM {source} AND id = tags.id OFFSET 0) AS found WHERE tag = %s"""
            arguments.append(tag)
        query = f"SELECT id, body FROM {source} AND id {beyond} %s ORDER BY id {order} LIMIT %s"
        rows = self._select(query, *arguments, start if after is None else escaped(after), limit)
        return [(unescaped(document_id), body) for document_id, body in rows]

    def _documents_of(self, collection: str) -> tuple[str, list[object]]:
        if collection == PAYMENTS:
            return f"{self._schema}.payments WHERE true", []
        return f"{self._schema}.documents WHERE collection = %s", [collection]

    def count(self, collection: str) -> int:
        source, arguments = self._documents_of(collection)
        with self._pool.own_connection(_SLOW) as connection:
            return int(connection.run(f"SELECT count(*) FROM {source}", arguments)[0][0][0])

    def count_between(self, collection: str, after: str, last: str) -> int:
        source, arguments = self._documents_of(collection)
        query = f"SELECT count(*) FROM {source} AND id > %s AND id <= %s"
        return int(self._select(query, *arguments, escaped(after), escaped(last))[0][0])

    def collections(self) -> list[str]:
        rows = self._select(f"SELECT DISTINCT collection FROM {self._schema}.documents")
        has_payments = bool(self.page(PAYMENTS, None, False, 1))
        return sorted([name for (name,) in rows] + [PAYMENTS] * has_payments)

    def values(self, prefix: str = "") -> Iterator[Value]:
        query = f"""SELECT key, value, expires FROM {self._schema}.vals
            WHERE key >= %s AND key < %s AND {_IN_FORCE} ORDER BY key LIMIT %s"""
        start, end = escaped(prefix), escaped(prefix) + _LAST
        while rows := self._select(query, start, end, time.time(), PAGE):
            yield from (Value(unescaped(key), decode(text), expires) for key, text, expires in rows)
            start = rows[-1][0] + "\1"

    def counts(self) -> list[Counts]:
        return self._counts_where("true")

    def read_counts(self, names: Sequence[str]) -> list[dict[str, int]]:
        found = self._counts_where("name = ANY(%s)", [escaped(name) for name in names])
        by_name = {counts.name: counts.fields for counts in found}
        return [by_name.get(name, {}) for name in names]

    def _counts_where(self, condition: str, *arguments: object) -> list[Counts]:
        query = f"SELECT name, field, n, expires FROM {self._schema}.counts WHERE {condition} AND {_IN_FORCE}"
        return grouped_counts(
            (unescaped(name), unescaped(field), count, expires)
            for name, field, count, expires in self._select(query, *arguments, time.time())
        )

    def tidy(self, sweep: bool) -> None:
        for table in ("vals", "counts", "marks") if sweep else ():
            # It waits for no lock, so it cannot deadlock with a commit.
            self._select(
                f"""DELETE FROM {self._schema}.{table} WHERE ctid = ANY(ARRAY(
                    SELECT ctid FROM {self._schema}.{table} WHERE expires < %s FOR UPDATE SKIP LOCKED
                ))""",
                time.time(),
            )

    def risks(self, only_grave: bool = False) -> list[str]:
        risks = []
        if self._select(_OPEN_TO_ANON, f"{self._schema}.vals"):
            risks.append(
                "PostgreSQL's role anon can read our tables, so Supabase may publish the secret and "
                "the ledger; move them to a schema of their own"
            )
        query = "SELECT name FROM pg_settings WHERE name IN ('fsync', 'synchronous_commit') AND setting = 'off'"
        for (name,) in () if only_grave else self._select(query):
            risks.append(f"PostgreSQL has {name} off, so a crash can lose payments; set it to on")
        return risks

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        with ExitStack() as undoing:
            undoing.callback(setattr, self, "_ending", self._ending)
            self._ending = "ROLLBACK"
            if (
                not self.stored_format()
            ):  # its tables must last from one step to the next, and no longer
                undoing.enter_context(self._pool.one_transaction(_SLOW))
                self._ending = "SELECT"
            yield

    def close(self) -> None:
        self._pool.close()

    def _select(self, query: str, *arguments: object) -> list[Any]:
        def attempt() -> list[Any]:
            with self._pool.connection() as connection:
                results = connection.run(query, arguments)
            return results[0] if results else []

        return _despite_restarts(attempt)


def _despite_restarts(attempt: Callable[[], T]) -> T:
    """After a restart, each connection in the pool fails once."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return attempt()
        except Disconnected:
            if time.monotonic() > deadline:
                raise
