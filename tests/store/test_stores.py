"""One suite for every store."""

import asyncio
import os
import sqlite3
import stat
import subprocess
import threading
import time
from pathlib import Path

import pytest
import redis

from x402_pricing import ConfigError
from x402_pricing.store import open_store, sqlite
from x402_pricing.store.base import Tally

from ..support.postgres import sql
from ..support.servers import at_once, eventually, free_port, process_on


def test_a_transaction_sees_its_writes_and_is_undone_by_an_error(connect):
    def work(txn):
        txn.set("k", {"é": ["\ud800", 1]})
        txn.save("things", "a", [1])
        assert (txn.get("k"), txn.load("things", "a")) == ({"é": ["\ud800", 1]}, [1])
        raise KeyError

    opened = connect()
    with pytest.raises(KeyError):
        opened.transact(work)
    assert opened.transact(lambda txn: (txn.get("k"), txn.load("things", "a"))) == (None, None)


def test_concurrent_transactions_lose_no_update(connect):
    connections = [connect() for _ in range(4)]
    at_once(
        8,
        lambda n: [
            connections[n % 4].transact(lambda txn: txn.set("n", (txn.get("n") or 0) + 1))
            for _ in range(25)
        ],
    )
    assert connections[0].transact(lambda txn: txn.get("n")) == 200


def test_documents_are_listed_in_order_across_pages(connect):
    opened = connect()
    opened.transact(
        lambda txn: (
            [txn.save("things", f"{n:04}", n) for n in range(700)] + [txn.save("other", "a", 1)]
        )
    )
    opened.transact(lambda txn: txn.save("things", "0003", None))
    expected = [n for n in range(700) if n != 3]
    assert list(opened.scan("things")) == expected
    assert list(opened.scan("things", newest_first=True)) == expected[::-1]
    assert list(opened.scan("things", after="0697")) == [698, 699]


def test_tagged_documents_are_listed_in_order_across_pages(connect):
    def work(txn):
        for number in range(1400):
            txn.save("things", f"{number:04}", number)
            txn.tag("odd" if number % 2 else "oddest", f"{number:04}")
        txn.tag("odd", "0001")
        txn.tag("odd", "gone")

    def tagged(**order):
        return [number for _, number in opened.items("things", tag="odd", **order)]

    opened = connect()
    opened.transact(work)
    assert tagged() == tagged(newest_first=True)[::-1] == [*range(1, 1400, 2)]
    assert (tagged(after="1395"), tagged(after="0005", newest_first=True)) == ([1397, 1399], [3, 1])


def test_all_that_it_holds_can_be_listed(connect):
    awkward = ["tabs:*", "tabs:[a]", "tabs:%00", "tabs:\0", "tabs:é\\", "tabs:'_"]
    keys = [*awkward, *(f"tabs:{number}" for number in range(600))]
    opened, later = connect(), time.time() + 500

    def work(txn):
        for key in keys:
            txn.set(key, [key])
        txn.set("tab", 1, later)
        txn.set("tabs:expired", 1, time.time() - 1)
        txn.save("things", "a", 1)

    opened.transact(work)
    opened.tally([Tally("totals", {"a": 1, "\0": 2}), Tally("demand", {"1": 3}, keep_for=500)])
    eventually(lambda: len(list(opened.values())) == len(keys) + 1)
    assert sorted(opened.values("tabs:")) == sorted((key, [key], None) for key in keys)
    for key in awkward:
        assert [value.key for value in opened.values(key)] == [key]
    assert [value.expires for value in opened.values() if value.key == "tab"] == [
        pytest.approx(later, abs=5)
    ]
    assert (opened.collections(), opened.count("things"), opened.count("none")) == (
        ["things"],
        1,
        0,
    )
    assert sorted(opened.counts()) == [
        ("demand", {"1": 3}, pytest.approx(later, abs=30)),
        ("totals", {"a": 1, "\0": 2}, None),
    ]


def test_counts_add_up(connect):
    connect().tally([Tally("demand", {"1": 2, "2": 1}), Tally("other", {"1": 9})])
    assert connect().tally([Tally("none"), Tally("demand", {"1": 3}, ["2"], read=True)]) == [
        {},
        {"1": 5},
    ]


