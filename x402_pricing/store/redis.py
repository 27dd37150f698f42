"""A store for many machines. A transaction notes what it reads, and commits only if none of that has changed."""

import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar
from urllib.parse import parse_qsl, urlencode

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from ..errors import ConfigError, StoreError
from ..values.json_codec import decode, encode
from .base import Store, Tally, Transaction, pending_migrations

T = TypeVar("T")

# Append only. The first format needs no set-up: its keys appear as they are written.
MIGRATIONS: list[Callable[["RedisStore"], None]] = [lambda store: None]
PATIENCE = 5.0
# One for each thread or greenlet. Past its own default of 100, redis-py raises rather than waits.
_MAX_CONNECTIONS = 10_000
_COMMIT = """
local reads, writes = cjson.decode(ARGV[1]), cjson.decode(ARGV[2])
for _, read in ipairs(reads) do
    if (redis.call(unpack(read, 2)) or '') ~= read[1] then return 0 end
end
for _, write in ipairs(writes) do redis.call(unpack(write)) end
return 1
"""


class _Transaction(Transaction):
    def __init__(self, client: Any, prefix: str) -> None:
        self._client, self._prefix = client, prefix
        self._seen: dict[tuple[str, ...], str] = {}
        self.reads: list[tuple[str, ...]] = []
        self.writes: list[tuple[str, ...]] = []

    def _read(self, *command: str) -> object:
        if command not in self._seen:
            self._seen[command] = self._client.execute_command(*command) or ""
            self.reads.append((self._seen[command], *command))
        return decode(self._seen[command] or "null")

    def get(self, key: str) -> object:
        return self._read("GET", f"{self._prefix}value:{key}")

    def set(self, key: str, value: object, expires: float | None = None) -> None:
        name = f"{self._prefix}value:{key}"
        self._seen["GET", name] = text = encode(value)
        if value is None:
            self.writes.append(("DEL", name))
        else:
            life = (
                () if expires is None else ("PX", str(max(1, int((expires - time.time()) * 1000))))
            )
            self.writes.append(("SET", name, text, *life))

    def load(self, collection: str, document_id: str) -> object:
        return self._read("HGET", f"{self._prefix}documents:{collection}", document_id)

    def save(self, collection: str, document_id: str, document: object) -> None:
        name, index = f"{self._prefix}documents:{collection}", f"{self._prefix}index:{collection}"
        self._seen["HGET", name, document_id] = text = encode(document)
        if document is None:
            self.writes += [("HDEL", name, document_id), ("ZREM", index, document_id)]
        else:
            self.writes += [("HSET", name, document_id, text), ("ZADD", index, "0", document_id)]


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
        self._commit = self._client.register_script(_COMMIT)

    def prepare(self) -> None:
        key = f"{self._prefix}format"
        with self._translated():
            stored = int(self._client.get(key) or 0)
            for version, migrate in enumerate(pending_migrations(stored, MIGRATIONS), stored + 1):
                migrate(self)
                self._client.set(key, version)

    def transact(self, work: Callable[[Transaction], T], write: bool = True) -> T:
        deadline, pause = time.monotonic() + PATIENCE, 0.001
        with self._translated():
            while time.monotonic() < deadline:
                transaction = _Transaction(self._client, self._prefix)
                result = work(transaction)
                if not transaction.writes or self._commit(
                    args=[encode(transaction.reads), encode(transaction.writes)]
                ):
                    return result
                time.sleep(random.uniform(0, pause))
                pause = min(pause * 2, 0.05)
        raise StoreError(f"Redis: other workers kept changing the same records for {PATIENCE:g} s")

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
            # After a failover, the pool still holds connections to the old primary. New ones look
            # the name up again. Those in use are dropped when they fail in their turn.
            self._client.connection_pool.disconnect(inuse_connections=False)
            # The cause may quote a command, and with it a signature.
            raise StoreError(f"Redis: {error}") from None
