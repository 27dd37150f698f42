"""Logic with no I/O in it, and the two drivers that supply the I/O.

A flow is a generator that yields steps. `drive` performs them in the calling thread and
`drive_async` on the event loop, so one flow serves both WSGI and ASGI.
"""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Future, wait
from contextvars import copy_context
from functools import partial
from typing import Any, TypeAlias, TypeVar

from .threads import Threads, alarms, set_alarm_on_loop, start_thread, wait_on_helper_loop

T = TypeVar("T")
_ODD_JOBS = Threads("odd-jobs", 16)
_SLOW_JOBS = Threads("slow-jobs", 16)
_LONGEST_WAIT = 7 * 86_400


class Step(ABC):
    __slots__ = ()
    # Whether, from this step on, cancelling the caller no longer stops the flow.
    shields = False

    @abstractmethod
    def run(self) -> Any: ...

    @abstractmethod
    async def run_async(self) -> Any: ...


Flow: TypeAlias = Generator[Step, Any, T]


class Blocking(Step):
    """A call that may wait, and so stays off the event loop."""

    def __init__(self, call: Callable[[], object]) -> None:
        self.call = call

    def run(self) -> object:
        return self.call()

    async def run_async(self) -> object:
        return await _ODD_JOBS.run(self.call)


class Within(Step):
    """A call that may wait for longer than its caller will. It gives whether the call has ended."""

    def __init__(self, seconds: float, call: Callable[[], object]) -> None:
        self.seconds, self.call = seconds, call

    def run(self) -> bool:
        thread = start_thread(self.call)
        if thread:
            thread.join(self.seconds)
        return not (thread and thread.is_alive())

    async def run_async(self) -> bool:
        call = asyncio.wrap_future(_SLOW_JOBS.start(self.call))
        done, _ = await asyncio.wait([call], timeout=self.seconds)
        return bool(done)


class Await(Step):
    """What a user's async function returned."""

    def __init__(self, awaitable: Awaitable[object]) -> None:
        self.awaitable = awaitable

    def run(self) -> object:
        return wait_on_helper_loop(self.run_async())

    async def run_async(self) -> object:
        return await self.awaitable


class Sleep(Step):
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def run(self) -> None:
        time.sleep(self.seconds)

    async def run_async(self) -> None:
        await asyncio.sleep(self.seconds)


class Wait(Step):
    """For a future that any thread may finish, or for so many seconds. It gives whether that is done."""

    def __init__(self, future: Future[Any], seconds: float | None = None) -> None:
        self.future, self.seconds = future, seconds

    def run(self) -> bool:
        return bool(wait([self.future], self.seconds).done)

    async def run_async(self) -> bool:
        done, _ = await asyncio.wait([asyncio.wrap_future(self.future)], timeout=self.seconds)
        return bool(done)


class Start(Step):
    """Run another flow beside this one, as this one is driven."""

    def __init__(self, flow: Flow[None]) -> None:
        self.flow = flow

    def run(self) -> None:
        start_thread(partial(drive, self.flow))

    async def run_async(self) -> None:
        in_background(self.flow)


class Later(Step):
    """Start a flow after so many seconds, as this one is driven. It gives the function that calls that off."""

    def __init__(self, seconds: float, make_flow: Callable[[], Flow[None]]) -> None:
        self.seconds, self.make_flow = min(seconds, _LONGEST_WAIT), make_flow

    def run(self) -> Callable[[], None]:
        return alarms.get().set(self._drive, self.seconds)

    async def run_async(self) -> Callable[[], object]:
        return set_alarm_on_loop(partial(copy_context().run, self._start), self.seconds)

    def _drive(self) -> None:
        drive(self.make_flow())

    def _start(self) -> None:
        in_background(self.make_flow())


# The loop holds its tasks only weakly. Each is with the future that its caller waits for, if any.
_running: dict[asyncio.Task[Any], asyncio.Future[None] | None] = {}


class Shield(Step):
    """From here on the flow runs to its end, even if the buyer hangs up."""

    shields = True

    def run(self) -> None:
        pass

    async def run_async(self) -> None:
        pass


SHIELD = Shield()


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


async def drive_async(
    flow: Flow[T],
    step: Step | None = None,
    orphaned: Callable[[T], object] | None = None,
    ended: asyncio.Future[None] | None = None,
) -> T:
    """With `step`, the flow is already under way, in a task of its own that its caller cannot cancel.

    If the caller is cancelled meanwhile, `orphaned` gets the flow's result.
    """
    shielded = step is not None
    try:
        step = step or next(flow)
        while True:
            if step.shields and not shielded:
                return await _shielded(flow, step, orphaned)
            try:
                result = await step.run_async()
            except BaseException as error:
                step = flow.throw(error)
            else:
                step = flow.send(result)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]
    finally:
        if ended and not ended.done():
            ended.set_result(None)


async def _shielded(flow: Flow[T], step: Step, orphaned: Callable[[T], object] | None) -> T:
    """The task wakes its caller itself. `asyncio.shield` would take one more turn of the loop."""
    ended = asyncio.get_running_loop().create_future()
    task = in_background(flow, step, ended)
    try:
        await ended
    except asyncio.CancelledError:
        if orphaned:
            task.add_done_callback(lambda done: done.cancelled() or orphaned(done.result()))
        raise
    return task.result()


def has_background_flows() -> bool:
    """On the running loop."""
    loop = asyncio.get_running_loop()
    return any(task.get_loop() is loop for task in list(_running))


def in_background(
    flow: Flow[T], step: Step | None = None, ended: asyncio.Future[None] | None = None
) -> "asyncio.Task[T]":
    task = asyncio.get_running_loop().create_task(drive_async(flow, step, None, ended))
    _running[task] = ended
    task.add_done_callback(_forget)
    return task


def _forget(task: asyncio.Task[Any]) -> None:
    if ended := _running.pop(task):
        ended.cancel()  # which does nothing, unless the task was cancelled before it began
