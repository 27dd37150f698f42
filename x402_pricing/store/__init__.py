"""Where claims, the ledger, demand and records live. The store is chosen by its URL."""

from ..errors import ConfigError
from .base import Store
from .sqlite import SqliteStore
from .urls import check_store_url, is_in_memory, is_postgres, is_redis, sqlite_path

__all__ = ["check_store_url", "is_in_memory", "open_store", "sqlite_path"]


def open_store(url: str | None) -> Store:
    if url and is_redis(url):
        try:
            from .redis import RedisStore
        except ImportError:
            raise ConfigError(
                "a Redis store needs the redis extra; install x402-pricing[redis]"
            ) from None
        return RedisStore(url)
    if url and is_postgres(url):
        try:
            from .postgres import PostgresStore
        except ImportError:
            raise ConfigError(
                "a PostgreSQL store needs the postgres extra; install x402-pricing[postgres]"
            ) from None
        return PostgresStore(url)
    return SqliteStore(sqlite_path(url))
