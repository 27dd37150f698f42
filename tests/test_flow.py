"""Shielded flows, and the alarms of an event loop."""

import asyncio
from contextvars import ContextVar

import pytest

from x402_pricing.flow import SHIELD, Await, Later, drive_async, has_background_flows
from x402_pricing.threads import in_time, set_alarm_on_loop


def shielded(gate):
    yield SHIELD
    return (yield Await(gate))


@pytest.mark.parametrize("turns", range(5))
def test_a_shielded_result_goes_to_its_caller_or_else_is_orphaned(turns):
    async def run():
        gate, results = asyncio.get_running_loop().create_future(), []
        caller = asyncio.create_task(drive_async(shielded(gate), orphaned=results.append))
        await asyncio.sleep(0)
        gate.set_result("sold")
        for _ in range(turns):
            await asyncio.sleep(0)
        caller.cancel()
        await asyncio.wait([caller])
        while has_background_flows():
            await asyncio.sleep(0)
        await asyncio.sleep(0)
        return results + ([] if caller.cancelled() else [caller.result()])

    assert asyncio.run(run()) == ["sold"]


@pytest.mark.parametrize("turns", [1, 2])
def test_a_caller_does_not_wait_for_a_shielded_flow_that_was_cancelled(turns):
    async def run():
        caller = asyncio.create_task(drive_async(shielded(asyncio.Future())))
        for _ in range(turns):
            await asyncio.sleep(0)
        [inner] = asyncio.all_tasks() - {caller, asyncio.current_task()}
        inner.cancel()
        await asyncio.wait([caller], timeout=30)
        return caller.cancelled()

    assert asyncio.run(run())


def test_an_alarm_rings_in_its_request_s_context_unless_it_is_cancelled():
    name = ContextVar("name")

    async def run():
        rung = asyncio.Queue()

        def ring():
            yield Await(rung.put(name.get()))

        name.set("cancelled")
        cancel = await Later(0, ring).run_async()
        name.set("kept")
        await Later(0, ring).run_async()
        set_alarm_on_loop(lambda: rung.put_nowait("early"), 3600)
        cancel()
        return await in_time(rung.get(), 30), rung.empty()

    assert asyncio.run(run()) == ("kept", True)


def test_work_that_outlasts_its_time_is_stopped():
    with pytest.raises(TimeoutError):
        asyncio.run(in_time(asyncio.Event().wait(), 0))