def test_what_has_expired_is_cleared(connect, store):
    opened = connect()
    opened.transact(
        lambda txn: [
            txn.set("claim", 1, time.time() + 0.2),
            txn.set("pass", 1),
            txn.set("far", 1, 2**40),
        ]
    )
    opened.tally([Tally("demand", {"1": 1}, keep_for=0.2)])
    eventually(lambda: opened.tally([Tally("demand", read=True)]) == [{}])
    opened.tidy(sweep=True)
    assert opened.transact(lambda txn: [txn.get(key) for key in ("claim", "pass", "far")]) == [
        None,
        1,
        1,
    ]
    if store.startswith("sqlite"):
        assert opened.transact(
            lambda txn: txn.execute("SELECT key FROM vals UNION SELECT name FROM counts").fetchall()
        ) == [("far",), ("pass",)]


def test_a_newer_format_is_refused(connect, store, pricing):
    connect()
    if store.startswith("redis"):
        url, _, prefix = store.partition("?prefix=")
        redis.Redis.from_url(url).set(f"{prefix}:format", 99)
    elif store.startswith("postgres"):
        sql(store, f"UPDATE {store.partition('=')[2]}.store_format SET version = 99")
    else:
        connect().transact(lambda txn: txn.execute("PRAGMA user_version = 99"))
    with pytest.raises(ConfigError, match="format 99"):
        pricing(store=store)


def test_an_older_sqlite_format_is_migrated_with_its_data(monkeypatch):
    old = open_store(None)
    old.prepare()
    old.transact(lambda txn: txn.set("kept", 1))
    monkeypatch.setattr(
        sqlite, "MIGRATIONS", [*sqlite.MIGRATIONS, ("UPDATE vals SET value = value + 1",)]
    )
    for _ in range(2):
        open_store(None).prepare()
    assert old.transact(lambda txn: txn.get("kept")) == 2


def test_a_store_of_format_1_opens_whole(sell_on, clock):
    """format_1.sql is a dump of what the first release stored. It is never regenerated."""
    database = sqlite3.connect("old.db")
    database.executescript((Path(__file__).parent / "format_1.sql").read_text())
    database.close()
    routes = {"GET /pages": {"metric": "bm_pages"}, "GET /plan": {"fee": "fee_pro"}}
    shop = sell_on(
        "asgi", routes, store="sqlite:///old.db", clock=clock, identify=lambda request: "acme"
    )
    assert sorted(shop.states) == ["settled", "tab", "unknown"]
    assert shop.get("/pages").status_code == 200
    assert shop.get("/pricing/tab").json()["balance"] == "0.004"
    token = (Path(__file__).parent / "format_1.pass").read_text().strip()
    assert shop.get("/plan", headers={"payment-pass": token}).status_code == 200
    records = shop.pricing._shop.records
    assert (len(records.keys), len(records.listed("overrides"))) == (1, 1)


def test_the_default_folder_is_private_and_ignores_itself(pricing):
    subprocess.run(["git", "init", "-q"], check=True)
    pricing(store=None)
    modes = [
        stat.S_IMODE(os.stat(path).st_mode) for path in (".x402-pricing", ".x402-pricing/store.db")
    ]
    assert (modes, subprocess.check_output(["git", "status", "--porcelain"])) == (
        [0o700, 0o600],
        b"",
    )


def test_a_folder_that_cannot_be_made_names_the_setting(pricing):
    Path(".x402-pricing").write_text("a file is in the way")
    with pytest.raises(ConfigError, match=r"set store \(or X402_STORE\)"):
        pricing(store=None)


