"""Reading a PostgreSQL URL as libpq does, though it was written for another client."""

import re
from typing import NamedTuple
from urllib.parse import unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from ..errors import ConfigError
from ..values.money import parse_whole
from .urls import bad_key, hides_a_password, is_libpq_keywords, split_url, unreadable

_DEFAULTS = {"connect_timeout": "2", "application_name": "x402-pricing"}
_OURS = {"schema": "x402_pricing", "pool_size": "8"}
# They tune another client's pool or prepared statements, or are a host's own marks.
_OF_NO_CONCERN = (
    *("pgbouncer", "connection_limit", "pool_timeout", "socket_timeout", "statement_cache_size"),
    *("prepared_statement_cache_size", "async_fallback", "supa", "workaround"),
)
_SSL_MODES = {
    "true": "require",
    "false": "disable",
}  # asyncpg's key, which also takes libpq's modes

_HOST_AND_PORT = re.compile(r"([\w.-]+):(\d+)")  # as SQLAlchemy takes one or more


class PostgresUrl(NamedTuple):
    conninfo: str
    schema: str
    pool_size: int


def read_postgres_url(url: str) -> PostgresUrl:
    options = _read_as_libpq(url) if is_libpq_keywords(url) else _read_url(url)
    shown = (value for key, value in options.items() if "password" not in key)
    if any(map(hides_a_password, shown)) or not re.fullmatch("[0-9,]*", options.get("port", "")):
        raise _unreadable()
    options = _DEFAULTS | _OURS | options
    schema = options.pop("schema")
    if not re.fullmatch("[a-z_][a-z0-9_]{0,62}", schema):
        raise ConfigError("the store's schema is a name in small letters, digits and _")
    pool_size = parse_whole(options.pop("pool_size"), "the store's pool_size", 1, 100)
    return PostgresUrl(make_conninfo("", **options), schema, pool_size)


def _read_url(url: str) -> dict[str, str]:
    keywords = {option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()}
    known = {*keywords, *_OURS, *_OF_NO_CONCERN, "ssl", "requiressl"}
    _, address, pairs = split_url(url, known.__contains__)
    # libpq ends the password at the first @, and sees none if a slash comes first.
    credentials = address.rpartition("@")[0]
    if ":" in credentials and ("@" in credentials or "/" in credentials):
        raise _unreadable()
    options = _read_as_libpq(f"postgresql://{address.replace(' ', '%20')}")
    hosts = []
    for position, pair in enumerate(pairs):
        key, _, value = map(unquote, pair.partition("="))
        if key not in known:
            raise bad_key("PostgreSQL", pairs, position)
        if key == "ssl":
            key, value = "sslmode", _SSL_MODES.get(value.lower(), value)
        elif key == "options" and re.search(r"-c\+|\+--", pair):  # as SQLAlchemy writes spaces
            value = unquote(pair.partition("=")[2].replace("+", " "))
        if key == "host" and (with_port := _HOST_AND_PORT.fullmatch(value)):
            hosts.append(with_port.groups())
        elif value and key not in _OF_NO_CONCERN:
            options[key] = value
    if hosts:
        options["host"], options["port"] = map(",".join, zip(*hosts, strict=True))
    return options


def _read_as_libpq(text: str) -> dict[str, str]:
    try:
        return {key: str(value) for key, value in conninfo_to_dict(text).items()}
    except (psycopg.Error, ValueError):  # its message may quote the password
        raise _unreadable() from None


def _unreadable() -> ConfigError:
    return unreadable("PostgreSQL", "postgresql://user:password@host:5432/database")
