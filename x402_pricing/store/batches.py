"""Doing at one go what the requests on an event loop ask for at about the same time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGEST = 200  # so that one batch holds up the loop, or Redis, only briefly


class Batches(Generic[Item, Result]):
    """One batch is in hand at a time. Nothing waits for a timer: a batch is what came during the last."""

    def __init__(
        self, carry_out: Callable[[Sequence[Item]], Awaitable[Sequence[Result | Exception]]]
    ) -> None:
        """`carry_out` gives a result or an error for each item, or raises for them all."""
        self._carry_out = carry_out
        self._waiting: dict[
            asyncio.AbstractEventLoop, list[tuple[Item, asyncio.Future[Result]]]
        ] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # the loop holds them only weakly

    def submit(self, item: Item) -> asyncio.Future[Result]:
        loop = asyncio.get_running_loop()
        waiting = self._waiting.get(loop)
        if waiting is None:
            waiting = self._waiting[loop] = []
            task = loop.create_task(self._drain(waiting, loop))
            self._tasks.add(task)
            task.add_done_callback(partial(self._on_end, loop))
        future: asyncio.Future[Result] = loop.create_future()
        waiting.append((item, future))
        return future

    async def _drain(
        self, waiting: list[tuple[Item, asyncio.Future[Result]]], loop: asyncio.AbstractEventLoop
    ) -> None:
        await asyncio.sleep(0)  # for others to join, and in case tasks start eagerly
        while waiting:
            batch = waiting[:_LARGEST]
            await self._answer([entry for entry in batch if not entry[1].cancelled()])
            del waiting[: len(batch)]
        del self._waiting[loop]

    def _on_end(self, loop: asyncio.AbstractEventLoop, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if task.cancelled():  # the loop is closing, and would wait for these for ever
            for _, future in self._waiting.pop(loop):
                future.cancel()

    async def _answer(self, batch: list[tuple[Item, asyncio.Future[Result]]]) -> None:
        try:
            outcomes = await self._carry_out([item for item, _ in batch])
        except Exception as error:
            outcomes = [error] * len(batch)
        for (_, future), outcome in zip(batch, outcomes, strict=True):
            if future.cancelled():
                continue
            if isinstance(outcome, Exception):
                future.set_exception(outcome)
            else:
                future.set_result(outcome)
