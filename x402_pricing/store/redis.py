"""A store for many machines."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, urlencode

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from ..errors import CommitUnknown, ConfigError, StoreError
from .base import pending_migrations
from .lost_answers import LOOK_UP_FOR, MARK_LASTS, Mark, Marks, look_up
from .redis_commits import CLOSED, COMMIT, COMMIT_SHA, reads_and_writes
from .remote import Answer, Commit, RemoteStore

# Append only. The first format needs no set-up: its keys appear as they are written.
MIGRATIONS: list[Callable[["RedisStore"], None]] = [lambda store: None]
# One for each thread or greenlet. Past its own default of 100, redis-py raises rather than waits.
_MAX_CONNECTIONS = 10_000
_TIMEOUT = 2.0


class RedisStore(RemoteStore):
    def __init__(self, url: str) -> None:
        super().__init__()
        address, _, query = url.partition("?")
        options = dict(parse_qsl(query))
        self._prefix = options.pop("prefix", "x402-pricing").removesuffix(":") + ":"
        url = f"{address}?{urlencode(options)}"
        self._client = _client_for(url, _TIMEOUT)
        # A server that was too slow for the commit may be as slow for the look-up.
        self._patient_client = _client_for(url, LOOK_UP_FOR)
        self._marks = Marks()

    def prepare(self) -> None:
        key = f"{self._prefix}format"
        with self._translated():
            stored = int(self._client.get(key) or 0)
            for version, migrate in enumerate(pending_migrations(stored, MIGRATIONS), stored + 1):
                migrate(self)
                self._client.set(key, version)

    def commit(self, commits: Sequence[Commit]) -> Sequence[Answer]:
        answers = self._run_scripts(commits)
        # Redis forgets its scripts when it restarts. These were not run, so they can be sent again.
        unrun = [n for n, answer in enumerate(answers) if isinstance(answer, NoScriptError)]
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
                arguments = reads_and_writes(commit, self._prefix)
                pipeline.evalsha(COMMIT_SHA, 0, *arguments, self._slot(mark), position, mark.number)
            with self._translated():  # a failure to connect leaves no doubt
                pipeline.connection = self._client.connection_pool.get_connection()
            try:
                with self._translated():
                    replies = pipeline.execute(raise_on_error=False)
            except StoreError as lost:
                return self._look_up(commits, mark, lost)
        self._marks.give_back(mark)
        return [_answer(commit, reply) for commit, reply in zip(commits, replies, strict=True)]

    def _look_up(self, commits: Sequence[Commit], mark: Mark, lost: StoreError) -> list[Answer]:
        if not any(commit.changes_something for commit in commits):
            return [lost] * len(commits)
        try:
            marked = look_up(partial(self._close_slot, mark), lost)
        except CommitUnknown as unknown:
            return [unknown if commit.changes_something else lost for commit in commits]
        made = {position for position, number in marked.items() if number == str(mark.number)}
        return [None if str(position) in made else lost for position in range(len(commits))]

    def _close_slot(self, mark: Mark) -> dict[str, str]:
        slot = self._slot(mark)
        with self._translated(), self._patient_client.pipeline() as pipeline:
            pipeline.hset(slot, CLOSED, "").expire(slot, MARK_LASTS).hgetall(slot)
            marked: dict[str, str] = pipeline.execute()[-1]
        return marked

    def _slot(self, mark: Mark) -> str:
        return f"{self._prefix}commits:{mark.slot}"

    def page(
        self, collection: str, after: str | None, newest_first: bool, limit: int
    ) -> list[tuple[str, str]]:
        listing, start, end = (
            ("ZREVRANGEBYLEX", "+", "-") if newest_first else ("ZRANGEBYLEX", "-", "+")
        )
        with self._translated():
            while True:
                start = start if after is None else f"({after}"
                index = f"{self._prefix}index:{collection}"
                ids = self._client.execute_command(listing, index, start, end, "LIMIT", 0, limit)
                texts = (
                    self._client.hmget(f"{self._prefix}documents:{collection}", ids) if ids else []
                )
                rows = [row for row in zip(ids, texts, strict=True) if row[1] is not None]
                if rows or not ids:
                    return rows
                after = ids[-1]  # the whole page was deleted between the two reads

    def read_counts(self, names: Sequence[str]) -> list[dict[str, int]]:
        with self._translated(), self._client.pipeline(transaction=False) as pipeline:
            for name in names:
                pipeline.hgetall(f"{self._prefix}counts:{name}")
            return [{field: int(n) for field, n in found.items()} for found in pipeline.execute()]

    def risks(self) -> list[str]:
        with self._translated():
            try:
                server = self._client.info()  # hosted servers commonly forbid CONFIG
            except redis.ResponseError:
                return []
        risks = []
        if server.get("aof_enabled") == 0:
            risks.append("Redis loses recent payments when it stops; set appendonly yes")
        if server.get("maxmemory_policy", "noeviction") != "noeviction":
            risks.append("Redis may evict claims; set maxmemory-policy noeviction")
        return risks

    def close(self) -> None:
        self._client.close()
        self._patient_client.close()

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
        for client in (self._client, self._patient_client):
            client.connection_pool.disconnect(inuse_connections=False)
        return StoreError(f"Redis: {error}")


def _client_for(url: str, timeout: float) -> Any:
    try:
        # No retries: a commit whose answer was lost must not be run again.
        client = redis.Redis.from_url(
            url,
            decode_responses=True,
            socket_timeout=timeout,
            socket_connect_timeout=_TIMEOUT,
            retry=Retry(NoBackoff(), 0),
            max_connections=_MAX_CONNECTIONS,
        )
        client.connection_pool.connection_class(**client.connection_pool.connection_kwargs)
    except (TypeError, ValueError) as error:
        raise ConfigError(
            f"the store's Redis URL cannot be read ({error}); write redis://host:6379/0"
        ) from None
    return client


def _answer(commit: Commit, reply: list[str] | Exception) -> Answer:
    if isinstance(reply, Exception):
        return reply
    return dict(zip(commit.reads, reply, strict=True)) if reply else None
