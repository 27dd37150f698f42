"""A batch of commits as one PostgreSQL transaction, in two round trips: lock and read, then write."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any
from zlib import crc32

from ..values.json_codec import encode
from .commits import Address, Commit, Texts, Write
from .lost_answers import MARK_LASTS, Mark
from .postgres_pool import TIMEOUT, Connection
from .postgres_tables import PAYMENT_COLUMNS, PAYMENTS, escaped, payment_row

# Keys share so many locks, which keeps them within the server's table of locks however many workers there are.
_LOCKS = 1024
# A worker that freezes while it holds locks loses them before those who wait for it give up.
_BEGIN = f"""
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = {int(TIMEOUT * 800)};
    SELECT pg_advisory_xact_lock(%(space)s, lock) FROM unnest(%(locks)s::integer[]) AS lock;
"""
# One statement, so that all is read as of one moment. Subqueries, so that each is by its index.
_READ = f"""
    SELECT coalesce(CASE
        WHEN collection IS NULL THEN
            (SELECT value FROM {{s}}.vals WHERE key = name AND (expires IS NULL OR expires > %(now)s))
        WHEN collection = '{PAYMENTS}' THEN (SELECT body FROM {{s}}.payments WHERE id = name)
        ELSE (SELECT body FROM {{s}}.documents AS d WHERE d.collection = wanted.collection AND id = name)
    END, '')
    FROM (SELECT item->>0 AS collection, item->>1 AS name, place
        FROM json_array_elements(%(reads)s) WITH ORDINALITY AS items (item, place)) AS wanted
    ORDER BY place
"""
# Each takes its rows as JSON, under its own name.
_WRITES = {
    "set": """INSERT INTO {s}.vals SELECT * FROM json_populate_recordset(NULL::{s}.vals, %(set)s)
        ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires""",
    "unset": "DELETE FROM {s}.vals WHERE key = ANY(ARRAY(SELECT json_array_elements_text(%(unset)s)))",
    "save": """INSERT INTO {s}.documents SELECT * FROM json_populate_recordset(NULL::{s}.documents, %(save)s)
        ON CONFLICT (collection, id) DO UPDATE SET body = excluded.body""",
    "unsave": """DELETE FROM {s}.documents WHERE ctid = ANY(ARRAY(
        SELECT (SELECT ctid FROM {s}.documents WHERE collection = item->>0 AND id = item->>1)
        FROM json_array_elements(%(unsave)s) AS item))""",
    "pay": """INSERT INTO {s}.payments SELECT * FROM json_populate_recordset(NULL::{s}.payments, %(pay)s)
        ON CONFLICT (id) DO UPDATE SET {new_fields}""",
    "unpay": "DELETE FROM {s}.payments WHERE id = ANY(ARRAY(SELECT json_array_elements_text(%(unpay)s)))",
    "tag": """INSERT INTO {s}.tags SELECT item->>0, item->>1 FROM json_array_elements(%(tag)s) AS item
        ON CONFLICT DO NOTHING""",
    "add": """INSERT INTO {s}.counts AS old SELECT * FROM json_populate_recordset(NULL::{s}.counts, %(add)s)
        ON CONFLICT (name, field) DO UPDATE SET n = old.n + excluded.n, expires = excluded.expires""",
    "drop": """DELETE FROM {s}.counts USING json_array_elements(%(drop)s) AS item
        WHERE name = item->>0 AND field = item->>1""",
}
_MARK = """INSERT INTO {s}.marks VALUES (%(slot)s, %(number)s, %(until)s)
    ON CONFLICT (slot) DO UPDATE SET number = excluded.number, expires = excluded.expires"""


class Batch:
    def __init__(
        self, schema: str, commits: Sequence[Commit], mark: Mark, later_columns: tuple[str, ...]
    ) -> None:
        """`later_columns` are those that the table of payments is known to have."""
        self._new_fields = _new_fields(later_columns)
        self._schema, self._commits, self._mark = schema, commits, mark
        self._changing = [commit for commit in commits if commit.changes_something]
        self._right: list[Commit] = []

    @property
    def has_writes(self) -> bool:
        return any(commit.changes_something for commit in self._right)

    def check(self, connection: Connection) -> list[Texts | None]:
        """The answer for each commit, should `finish` succeed."""
        addresses = list({address: None for commit in self._commits for address in commit.reads})
        arguments: dict[str, object] = {
            "reads": encode([_stored(each) for each in addresses]),
            "now": time.time(),
        }
        statements = _READ
        if self._changing:
            statements = _BEGIN + _READ
            arguments |= self._locks(self._names_to_lock())
        rows = self._run(connection, statements, arguments)[-1]
        texts = {address: text for address, (text,) in zip(addresses, rows, strict=True)}

        answers: list[Texts | None] = []
        self._right = []
        for commit in self._commits:
            found = {address: texts[address] for address in commit.reads}
            answers.append(None if found == commit.reads else found)
            if found == commit.reads:
                self._right.append(commit)
                texts.update((address, write.text) for address, write in commit.writes.items())
        return answers

    def finish(self, connection: Connection, ending: str) -> None:
        if self.has_writes:
            rows = {kind: encode(each) for kind, each in _rows(self._right).items() if each}
            statements = ";".join([*(_WRITES[kind] for kind in rows), _MARK, ending])
            mark = self._mark._asdict() | {"until": time.time() + MARK_LASTS}
            self._run(connection, statements, rows | mark)
        elif self._changing:
            connection.run(ending)

    def was_made(self, connection: Connection) -> bool:
        """The batch held its slot's lock, so this first waits for it to end one way or the other."""
        statements = _BEGIN + "SELECT number FROM {s}.marks WHERE slot = %(slot)s; COMMIT"
        arguments = self._locks([self._mark.slot]) | {"slot": self._mark.slot}
        return self._run(connection, statements, arguments)[-1] == [(self._mark.number,)]

    def _names_to_lock(self) -> Iterable[str]:
        yield self._mark.slot
        for commit in self._changing:
            yield from (name for _, name in (*commit.reads, *commit.writes))
            yield from (tally.name for tally in commit.tallies)

    def _locks(self, names: Iterable[str]) -> dict[str, object]:
        """In order, so that two batches never wait for each other."""
        locks = sorted({crc32(name.encode()) % _LOCKS for name in names})
        return {"space": lock_space(self._schema), "locks": f"{{{','.join(map(str, locks))}}}"}

    def _run(self, connection: Connection, statements: str, arguments: object) -> list[list[Any]]:
        text = statements.format(s=f'"{self._schema}"', new_fields=self._new_fields)
        return connection.run(text, arguments)