@pytest.mark.parametrize(
    "url",
    [
        "mysql://user:hunter2@127.0.0.1/db",
        "postgresql://user:hunter2%zz@127.0.0.1/db",
        "postgresql://user:hunter2/x@127.0.0.1/db",
        "postgresql://user:hunter2@127.0.0.1/db?colour=red",
        "postgresql://user:hunter2@127.0.0.1/db?schema=a;b",
        "postgresql://user:hunter2@127.0.0.1/db?pool_size=0",
        "store.db",
        "redis://127.0.0.1:port",
        "redis://127.0.0.1?colour=red",
    ],
)
def test_a_bad_url_is_refused_without_its_password(pricing, url):
    with pytest.raises(ConfigError, match="store") as error:
        pricing(store=url)
    assert "hunter2" not in str(error.value)


def test_redis_prefixes_keep_shops_apart(redis_url):
    first, second = (open_store(f"{redis_url}?prefix={name}") for name in ("first", "second"))
    first.transact(lambda txn: txn.set("k", 1))
    assert [each.transact(lambda txn: txn.get("k")) for each in (first, second)] == [1, None]


def test_redis_over_tls(sell_on):
    port = free_port()
    certificate = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    certificate += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *certificate.split()], check=True, capture_output=True)
    server = f"redis-server --port 0 --bind 127.0.0.1 --tls-port {port}"
    server += " --tls-cert-file cert.pem --tls-key-file key.pem --tls-auth-clients no"
    with process_on(port, server.split(), stdout=subprocess.DEVNULL):
        shop = sell_on(
            "asgi", {"GET /x": "$0.01"}, store=f"rediss://127.0.0.1:{port}/0?ssl_ca_certs=cert.pem"
        )
        assert (shop.buy().status_code, shop.states) == (200, ["settled"])


def test_a_payment_that_waits_for_a_lock_does_not_stop_the_event_loop(sell_on):
    shop = sell_on("asgi", {"GET /x": "$0.01"})
    paid, other = (
        shop.sign(),
        sqlite3.connect(".x402-pricing/store.db", isolation_level=None, check_same_thread=False),
    )
    other.execute("BEGIN IMMEDIATE")

    def browse_then_unlock():
        eventually(lambda: shop.facilitator.calls["verify"])
        statuses = [shop.get(path).status_code for path in ("/x", "/free") * 3]
        other.close()
        return statuses

    assert at_once(
        2, lambda n: browse_then_unlock() if n else shop.get("/x", headers=paid).status_code
    ) == [
        200,
        [402, 200] * 3,
    ]


@pytest.mark.parametrize("outlasts_the_pauses", [False, True])
def test_a_locked_transaction_goes_to_a_thread_only_after_its_pauses(
    outlasts_the_pauses, stack, monkeypatch
):
    monkeypatch.setattr(sqlite, "_PAUSES_ON_LOOP", (0, 0, 0))
    store = open_store("sqlite:///locked.db")
    stack.callback(store.close)
    store.prepare()
    other = sqlite3.connect("locked.db", isolation_level=None)
    other.execute("BEGIN IMMEDIATE")
    threads = []

    def work(txn):
        threads.append(threading.get_ident())
        txn.set("key", "written")

    async def write_while_locked():
        writing = asyncio.create_task(store.transact_async(work, True))
        for _ in range(10 if outlasts_the_pauses else 1):
            await asyncio.sleep(0)
        assert not threads
        other.close()
        await writing

    asyncio.run(write_while_locked())
    assert [thread != threading.get_ident() for thread in threads] == [outlasts_the_pauses]
    assert store.transact(lambda txn: txn.get("key"), write=False) == "written"


def test_a_sqlite_that_is_too_old_is_refused_at_start(pricing, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.22.0")
    with pytest.raises(ConfigError, match=r"SQLite 3\.22\.0.*3\.24 or later"):
        pricing(store=None)


def test_every_upsert_names_its_columns_as_sqlite_before_3_35_demands(stack):
    opened, statements = open_store("memory://"), []
    stack.callback(opened.close)
    opened.prepare()
    opened._payments._connection.set_trace_callback(statements.append)
    opened.transact(lambda txn: txn.save("things", "a", 1))
    opened.tally([Tally("counts", {"a": 1})])
    upserts = [statement for statement in statements if "ON CONFLICT" in statement]
    assert ["ON CONFLICT (" in statement for statement in upserts] == [True, True]
