"""Where claims, the ledger, demand and records live. The store is chosen by its URL."""

from pathlib import Path

from ..errors import ConfigError, excerpt
from .base import Store
from .sqlite import SqliteStore

DEFAULT_PATH = Path(".x402-pricing") / "store.db"


def sqlite_path(url: str | None) -> Path | None:
    if url is None:
        return DEFAULT_PATH
    scheme, _, path = url.partition(":///")
    return (
        Path(path).expanduser()
        if scheme.lower() == "sqlite" and path not in ("", ":memory:")
        else None
    )


def is_in_memory(url: str | None) -> bool:
    """Such a store belongs to one process, and ends with it."""
    return url is not None and url.lower().startswith(("memory://", "sqlite:///:memory:"))


def _is_redis(url: str) -> bool:
    return url.lower().startswith(("redis://", "rediss://"))


def _is_postgres(url: str) -> bool:
    return url.lower().startswith(("postgresql://", "postgres://"))


def check_store_url(url: str) -> str:
    url = url.strip()
    if not (sqlite_path(url) or is_in_memory(url) or _is_redis(url) or _is_postgres(url)):
        raise ConfigError(
            f"{excerpt(url.rpartition('@')[2])} is not a store; write sqlite:///relative/path.db, "
            "sqlite:////absolute/path.db, postgresql://user:password@host/database, redis://host:6379/0 or memory://"
        )
    return url


def open_store(url: str | None) -> Store:
    if url and _is_redis(url):
        try:
            from .redis import RedisStore
        except ImportError:
            raise ConfigError(
                "a Redis store needs the redis extra; install x402-pricing[redis]"
            ) from None
        return RedisStore(url)
    if url and _is_postgres(url):
        try:
            from .postgres import PostgresStore
        except ImportError:
            raise ConfigError(
                "a PostgreSQL store needs the postgres extra; install x402-pricing[postgres]"
            ) from None
        return PostgresStore(url)
    return SqliteStore(sqlite_path(url))
