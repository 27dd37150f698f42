"""Transactions that share a commit or a round trip still stand or fall alone."""

import asyncio
from functools import partial

import pytest
import redis

from x402_pricing.store import open_store
from x402_pricing.store.batches import Batches

from ..support.servers import at_once


def add_one(txn, fail=False):
    count = (txn.get("n") or 0) + 1
    txn.set("n", count)
    if fail:
        raise KeyError(count)
    return count


async def together(store, works):
    writes = [store.transact_async(work, True) for work in works]
    return await asyncio.gather(*writes, return_exceptions=True)


def test_one_that_raises_is_undone_and_the_rest_are_kept(connect):
    store = connect()
    works = [partial(add_one, fail=number % 3 == 0) for number in range(30)]
    outcomes = asyncio.run(together(store, works))
    assert [isinstance(outcome, KeyError) for outcome in outcomes] == [True, False, False] * 10
    assert sorted(outcome for outcome in outcomes if isinstance(outcome, int)) == [*range(1, 21)]
    assert store.transact(lambda txn: txn.get("n")) == 20


def test_one_that_raises_before_it_writes_leaves_the_rest_as_they_are(connect):
    store = connect()
    outcomes = asyncio.run(together(store, [add_one, lambda txn: {}[txn.get("m")]] * 5))
    assert [isinstance(outcome, KeyError) for outcome in outcomes] == [False, True] * 5
    assert store.transact(lambda txn: txn.get("n")) == 5


def test_loops_in_several_threads_and_workers_lose_no_update(connect):
    stores = [connect(), connect()]
    counts = at_once(4, lambda n: asyncio.run(together(stores[n % 2], [add_one] * 15)))
    assert sorted(count for each in counts for count in each) == [*range(1, 61)]


def test_more_than_a_batch_are_all_answered_in_their_places(connect):
    def work(txn, number):
        txn.set(f"key {number}", number)
        return number

    works = [partial(work, number=number) for number in range(450)]
    assert asyncio.run(together(connect(), works)) == [*range(450)]


def test_an_error_that_comes_only_of_a_wrong_guess_is_not_raised(connect):
    store = connect()
    store.transact(lambda txn: [txn.set("pointer", "target"), txn.set("target", {"n": 7})])
    assert store.transact(lambda txn: txn.get(txn.get("pointer") + "")["n"], write=False) == 7


def test_redis_may_forget_its_scripts(redis_url, stack):
    store = open_store(f"{redis_url}?prefix=forgetful")
    stack.callback(store.close)
    assert store.transact(add_one) == 1
    redis.Redis.from_url(redis_url).script_flush()
    assert sorted(asyncio.run(together(store, [add_one] * 3))) == [2, 3, 4]


@pytest.mark.parametrize("turns", range(4))
def test_a_loop_that_closes_leaves_nobody_waiting(turns):
    async def never(items):
        await asyncio.Event().wait()

    async def cancel_all():
        batches = Batches(never)
        first = batches.submit(1)
        for _ in range(turns):
            await asyncio.sleep(0)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        done, _ = await asyncio.wait([first, batches.submit(2)], timeout=5)
        return [future.cancelled() for future in done]

    assert asyncio.run(cancel_all()) == [True, True]
