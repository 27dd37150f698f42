"""A store for many machines."""

import re
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import redis
from redis.exceptions import NoScriptError

from ..errors import CommitUnknown, StoreError
from ..processes import PerProcess
from ..values.json_codec import decode
from .base import FORMAT, PAGE, Counts, Value, pending_migrations
from .commits import Answer, Commit
from .lost_answers import LOOK_UP_FOR, MARK_LASTS, Mark, Marks, look_up
from .redis_commits import CLOSED, COMMIT, COMMIT_SHA, script_arguments
from .redis_url import TIMEOUT, read_redis_url
from .remote import RemoteStore

_PATIENT_TIMEOUT = LOOK_UP_FOR - TIMEOUT
_FOR_GOOD, _GONE = -1, -2  # as PTTL answers
_NEEDED = {"maxmemory_policy": "maxmemory-policy noeviction", "aof_enabled": "appendonly yes"}
# As the server says it, or as redis-py names its error.
_FROM_A_CLUSTER = re.compile(
    r"(moved|ask|(cluster)?crossslot|clusterdown)(error)?\b", re.IGNORECASE
)
_IS_A_CLUSTER = (
    "the server is a cluster, where a payment's keys must all be on one node; use a single primary, "
    "or for a cluster with one shard or one endpoint, add prefix={shop} to the URL, with its braces"
)


class _NotMade(StoreError):
    """Its answer was lost, and the server has since said that it did not, and never will, make it."""


