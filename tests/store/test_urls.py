"""The URLs that sellers have, and those that a password has spoiled. No name is looked up."""

import logging
import random
import socket
from contextlib import closing
from pathlib import Path

import pytest
from psycopg.conninfo import conninfo_to_dict
from redis.connection import parse_url

from x402_pricing import ConfigError, Pricing
from x402_pricing.store import is_in_memory, open_store, sqlite_path
from x402_pricing.store.postgres_url import read_postgres_url
from x402_pricing.store.redis_url import read_redis_url

from ..support.commands import cli
from ..support.shops import SELLER

OUR_DEFAULTS = {"connect_timeout": "2", "application_name": "x402-pricing"}


@pytest.fixture
def no_names(monkeypatch):
    def fail(*_, **__):
        raise socket.gaierror(-2, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", fail)


def options_of(url):
    return conninfo_to_dict(read_postgres_url(url).conninfo)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://shop:a+b@db/shop?password=c+d%2B",
        "postgresql://shop:a?b#c&d=e@db:5432/shop?sslmode=require",
        "postgres://shop:a%40b%2F@db1:1,db2:2/shop?target_session_attrs=read-write",
        "postgresql:///shop?host=%2Fcloudsql%2Fa%3Ab&user=me@corp",
        "postgresql://[::1]:5432/my%20shop?options=-c%20search_path%3Dapp&connect_timeout=9",
        "host=db dbname=shop password='a b\\'c'",
    ],
)
def test_a_postgres_url_is_read_as_libpq_reads_it(url):
    assert options_of(url) == OUR_DEFAULTS | conninfo_to_dict(url)


@pytest.mark.parametrize(
    ("url", "meaning"),
    [
        ("postgresql+psycopg2://shop@db/shop", {}),
        ("db+postgresql://shop@db/shop", {}),
        ("postgresql+psycopg://shop:a b@db/shop", {"password": "a b"}),
        ("postgresql+psycopg://shop@/shop?host=a:1&host=b:2", {"host": "a,b", "port": "1,2"}),
        (
            "postgresql+asyncpg://shop@db/shop?ssl=verify-full&prepared_statement_cache_size=0",
            {"sslmode": "verify-full"},
        ),
        ("postgres://shop@db/shop?ssl=true", {"sslmode": "require"}),
        ("postgres://shop@db/shop?sslmode=require&supa=base-pooler.x", {"sslmode": "require"}),
        ("postgres://shop@db/shop?pgbouncer=true&connection_limit=1", {}),
        (
            "postgres://shop@db/shop?options=-c+statement_timeout=9",
            {"options": "-c statement_timeout=9"},
        ),
        ("postgres://db?dbname=shop&user=shop&password=a@b", {"password": "a@b"}),
    ],
)
def test_another_clients_postgres_url_is_taken(url, meaning):
    assert (
        options_of(url) == OUR_DEFAULTS | {"host": "db", "user": "shop", "dbname": "shop"} | meaning
    )


@pytest.mark.parametrize(
    ("url", "same_as"),
    [
        (
            "rediss://:a@b@db/0?ssl_cert_reqs=CERT_REQUIRED",
            "rediss://:a@b@db/0?ssl_cert_reqs=required",
        ),
        ("valkeys://db?ssl_cert_reqs=CERT_NONE&prefix=a", "rediss://db?ssl_cert_reqs=none"),
        ("redis+socket:///run/redis.sock?virtual_host=2", "unix:///run/redis.sock?db=2"),
        ("redis://db/1?password=a+b@c&socket_keepalive=yes", None),
        ("unix://:a%2Fb@/run/redis.sock", None),
    ],
)
def test_a_redis_url_is_read_as_redis_py_reads_it(url, same_as):
    assert parse_url(read_redis_url(url).url) == parse_url(same_as or url)


def test_sqlalchemys_sqlite_url_is_taken():
    assert sqlite_path("sqlite+aiosqlite:///data/shop.db?timeout=9") == Path("data/shop.db")
    assert is_in_memory("sqlite+pysqlite:///:memory:")


