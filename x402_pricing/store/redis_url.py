"""Reading a Redis URL as redis-py does, though it was written for Celery or Valkey."""

import re
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from .urls import bad_key, hides_a_password, split_url, unreadable

TIMEOUT = 2.0
# One for each thread or greenlet. Past its own default of 100, redis-py raises rather than waits.
_MAX_CONNECTIONS = 10_000
_SCHEMES = {"valkey": "redis", "valkeys": "rediss", "redis+socket": "unix", "socket": "unix"}
_FROM_CELERY = {
    "ssl_cert_reqs=cert_required": "ssl_cert_reqs=required",
    "ssl_cert_reqs=cert_optional": "ssl_cert_reqs=optional",
    "ssl_cert_reqs=cert_none": "ssl_cert_reqs=none",
}


class RedisUrl(NamedTuple):
    url: str  # for redis-py
    prefix: str

    def client(self, timeout: float = TIMEOUT) -> Any:
        # No retries: a commit whose answer was lost must not be run again.
        return redis.Redis.from_url(
            self.url,
            decode_responses=True,
            socket_timeout=timeout,
            socket_connect_timeout=TIMEOUT,
            retry=Retry(NoBackoff(), 0),
            max_connections=_MAX_CONNECTIONS,
        )


def read_redis_url(url: str) -> RedisUrl:
    scheme, address, pairs = split_url(url, bool)
    # redis-py ends the host at the first of these, even within a password.
    credentials = address.rpartition("@")[0]
    is_cut_short = ":" in credentials and re.search("[/?#]", credentials)
    base, prefix, options = f"{_SCHEMES.get(scheme, scheme)}://{address}", "x402-pricing", []
    if is_cut_short or hides_a_password(address) or not _is_usable(base):
        raise unreadable("Redis", "redis://:password@host:6379/0")
    for position, pair in enumerate(pairs):
        key, _, value = pair.partition("=")
        if key != "password" and hides_a_password(value):
            raise bad_key("Redis", pairs, position)
        if key == "prefix":
            prefix = unquote_plus(value) or prefix
            continue
        option = f"db={value}" if key == "virtual_host" else _FROM_CELERY.get(pair.lower(), pair)
        if "@" in key or not _is_usable(f"{base}?{option}"):
            raise bad_key("Redis", pairs, position)
        options.append(option.replace("#", "%23"))
    return RedisUrl(f"{base}?{'&'.join(options)}", prefix.removesuffix(":") + ":")


def _is_usable(url: str) -> bool:
    """It makes a connection's object, and does not connect."""
    try:
        pool = RedisUrl(url, "").client().connection_pool
        pool.connection_class(**pool.connection_kwargs)
    except Exception:  # of many kinds, and any may quote the password
        return False
    return True
