"""A store for many machines."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from hashlib import sha1
from typing import Any, TypeVar
from urllib.parse import parse_qsl, urlencode

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from ..errors import ConfigError, StoreError
from ..flow import Step, drive, drive_async
from ..threads import Threads
from .base import Store, Tally, Transaction, pending_migrations
from .batches import Batches
from .redis_transactions import COMMIT, transact

T = TypeVar("T")

# Append only. The first format needs no set-up: its keys appear as they are written.
MIGRATIONS: list[Callable[["RedisStore"], None]] = [lambda store: None]
_COMMIT_SHA = sha1(COMMIT.encode()).hexdigest()
# One for each thread or greenlet. Past its own default of 100, redis-py raises rather than waits.
_MAX_CONNECTIONS = 10_000
_THREADS = Threads("redis", 32)


class RedisStore(Store):
    def __init__(self, url: str) -> None:
        address, _, query = url.partition("?")
        options = dict(parse_qsl(query))
        self._prefix = options.pop("prefix", "x402-pricing").removesuffix(":") + ":"
        try:
            # No retries: a commit whose answer was lost must not be run again.
            self._client: Any = redis.Redis.from_url(
                f"{address}?{urlencode(options)}",
                decode_responses=True,
                socket_timeout=2,
                socket_connect_timeout=2,
                retry=Retry(NoBackoff(), 0),
                max_connections=_MAX_CONNECTIONS,
            )
            self._client.connection_pool.connection_class(
                **self._client.connection_pool.connection_kwargs
            )
        except (TypeError, ValueError) as error:
            raise ConfigError(
                f"the store's Redis URL cannot be read ({error}); write redis://host:6379/0"
            ) from None
        self.commits = Batches[tuple[str, str], list[str]](
            lambda arguments: _THREADS.run(partial(self.commit, arguments))
        )

    def prepare(self) -> None:
        key = f"{self._prefix}format"
        with self._translated():
            stored = int(self._client.get(key) or 0)
            for version, migrate in enumerate(pending_migrations(stored, MIGRATIONS), stored + 1):
                migrate(self)
                self._client.set(key, version)

    def transact(self, work: Callable[[Transaction], T], write: bool = True) -> T:
        return drive(transact(work, self._prefix, partial(_Commit, self)))

    async def transact_async(self, work: Callable[[Transaction], T], write: bool) -> T:
        return await drive_async(transact(work, self._prefix, partial(_Commit, self)))

    def commit(self, arguments: Sequence[tuple[str, str]]) -> list[list[str] | Exception]:
        """Run the script for each pair of reads and writes, in one round trip."""
        with self._translated():
            answers = self._run_script(arguments)
            # Redis forgets its scripts when it restarts. These were not run, so they can be sent again.
            unrun = [n for n, answer in enumerate(answers) if isinstance(answer, NoScriptError)]
            if unrun:
                self._client.script_load(COMMIT)
                second_answers = self._run_script([arguments[place] for place in unrun])
                for place, answer in zip(unrun, second_answers, strict=True):
                    answers[place] = answer
        return [
            self._failure(answer) if isinstance(answer, Exception) else answer for answer in answers
        ]

    def _run_script(self, arguments: Sequence[tuple[str, str]]) -> list[Any]:
        with self._client.pipeline(transaction=False) as pipeline:
            for reads, writes in arguments:
                pipeline.evalsha(_COMMIT_SHA, 0, reads, writes)
            return list(pipeline.execute(raise_on_error=False))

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

    def tally(self, tallies: Sequence[Tally]) -> list[dict[str, int]]:
        with self._translated(), self._client.pipeline() as pipeline:
            places = []
            for tally in tallies:
                name = f"{self._prefix}counts:{tally.name}"
                for field, count in tally.add.items():
                    pipeline.hincrby(name, field, count)
                if tally.add and tally.keep_for:
                    pipeline.expire(name, int(tally.keep_for) + 1)
                if tally.drop:
                    pipeline.hdel(name, *tally.drop)
                places.append(len(pipeline) if tally.read else None)
                if tally.read:
                    pipeline.hgetall(name)
            answers = pipeline.execute()
        return [
            {} if place is None else {key: int(n) for key, n in answers[place].items()}
            for place in places
        ]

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
        self._client.connection_pool.disconnect(inuse_connections=False)
        return StoreError(f"Redis: {error}")


class _Commit(Step):
    def __init__(self, store: RedisStore, reads: str, writes: str) -> None:
        self._store, self._arguments = store, (reads, writes)

    def run(self) -> list[str]:
        [answer] = self._store.commit([self._arguments])
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def run_async(self) -> list[str]:
        return await self._store.commits.submit(self._arguments)