@cache
def _new_fields(later_columns: tuple[str, ...]) -> str:
    names = (*PAYMENT_COLUMNS, *later_columns, "body")
    return ", ".join(f"{name} = excluded.{name}" for name in names)


def lock_space(schema: str) -> int:
    return crc32(f"x402-pricing {schema}".encode()) >> 1


def _stored(address: Address) -> Address:
    return address[0], escaped(address[1])


def _rows(commits: Sequence[Commit]) -> dict[str, list[object]]:
    rows: dict[str, list[object]] = {kind: [] for kind in _WRITES}
    writes = {address: write for commit in commits for address, write in commit.writes.items()}
    for address, write in writes.items():
        kind, row = _row(address, write)
        rows[kind].append(row)
    rows["tag"] += sorted(
        {(tag, escaped(tagged)) for commit in commits for tag, tagged in commit.tags}
    )

    added: Counter[tuple[str, str]] = Counter()
    expires = {}
    for tally in (tally for commit in commits for tally in commit.tallies):
        name = escaped(tally.name)
        added.update({(name, escaped(field)): count for field, count in tally.add.items()})
        expires[name] = tally.keep_for and time.time() + tally.keep_for
        rows["drop"] += [(name, escaped(field)) for field in tally.drop]
    for (name, field), count in added.items():
        rows["add"].append({"name": name, "field": field, "n": count, "expires": expires[name]})
    return rows


def _row(address: Address, write: Write) -> tuple[str, object]:
    collection, key = _stored(address)
    if collection is None:
        value = {"key": key, "value": write.text, "expires": write.expires}
        return ("set", value) if write.text else ("unset", key)
    if collection == PAYMENTS:
        return ("pay", payment_row(address[1], write.text)) if write.text else ("unpay", key)
    document = {"collection": collection, "id": key, "body": write.text}
    return ("save", document) if write.text else ("unsave", (collection, key))
