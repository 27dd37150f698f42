"""Logic with no I/O in it: a flow is a generator that yields steps, which a sync or an async driver performs."""

import asyncio
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Generator
from functools import cache
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")


class Step(ABC):
    __slots__ = ()
    # Once a flow reaches a protected step, cancelling its caller no longer stops it.
    protected = False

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
        return await asyncio.to_thread(self.call)


class Await(Step):
    """What a user's async function returned."""

    def __init__(self, awaitable: Awaitable[object]) -> None:
        self.awaitable = awaitable

    def run(self) -> object:
        return asyncio.run_coroutine_threadsafe(self.run_async(), _helper_loop()).result()

    async def run_async(self) -> object:
        return await self.awaitable


class Sleep(Step):
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def run(self) -> None:
        time.sleep(self.seconds)

    async def run_async(self) -> None:
        await asyncio.sleep(self.seconds)


_starting = threading.Lock()


def _helper_loop() -> asyncio.AbstractEventLoop:
    with _starting:
        return _loop_of_process(os.getpid())


@cache
def _loop_of_process(_pid: int) -> asyncio.AbstractEventLoop:
    """Async code under a sync server gets one lasting loop, because its pooled connections belong to a loop."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="x402-pricing-loop", daemon=True).start()
    return loop
