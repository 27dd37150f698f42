"""Nothing that belongs to one process is used in another, whether or not Python's fork hooks ran."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing.shop.upkeep.stats import totals
from x402_pricing.shop.upkeep.thread import IDLE_START

from ..support.hosts import host
from ..support.servers import eventually

each_fork = pytest.mark.parametrize("hooks", ["hooks", "none"])


def run(scenario, hooks):
    command = [sys.executable, "-m", "tests.hosts.forking", scenario, hooks]
    settings = os.environ | {"X402_FACILITATOR_URL": "sandbox"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stderr


@each_fork
def test_a_child_sells_sees_changes_and_writes_nothing_of_its_parents(open_books, store, hooks):
    seller = open_books(store)
    run("both_sell", hooks)
    counts = {key[-1]: count for key, count in totals(seller.pricing._shop.store)}
    assert sorted(seller.states) == ["settled", "settled", "settled", "tab"]
    assert (counts["refused"], counts["settled"], seller.revenue) == (1, 3, Decimal("0.03"))


@each_fork
@pytest.mark.parametrize(
    ("scenario", "payments"),
    [
        ("the_parent_closes_while_the_child_writes", 3),
        ("another_worker_dies_before_the_child_begins", 2),
    ],
)
def test_an_inherited_sqlite_connection_loses_no_payment(seller, scenario, payments, hooks):
    seller.pricing.close()  # or its connection would keep the log
    run(scenario, hooks)
    assert seller.states == ["settled"] * payments
    with closing(sqlite3.connect("store.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_a_child_that_cannot_use_sqlite_safely_refuses_and_says_why(seller):
    assert "without Python's fork hooks" in run("sqlite_is_in_use", "none")
    assert seller.states == ["settled"]


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_the_apps_own_fork_does_not_wait_for_the_store(pricing, monkeypatch):
    waiting, may_end = threading.Event(), threading.Event()
    shop = pricing()._shop
    monkeypatch.setattr(shop.records, "refresh", lambda: waiting.set() or may_end.wait(60))
    ticking = threading.Thread(target=shop.upkeep.tick)
    ticking.start()
    waiting.wait()
    if (pid := os.fork()) == 0:
        os._exit(0)
    assert (os.waitpid(pid, 0)[1], ticking.is_alive()) == (0, True)
    may_end.set()
    ticking.join()


def test_a_worker_that_uwsgi_respawns_sees_a_revoked_key_and_its_master_holds_nothing(seller):
    record, key = seller.records.create_key("acme", "test")
    with host("uwsgi") as (master, http):
        first = int(http.get("/free").text)
        time.sleep(IDLE_START + 1)
        os.kill(first, signal.SIGKILL)
        assert http.get("/tab", headers={"x-api-key": key}).text not in (str(first), "")
        seller.records.revoke_key(record["id"], "test")
        time.sleep(1)
        assert http.get("/tab", headers={"x-api-key": key}).status_code == 402
        assert seller.buyer.request(http, "GET", "/x").status_code == 200
        files = [os.readlink(each) for each in Path(f"/proc/{master.pid}/fd").iterdir()]
        assert [name for name in files if "store.db" in name] == []


def test_an_idle_uwsgi_worker_finishes_what_another_left(seller, sell_on):
    other = sell_on("asgi", {"GET /x": "$0.01"}, reconcile=False)
    other.facilitator.faults["settle"].append("do and drop")
    assert other.buy().status_code == 504
    with host("uwsgi"):
        eventually(lambda: seller.states == ["settled"], 60)


def test_every_integration_loads_where_there_is_no_fork():
    script = """
import importlib, os, sys
import asyncio, concurrent.futures.thread, logging, random, threading, uuid, flask, fastapi
del os.register_at_fork
sys.modules["fcntl"] = None
for name in ("flask", "wsgi", "starlette", "fastapi", "admin", "cli"):
    importlib.import_module(f"x402_pricing.integrations.{name}")
from x402_pricing import Pricing
print(list(Pricing(pay_to="0x" + "11" * 20).payments()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
