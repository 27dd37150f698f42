"""Calls that end in something other than a result."""

import asyncio
import threading
from decimal import Decimal

from mcp import MCPError
from mcp.types import ElicitRequest, ElicitRequestFormParams, ElicitResult, InputRequiredResult
from pydantic import BaseModel

from ...support.servers import eventually
from ...support.tools import RECEIPT, document


class CreatedTask(BaseModel):
    resultType: str = "task"
    taskId: str = "the-handle"


async def cancelled_at(reached, call):
    task = asyncio.ensure_future(call)
    await asyncio.to_thread(reached.wait, 20)
    task.cancel()
    await asyncio.wait([task])


def test_a_tool_that_is_cancelled_is_not_charged_and_frees_the_payment(sell_tools):
    shop = sell_tools({"slow": "$0.01"})
    begun = threading.Event()

    @shop.tool
    async def slow() -> str:
        if not begun.is_set():
            begun.set()
            await asyncio.sleep(60)
        return "done"

    async def scenario():
        paying = await shop.sign("slow")
        await cancelled_at(begun, shop.call("slow", None, paying))
        await asyncio.to_thread(eventually, lambda: shop.states == ["released"])
        return await shop.call("slow", None, paying)

    assert shop.run(scenario).content[0].text == "done"
    assert shop.spent == Decimal("0.01")


def test_cancelling_does_not_get_a_threads_work_for_nothing(sell_tools):
    """A sync tool cannot be stopped, so it does all that it was called for."""
    shop = sell_tools({"send": "$0.01"})
    begun, go_on = threading.Event(), threading.Event()

    @shop.tool
    def send() -> str:
        begun.set()
        go_on.wait(20)
        return "sent"

    async def scenario():
        await cancelled_at(begun, shop.buy("send"))
        await asyncio.sleep(0.3)  # for the server to hear of it
        go_on.set()
        await asyncio.to_thread(eventually, lambda: shop.states in (["settled"], ["released"]))

    shop.run(scenario)
    assert (shop.states, shop.spent) == (["settled"], Decimal("0.01"))


def test_cancelling_cannot_stop_a_settlement(sell_tools):
    shop = sell_tools({"quick": "$0.01"})
    shop.tool(lambda: "done", name="quick")
    settling, go_on = threading.Event(), threading.Event()
    shop.facilitator.faults["settle"].append(lambda: settling.set() or (go_on.wait(20) and None))

    async def scenario():
        await cancelled_at(settling, shop.buy("quick"))
        await asyncio.sleep(0.3)
        go_on.set()
        await asyncio.to_thread(eventually, lambda: shop.states == ["settled"])

    shop.run(scenario)
    assert (shop.spent, shop.facilitator.calls["settle"]) == (Decimal("0.01"), 1)


def test_a_call_cancelled_while_it_is_verified_runs_no_tool(sell_tools):
    shop = sell_tools({"quick": "$0.01"})
    runs = []
    shop.tool(lambda: runs.append(1), name="quick")
    verifying, go_on = threading.Event(), threading.Event()
    shop.facilitator.faults["verify"].append(lambda: verifying.set() or (go_on.wait(20) and None))

    async def scenario():
        await cancelled_at(verifying, shop.buy("quick"))
        await asyncio.sleep(0.5)
        go_on.set()
        await asyncio.to_thread(eventually, lambda: shop.states in (["settled"], ["released"]))

    shop.run(scenario)
    assert (shop.states, runs, shop.spent) == (["released"], [], 0)


def test_asking_for_input_is_not_delivery(sell_tools, protocol):
    shop = sell_tools({"book": "$0.01"})
    form = ElicitRequestFormParams(
        message="Sure?", requested_schema={"type": "object", "properties": {}}
    )
    rounds = []

    @shop.tool
    def book():
        rounds.append(shop.spent)
        if len(rounds) == 1:
            return InputRequiredResult(input_requests={"sure": ElicitRequest(params=form)})
        return "booked"

    async def agree(context, params):
        return ElicitResult(action="accept", content={})

    async def scenario():
        async with shop.connect(shop.url, elicitation_callback=agree) as shop.client:
            try:
                return await shop.buy("book")
            except MCPError as error:
                return error

    result = shop.run(scenario)
    if protocol == "legacy":  # which has no such result
        assert (type(result), shop.states, shop.spent) == (MCPError, ["released"], 0)
    else:
        assert (result.content[0].text, result.meta[RECEIPT]["success"]) == ("booked", True)
        assert (rounds, shop.spent) == ([0, 0], Decimal("0.01"))


def test_a_task_is_withheld_and_not_charged(sell_tools, caplog):
    shop = sell_tools({"later": "$0.01"})
    shop.tool(lambda: "done", name="later")

    async def as_a_task(context, call_next):
        if context.method != "tools/call":
            return await call_next(context)
        return CreatedTask()

    shop.server.middleware.append(as_a_task)
    result = shop.run(lambda: shop.buy("later"))
    assert (document(result)["error"], shop.states, shop.spent) == (
        "task_not_sold",
        ["released"],
        0,
    )
    assert "the-handle" not in result.model_dump_json()
    assert "TOOL later: a task's result" in caplog.text
