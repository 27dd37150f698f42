"""What only PostgreSQL has: rows for SQL, and a server that restarts."""

import random
import threading
from decimal import Decimal

import pytest

from x402_pricing import tab
from x402_pricing.errors import StoreError
from x402_pricing.store import open_store
from x402_pricing.testing import Buyer

from ..support.postgres import postgres_server, sql
from ..support.servers import at_once, eventually
from ..support.shops import SELLER


def test_an_accountant_can_query_payments(sell_on, new_store):
    store = new_store("postgres")
    routes = {"GET /x": "$0.10", "GET /y": "$0.25", "GET /tab": tab("$0.01", "P1M", "$1")}
    shop = sell_on("asgi", routes, store=store, identify=lambda request: "O'Neil\0")
    for path in ("/x", "/x", "/y", "/tab"):
        shop.buy(path)
    table = f"{store.partition('=')[2]}.payments"
    query = f"SELECT route, sum(charged) FROM {table} WHERE state = 'settled' AND time <= now() GROUP BY 1 ORDER BY 1"
    assert sql(store, query) == [("GET /x", Decimal("0.2")), ("GET /y", Decimal("0.25"))]
    assert sql(store, f"SELECT transaction, payer, steps FROM {table} ORDER BY id") == [
        (row["transaction"], row["payer"], row["steps"]) for row in shop.ledger
    ]
    assert {row["buyer"] for row in shop.ledger} == {"O'Neil\0"}


@pytest.mark.parametrize(("integration", "mode"), [("asgi", "immediate"), ("flask", "fast")])
def test_a_restart_under_load_loses_no_payment(sell, stack, mode):
    server = stack.enter_context(postgres_server())
    routes = {"GET /x": "$0.01", "GET /tab": tab("$0.01", "P1M", "$1000")}
    shop = sell(routes, store=server.url, identify=lambda request: "acme")
    sandbox, done, bought, on_tab = shop.facilitator.sandbox, threading.Event(), [], []

    def restart_twice():
        try:
            for _ in range(2):
                more = len(bought) + 20
                eventually(lambda: len(bought) > more, 60)  # noqa: B023
                server.stop(mode)
                server.start()
            served = bought.count(200)
            eventually(lambda: bought.count(200) > served + 20, 60)
        finally:
            done.set()

    def keep_buying():
        buyer = Buyer(sandbox, "$100")
        while not done.is_set():
            bought.append(buyer.request(shop.http, "GET", "/x").status_code)
            on_tab.append(shop.get("/tab").status_code)

    at_once(7, lambda number: keep_buying() if number else restart_twice())
    eventually(lambda: "pending" not in shop.states)
    assert set(bought + on_tab) <= {200, 503}
    assert shop.states.count("settled") == bought.count(200) == sandbox.balance(SELLER) * 100
    owed = Decimal(shop.get("/pricing/tab").json()["balance"])
    assert shop.states.count("tab") == on_tab.count(200) == owed * 100


def test_an_app_that_starts_before_its_server_sells_once_that_is_up(sell_on, stack):
    server = stack.enter_context(postgres_server())
    server.stop()
    shop = sell_on("asgi", {"GET /x": "$0.01"}, store=server.url)
    assert (shop.buy().status_code, shop.spent) == (503, 0)
    server.start()
    eventually(lambda: shop.buy().status_code == 200)
    assert shop.states == ["settled"]


def test_workers_that_start_at_once_make_the_tables_once(new_store, stack):
    url = new_store("postgres")
    stores = [open_store(url) for _ in range(8)]
    for each in stores:
        stack.callback(each.close)
    at_once(8, lambda number: stores[number].prepare())
    assert sql(url, f"SELECT version FROM {url.partition('=')[2]}.store_format") == [(2,)]


def test_a_key_too_long_for_an_index_fails_alone(new_store, stack):
    opened = open_store(new_store("postgres"))
    stack.callback(opened.close)
    opened.prepare()
    with pytest.raises(StoreError, match="index"):
        opened.transact(lambda txn: txn.set(random.Random(1).randbytes(5000).hex(), 1))
    opened.transact(lambda txn: txn.set("short", 1))
    assert [value.key for value in opened.values()] == ["short"]


def test_a_server_that_can_lose_commits_is_a_risk(new_store, stack):
    opened = open_store(new_store("postgres"))
    stack.callback(opened.close)
    assert [risk.split(",")[0] for risk in opened.risks()] == ["PostgreSQL has fsync off"]
