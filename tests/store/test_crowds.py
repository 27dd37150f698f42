"""Many transactions on one record are all made, at a few commits each."""

import asyncio
import secrets
import time
from decimal import Decimal
from functools import partial

import pytest

from x402_pricing import free_tier, tab
from x402_pricing.errors import StoreError
from x402_pricing.store import open_store
from x402_pricing.store.commits import turn_at

from ..support.servers import at_once
from ..support.shops import without_quote

CROWD = 120
remote = pytest.mark.parametrize("store", ["redis", "postgres"], indirect=True)


def count_commits(store):
    sent, commit = [], store.commit
    store.commit = lambda commits: sent.extend(commits) or commit(commits)
    return sent


def add_one(txn, keys=("n",)):
    for key in keys:
        count = (txn.get(key) or 0) + 1
        txn.set(key, count)
    return count


def on_a_loop(store, works):
    async def run():
        writes = [store.transact_async(work, True) for work in works]
        return await asyncio.gather(*writes, return_exceptions=True)

    return asyncio.run(run())


def in_threads(store, works):
    return at_once(len(works), lambda place: store.transact(works[place]))


@remote
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("run", [on_a_loop, in_threads])
@pytest.mark.parametrize("callers", [0, 40])
def test_each_sees_the_one_before_it_and_costs_a_few_commits(connect, workers, run, callers):
    """As on a free tier, each may also change a record that only a few others do."""
    stores = [connect() for _ in range(workers)]
    sent = [count_commits(store) for store in stores]
    keys = [[f"caller {n % callers}", "n"] if callers else ["n"] for n in range(CROWD)]
    works = [partial(add_one, keys=each) for each in keys]
    counts = at_once(workers, lambda worker: run(stores[worker], works))
    assert sorted(count for each in counts for count in each) == [*range(1, workers * CROWD + 1)]
    assert sum(map(len, sent)) < 8 * workers * CROWD


@remote
def test_a_new_document_is_changed_in_one_commit_unless_another_worker_has_changed_it(connect):
    def add_to_it(txn, name):
        count = txn.load("counts", name) + 1
        txn.save("counts", name, count)
        return count

    store, other = connect(), connect()
    store.transact(lambda txn: [txn.save("counts", name, 1) for name in ("ours", "theirs")])
    other.transact(partial(add_to_it, name="theirs"))
    sent = count_commits(store)
    assert (store.transact(partial(add_to_it, name="ours")), len(sent)) == (2, 1)
    assert store.transact(partial(add_to_it, name="theirs")) == 3


@remote
def test_a_worker_with_slow_work_is_not_starved_by_a_quick_one(connect):
    quick, slow, done = connect(), connect(), []

    def slowly(txn):
        count = add_one(txn)
        time.sleep(0.1)
        return count

    def keep_on():
        while not done:
            quick.transact(add_one)

    def once():
        time.sleep(0.1)
        try:
            return slow.transact(slowly)
        finally:
            done.append(True)

    assert at_once(2, lambda place: (keep_on, once)[place]())[1] > 1


@remote
def test_a_record_that_one_worker_keeps_changing_takes_one_commit_each_time(connect):
    store, other = connect(), connect()
    assert [store.transact(add_one) for _ in range(2)] == [1, 2]
    sent = count_commits(store)
    assert ([store.transact(add_one) for _ in range(3)], len(sent)) == ([3, 4, 5], 3)
    other.transact(lambda txn: txn.set("n", 10))
    assert store.transact(lambda txn: txn.get("n"), write=False) == 10
    other.transact(lambda txn: txn.set("n", None))
    assert store.transact(add_one) == 1


@remote
def test_the_turn_of_a_worker_that_died_lapses(connect):
    store = connect()
    store.transact(add_one)
    store.transact(lambda txn: txn.set(turn_at((None, "n"))[1], "dead", time.time() + 0.3))
    assert on_a_loop(store, [add_one] * 3) == [2, 3, 4]
    assert [value.key for value in store.values()] == ["n"]


def test_one_whose_data_is_refused_fails_alone(new_store, stack):
    store = open_store(new_store("postgres"))
    stack.callback(store.close)
    store.prepare()
    store.transact(add_one)
    too_long = partial(add_one, keys=[secrets.token_hex(5000), "n"])
    outcomes = on_a_loop(store, [*[add_one] * 5, too_long, *[add_one] * 5])
    assert isinstance(outcomes.pop(5), StoreError)
    assert sorted(outcomes) == [*range(2, 12)]


@pytest.mark.parametrize("integration", ["asgi", "flask"])
def test_a_crowd_on_one_tab_is_served_and_billed(sell_anywhere):
    shop = sell_anywhere({"GET /x": tab("$0.001", "P1M", "$1")}, identify=lambda request: "acme")
    assert at_once(80, lambda _: shop.get("/x").status_code) == [200] * 80
    assert shop.get("/pricing/tab").json()["balance"] == "0.08"


@pytest.mark.parametrize("integration", ["asgi", "flask"])
def test_a_crowd_gets_just_a_free_tiers_total(sell_anywhere):
    price = free_tier("$0.01", requests=3, period="1d", total=70)
    shop = sell_anywhere({"GET /x": price}, identify=lambda request: request.headers["x-buyer"])
    statuses = at_once(80, lambda n: shop.get("/x", headers={"x-buyer": f"b{n}"}).status_code)
    assert sorted(statuses) == [200] * 70 + [402] * 10


@pytest.mark.parametrize("integration", ["asgi", "flask"])
def test_a_crowd_that_all_pay_one_bill_is_served_and_pays_only_what_it_owes(sell_anywhere):
    shop = sell_anywhere({"GET /x": tab("$0.01", "P1M", "$0.02")}, identify=lambda request: "acme")
    assert [shop.get("/x").status_code for _ in range(2)] == [200, 200]
    payments = [shop.sign() for _ in range(12)]
    assert at_once(12, lambda n: shop.get("/x", headers=payments[n]).status_code) == [200] * 12
    assert (shop.spent, shop.get("/pricing/tab").json()["balance"]) == (Decimal("0.12"), "0.02")


def test_a_balance_that_another_has_paid_meanwhile_is_not_tried_again(sell_on):
    shop = sell_on("asgi", {"GET /x": tab("$0.01", "P1M", "$1")}, identify=lambda request: "acme")
    assert shop.get("/x").status_code == 200
    first, second = (shop.sign("/pricing/tab", "POST") for _ in range(2))

    def pay_it_first():
        shop.post("/pricing/tab", headers=first)

    shop.facilitator.faults["verify"].append(pay_it_first)
    assert shop.post("/pricing/tab", headers=without_quote(second)).status_code == 402
    assert (shop.facilitator.calls["verify"], shop.spent) == (2, Decimal("0.01"))