def test_such_urls_reach_real_servers(postgres_url, redis_url):
    for url in (
        postgres_url.replace("postgresql:", "postgresql+psycopg:")
        + "?pgbouncer=true&schema=spelled",
        redis_url.replace("redis:", "valkey:") + "?prefix=spelled",
    ):
        with closing(open_store(url)) as store:
            store.prepare()
            store.transact(lambda txn: txn.set("a", 1))
            assert store.transact(lambda txn: txn.get("a")) == 1


@pytest.mark.parametrize(
    ("url", "named"),
    [
        ("postgres://shop:pw@127.0.0.1:1/shop?sslmode=require&sslaccept=strict", "'sslaccept'"),
        ("redis://127.0.0.1:1?ssl_cert_reqs=none", "'ssl_cert_reqs'"),
        ("rediss://127.0.0.1:1?ssl_cert_reqs=maybe", "'ssl_cert_reqs'"),
        ("redis://127.0.0.1:1?socket_timeout=soon", "'socket_timeout'"),
        ("sentinel://:pw@127.0.0.1:1", "'sentinel://'"),
    ],
)
def test_the_part_at_fault_is_named(url, named):
    with pytest.raises(ConfigError, match=named):
        Pricing(pay_to=SELLER, store=url)


SHAPES = [
    *(
        "redis://:{}@127.0.0.1:1/0",
        "rediss://shop:{}@127.0.0.1:1",
        "redis://127.0.0.1:1?password={}",
    ),
    *("postgresql://shop:{}@127.0.0.1:1/shop", "postgres://shop:{}@127.0.0.1:1?sslmode=require"),
    *("postgresql://127.0.0.1:1/shop?password={}", "host=127.0.0.1 port=1 password={}"),
    *("mysql://shop:{}@127.0.0.1:1", "shop:{}@127.0.0.1:1", "127.0.0.1:1,password={}"),
    *("redis:/:{}@127.0.0.1:1", "redis://127.0.0.1,password={}", "host=127.0.0.1;Password={}"),
    "postgresql://127.0.0.1:1/shop?sslmode=disable?password={}",
]
PARTS = ("Qzalpha", "qzbeta", "7713", "qzgamma")


@pytest.mark.parametrize("shape", SHAPES)
def test_no_part_of_a_password_reaches_an_error_or_the_log(shape, no_names, caplog):
    chance = random.Random(shape)
    caplog.set_level(logging.DEBUG)
    for _ in range(40):
        parts = chance.sample(PARTS, 3)
        password = parts[0] + "".join(chance.choice("@/?#&=:%[] +'") + part for part in parts[1:])
        try:
            Pricing(pay_to=SELLER, store=shape.format(password)).close()
        except ConfigError as error:
            logging.error("%s", error, exc_info=True)
        said = caplog.text.lower()
        assert [part for part in PARTS if part.lower() in said] == [], password
        caplog.clear()


@pytest.mark.parametrize(
    "line",
    [
        "store: redis://:Qzalpha/x@127.0.0.1:1",
        "store: redis://:Qzalpha: x@127.0.0.1:1",
        'store: "redis://:Qzalpha\\q@127.0.0.1:1"',
        "store: [redis://:Qzalpha@127.0.0.1:1]",
        "store: {url: 'redis://:Qzalpha@127.0.0.1:1'}",
        "stor: redis://:Qzalpha@127.0.0.1:1",
    ],
)
def test_nor_from_a_settings_file_or_a_command(line, no_names):
    Path("pricing.yaml").write_text(f"pay_to: {SELLER}\n{line}\n")
    url = "redis://:Qzalpha/x@127.0.0.1:1"
    for command in (
        "check pricing.yaml --live",
        f"payments --store {url}",
        f"store copy {url} {url}",
    ):
        result = cli(*command.split())
        assert (result.code, "Qzalpha" in result.out + result.err) == (1, False)