class RedisStore(RemoteStore):
    def __init__(self, url: str) -> None:
        super().__init__()
        url_read = read_redis_url(url)
        self._prefix = url_read.prefix
        self._clients = PerProcess(url_read.client)
        # A server that was too slow for the commit may be as slow for the look-up.
        self._patient_clients = PerProcess(partial(url_read.client, _PATIENT_TIMEOUT))
        self._marks = Marks()

    @property
    def _client(self) -> Any:
        return self._clients.get()

    def stored_format(self) -> int:
        with self._translated():
            return int(self._client.get(f"{self._prefix}format") or 0)

    def prepare(self) -> None:
        # No format so far needs any set-up: keys appear as they are written.
        if pending_migrations(self.stored_format(), range(FORMAT)):
            with self._translated():
                self._client.set(f"{self._prefix}format", FORMAT)

    def commit(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        answers = self._run_scripts(commits)
        # These changed nothing, so they can be sent again. Redis forgets its scripts when it restarts.
        unrun = [
            place
            for place, answer in enumerate(answers)
            if isinstance(answer, NoScriptError | _NotMade)
        ]
        if unrun:
            try:
                with self._translated():
                    self._client.script_load(COMMIT)
                second_answers = self._run_scripts([commits[place] for place in unrun])
            except StoreError as error:
                second_answers = [error] * len(unrun)
            for place, answer in zip(unrun, second_answers, strict=True):
                answers[place] = answer
        return [
            self._failure(answer) if isinstance(answer, redis.RedisError) else answer
            for answer in answers
        ]

    def _run_scripts(self, commits: Sequence[Commit]) -> list[Answer]:
        """In one round trip."""
        mark = self._marks.take()
        with self._client.pipeline(transaction=False) as pipeline:
            for position, commit in enumerate(commits):
                arguments = script_arguments(commit, self._prefix, self._slot(mark))
                pipeline.evalsha(COMMIT_SHA, *arguments, position, mark.number)
            with self._translated():  # a failure to connect leaves no doubt
                pipeline.connection = self._client.connection_pool.get_connection()
            sent_at = time.monotonic()
            try:
                with self._translated():
                    replies = pipeline.execute(raise_on_error=False)
            except StoreError as lost:
                return self._look_up(commits, mark, lost, sent_at)
        self._marks.give_back(mark)
        return [_answer(commit, reply) for commit, reply in zip(commits, replies, strict=True)]

    def _look_up(
        self, commits: Sequence[Commit], mark: Mark, lost: StoreError, sent_at: float
    ) -> list[Answer]:
        if not any(commit.changes_something for commit in commits):
            return [lost] * len(commits)
        try:
            marked = look_up(partial(self._close_slot, mark), lost, sent_at)
        except CommitUnknown as unknown:
            return [unknown if commit.changes_something else lost for commit in commits]
        made = {position for position, number in marked.items() if number == str(mark.number)}
        not_made = _NotMade(str(lost))
        return [None if str(position) in made else not_made for position in range(len(commits))]

    def _close_slot(self, mark: Mark) -> dict[str, str]:
        slot = self._slot(mark)
        with self._translated(), self._patient_clients.get().pipeline() as pipeline:
            pipeline.hset(slot, CLOSED, "").expire(slot, MARK_LASTS).hgetall(slot)
            marked: dict[str, str] = pipeline.execute()[-1]
        return marked

    def _slot(self, mark: Mark) -> str:
        return f"{self._prefix}commits:{mark.slot}"

    def page(
        self,
        collection: str,
        after: str | None,
        newest_first: bool,
        limit: int,
        tag: str | None = None,
    ) -> list[tuple[str, str]]:
        with self._translated():
            while ids := self._ids(collection, after, newest_first, limit, tag):
                texts = self._client.hmget(f"{self._prefix}documents:{collection}", ids)
                if rows := [row for row in zip(ids, texts, strict=True) if row[1] is not None]:
                    return rows
                after = ids[-1]  # the whole page was deleted between the two reads
        return []

    def _ids(
        self, collection: str, after: str | None, newest_first: bool, limit: int, tag: str | None
    ) -> list[str]:
        if tag is None:
            index, lead, low, high = f"{self._prefix}index:{collection}", "", "-", "+"
        else:  # a semicolon is the character after a colon
            index, lead, low, high = f"{self._prefix}tags", f"{tag}:", f"[{tag}:", f"({tag};"
        beyond = None if after is None else f"({lead}{after}"
        if newest_first:
            members = self._client.zrevrangebylex(index, beyond or high, low, 0, limit)
        else:
            members = self._client.zrangebylex(index, beyond or low, high, 0, limit)
        return [member.removeprefix(lead) for member in members]

    def count(self, collection: str) -> int:
        with self._translated():
            return int(self._client.hlen(f"{self._prefix}documents:{collection}"))

    def count_between(self, collection: str, after: str, last: str) -> int:
        index = f"{self._prefix}index:{collection}"
        with self._translated():
            return int(self._client.zlexcount(index, f"({after}", f"[{last}"))

    def collections(self) -> list[str]:
        return self._names("documents:")

    def values(self, prefix: str = "") -> Iterator[Value]:
        keys = self._names("value:", prefix)
        for start in range(0, len(keys), PAGE):
            for key, text, expires in self._read_each("GET", "value:", keys[start : start + PAGE]):
                yield Value(key, decode(text), expires)

    def counts(self) -> list[Counts]:
        return [
            Counts(name, {field: int(n) for field, n in fields.items()}, expires)
            for name, fields, expires in self._read_each(
                "HGETALL", "counts:", self._names("counts:")
            )
        ]

    def _names(self, kind: str, prefix: str = "") -> list[str]:
        lead = self._prefix + kind
        pattern = re.sub(r"[][*?\\]", r"\\\g<0>", lead + prefix) + "*"
        with self._translated():
            keys = set(self._client.scan_iter(pattern, 10_000))  # a scan may give a key twice
        return sorted(key.removeprefix(lead) for key in keys)

    def _read_each(
        self, command: str, kind: str, names: Sequence[str]
    ) -> Iterator[tuple[str, Any, float | None]]:
        """Those that are still there, each with when it expires."""
        with self._translated(), self._client.pipeline(transaction=False) as pipeline:
            for name in names:
                key = self._prefix + kind + name
                pipeline.execute_command(command, key).pttl(key)
            replies = pipeline.execute()
        for name, content, life in zip(names, replies[::2], replies[1::2], strict=True):
            if content and life != _GONE:
                yield name, content, None if life == _FOR_GOOD else time.time() + life / 1000

    def read_counts(self, names: Sequence[str]) -> list[dict[str, int]]:
        with self._translated(), self._client.pipeline(transaction=False) as pipeline:
            for name in names:
                pipeline.hgetall(f"{self._prefix}counts:{name}")
            return [{field: int(n) for field, n in found.items()} for found in pipeline.execute()]

    def risks(self, only_grave: bool = False) -> list[str]:
        server = {}
        with self._translated(), suppress(redis.ResponseError):  # it is not allowed
            server = self._client.info()  # hosted servers commonly forbid CONFIG
        risks = []
        if server.get("maxmemory_policy", "noeviction") != "noeviction":
            risks.append("Redis may evict claims and payments; set maxmemory-policy noeviction")
        if only_grave:
            return risks
        if server.get("aof_enabled") == 0:
            risks.append("Redis loses recent payments when it stops; set appendonly yes")
        if server.get("role") == "slave":
            risks.append("Redis is a replica, whose next resync erases the ledger; use its primary")
        if server.get("cluster_enabled"):
            risks.append("Redis is a cluster, so sales stop if their keys move to another node")
        for field, wanted in _NEEDED.items():
            if field not in server:
                risks.append(
                    f"Redis's INFO is not allowed or does not say, so {wanted} could not be checked"
                )
        return risks

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        """Redis cannot undo, so they are made under a longer prefix, which is then cleared."""
        prefix = self._prefix
        self._prefix += f"check:{secrets.token_hex(8)}:"
        try:
            yield
        finally:
            with suppress(StoreError), self._translated():
                for name in self._names(""):
                    self._client.delete(self._prefix + name)
            self._prefix = prefix

    def close(self) -> None:
        for client in self._clients_made():
            client.close()

    def _clients_made(self) -> list[Any]:
        return list(filter(None, (self._clients.if_made(), self._patient_clients.if_made())))

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (redis.RedisError, OSError) as error:
            # The cause may quote a command, and with it a signature.
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> StoreError:
        # After a failover, the pool still holds connections to the old primary. New ones look
        # the name up again. Those in use are dropped when they fail in their turn.
        for client in self._clients_made():
            client.connection_pool.disconnect(inuse_connections=False)
        if _FROM_A_CLUSTER.match(type(error).__name__) or _FROM_A_CLUSTER.match(str(error)):
            return StoreError(f"Redis: {_IS_A_CLUSTER}")
        # An unknown command is quoted with its arguments, and that may be the one that logs in.
        return StoreError(f"Redis: {str(error).partition(', with args beginning')[0]}")


def _answer(commit: Commit, reply: list[str] | Exception) -> Answer:
    if isinstance(reply, Exception):
        return reply
    return dict(zip(commit.reads, reply, strict=True)) if reply else None
