"""The two drivers. They perform a flow's steps and know nothing about money."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from ..flow import Flow, Step

T = TypeVar("T")
_running: set[asyncio.Task[Any]] = set()  # the loop holds its tasks only weakly


def drive(flow: Flow[T]) -> T:
    try:
        step = next(flow)
        while True:
            try:
                result = step.run()
            except BaseException as error:
                step = flow.throw(error)
            else:
                step = flow.send(result)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]


async def drive_async(flow: Flow[T], step: Step | None = None, orphaned: Callable[[T], object] | None = None) -> T:
    """With `step`, the flow is already under way, in a task of its own that its caller cannot cancel.

    If the caller is cancelled meanwhile, `orphaned` gets the flow's result.
    """
    sheltered = step is not None
    try:
        step = step or next(flow)
        while True:
            if step.protected and not sheltered:
                return await _shielded(in_background(flow, step), orphaned)
            try:
                result = await step.run_async()
            except BaseException as error:
                step = flow.throw(error)
            else:
                step = flow.send(result)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]


async def _shielded(task: "asyncio.Task[T]", orphaned: Callable[[T], object] | None) -> T:
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        if orphaned:
            task.add_done_callback(lambda done: done.cancelled() or orphaned(done.result()))
        raise


def in_background(flow: Flow[T], step: Step | None = None) -> "asyncio.Task[T]":
    task = asyncio.get_running_loop().create_task(drive_async(flow, step))
    _running.add(task)
    task.add_done_callback(_running.discard)
    return task


class Shelter(Step):
    """From here on the flow runs to its end, even if the buyer hangs up."""

    protected = True

    def run(self) -> None:
        pass

    async def run_async(self) -> None:
        pass


SHELTER = Shelter()
