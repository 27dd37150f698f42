"""Telling a store's kind from its URL, and splitting the URL without quoting its password.

A generated password may hold any of `@ / ? # &`, and then looks like a host, a path or a key.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from ..errors import ConfigError, excerpt

DEFAULT_PATH = Path(".x402-pricing") / "store.db"
# Celery puts db+ before SQLAlchemy's, which may name a driver.
_SQLITE = re.compile(r"(?:db\+)?sqlite(\+\w+)?:///(.*)", re.IGNORECASE | re.DOTALL)
_POSTGRES = re.compile(r"(db\+)?(postgres(ql)?|postgis|pgsql)(\+\w+)?://", re.IGNORECASE)
_LIBPQ_KEYWORDS = re.compile(r"(host|hostaddr|port|dbname|user|password|service|sslmode)\s*=")
_REDIS = re.compile(r"(rediss?|valkeys?|unix|(redis\+)?socket)://", re.IGNORECASE)
_SAFE_TO_QUOTE = re.compile(r"[\w+.-]{1,40}://|[\w./~\\-]*\Z")


def sqlite_path(url: str | None) -> Path | None:
    if url is None:
        return DEFAULT_PATH
    found = _SQLITE.match(url)
    if found is None:
        return None
    driver, path = found.groups()
    path = path.partition("?")[0] if driver else path
    return None if path in ("", ":memory:") else Path(path).expanduser()


def is_in_memory(url: str | None) -> bool:
    """Such a store belongs to one process, and ends with it."""
    if url is None:
        return False
    found = _SQLITE.match(url)
    return url.lower().startswith("memory://") or bool(found and found[2].startswith(":memory:"))


def is_redis(url: str) -> bool:
    return bool(_REDIS.match(url))


def is_postgres(url: str) -> bool:
    return bool(_POSTGRES.match(url)) or is_libpq_keywords(url)


def is_libpq_keywords(url: str) -> bool:
    return bool(_LIBPQ_KEYWORDS.match(url))


def check_store_url(url: str) -> str:
    url = url.strip()
    if not (sqlite_path(url) or is_in_memory(url) or is_redis(url) or is_postgres(url)):
        start = _SAFE_TO_QUOTE.match(url)
        raise ConfigError(
            f"{excerpt(start[0]) if start else 'this'} is not a store; write sqlite:///relative/path.db, "
            "sqlite:////absolute/path.db, postgresql://user:password@host/database, redis://host:6379/0 or memory://"
        )
    return url


def split_url(url: str, is_key: Callable[[str], bool]) -> tuple[str, str, list[str]]:
    """Its scheme, its address, and the `key=value` pairs of its query, all as they are written."""
    scheme, _, rest = url.partition("://")
    last_at = rest.rfind("@")
    for mark in re.finditer(r"\?(?=(\w*))", rest):
        if mark.start() > last_at or is_key(mark[1]):
            pairs = rest[mark.end() :].split("&")
            return scheme.lower(), rest[: mark.start()], list(filter(None, pairs))
    return scheme.lower(), rest, []


def hides_a_password(value: str) -> bool:
    """As a host or an option does after the wrong separator. A library's error would quote it."""
    return bool(re.search(r"[,;?&\s](password|pwd)\s*=", value, re.IGNORECASE))


def unreadable(kind: str, example: str) -> ConfigError:
    return ConfigError(
        f"the store's {kind} URL cannot be read; write {example}, "
        "with any of @ / ? # & % [ ] in the password percent-encoded"
    )


def bad_key(kind: str, pairs: Sequence[str], position: int) -> ConfigError:
    key = pairs[position].partition("=")[0]
    follows_a_password = any("password" in pair.lower() for pair in pairs[:position])
    if follows_a_password or "@" in "".join(pairs[position:]):
        return ConfigError(
            f"key {position + 1} of the store's {kind} URL cannot be used; remove or correct it, "
            "or if it is part of the password, percent-encode that"
        )
    return ConfigError(
        f"{excerpt(key)} in the store's {kind} URL cannot be used; remove or correct it"
    )
