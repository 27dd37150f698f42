"""The threads that we keep beside an app: pools for calls that wait, alarms, and one event loop.

None of them crosses a fork, so each process makes its own when it first needs them.
"""

import _thread
import asyncio
import contextvars
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar, TypeVarTuple
from weakref import WeakKeyDictionary

from .processes import PerProcess

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
_LOOP_TICK = 0.05  # seconds


class Threads:
    """A pool for one kind of waiting, so that it holds up neither another kind nor the app's own `to_thread`."""

    def __init__(self, name: str, most: int) -> None:
        self._pool = PerProcess(partial(ThreadPoolExecutor, most, f"x402-pricing-{name}"))

    def start(self, call: Callable[[], T]) -> Future[T]:
        return self._pool.get().submit(contextvars.copy_context().run, call)

    async def run(self, call: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self.start(call))


def start_thread(call: Callable[[], object]) -> threading.Thread | None:
    """Where the host allows no more threads, it makes the call itself."""
    # No pool: they share a lock that may have been made before gevent patched this process.
    thread = threading.Thread(target=call, daemon=True)
    try:
        thread.start()
    except RuntimeError:
        call()
        return None
    return thread


class Alarms:
    """Calls that are due later and are nearly always cancelled first. One thread watches them, while there are any."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._due: dict[Callable[[], object], float] = {}
        self._is_watched = False

    def set(self, call: Callable[[], object], seconds: float) -> Callable[[], None]:
        """Gives the function that cancels it."""
        with self._lock:
            self._due[call] = time.monotonic() + seconds
            was_watched, self._is_watched = self._is_watched, True
        if not was_watched:
            threading.Thread(target=self._watch, daemon=True).start()
        return partial(self._cancel, call)

    def _cancel(self, call: Callable[[], object]) -> None:
        with self._lock:
            self._due.pop(call, None)

    def _watch(self) -> None:
        while True:
            time.sleep(0.1)
            with self._lock:
                if not self._due:
                    self._is_watched = False
                    return
                now = time.monotonic()
                ringing = [call for call, moment in self._due.items() if moment <= now]
                for call in ringing:
                    del self._due[call]
            for call in ringing:
                threading.Thread(target=call, daemon=True).start()


alarms = PerProcess(Alarms)


class _LoopAlarms:
    """One timer for all those of an event loop, since one for each shows in the benchmark."""

    def __init__(self) -> None:
        self.due: dict[Callable[[], object], float] = {}
        self.is_watched = False

    def watch(self, loop: asyncio.AbstractEventLoop) -> None:
        self.is_watched = bool(self.due)
        if self.is_watched:
            loop.call_later(_LOOP_TICK, self._ring, loop, context=contextvars.Context())

    def _ring(self, loop: asyncio.AbstractEventLoop) -> None:
        self.watch(loop)
        now = time.monotonic()
        for call, moment in self.due.copy().items():  # a thread may cancel one meanwhile
            if moment <= now and self.due.pop(call, None) is not None:
                call()


_loop_alarms = WeakKeyDictionary[asyncio.AbstractEventLoop, _LoopAlarms]()


def set_alarm_on_loop(call: Callable[[], object], seconds: float) -> Callable[[], object]:
    """As `Alarms.set`. The running loop makes the call, up to a tick late and in an empty context."""
    loop = asyncio.get_running_loop()
    of_loop = _loop_alarms.get(loop) or _loop_alarms.setdefault(loop, _LoopAlarms())
    of_loop.due[call] = time.monotonic() + seconds
    if not of_loop.is_watched:
        of_loop.watch(loop)
    return partial(of_loop.due.pop, call, None)


async def in_time(work: Awaitable[T], seconds: float) -> T:
    """Raises `TimeoutError`."""
    async with asyncio.timeout(None) as limit:
        cancel = set_alarm_on_loop(partial(limit.reschedule, 0), seconds)
        try:
            return await work
        finally:
            cancel()


def wait_on_helper_loop(work: Coroutine[object, object, T]) -> T:
    """From sync code."""
    outcome = asyncio.run_coroutine_threadsafe(work, helper_loop.get())
    if is_under_gevent():
        _wait_as_greenlet(outcome)
    return outcome.result()


class _GreenletPerCall(ThreadPoolExecutor):
    """Keeps none idle: Python joins a pool at exit, and cannot wake another thread's greenlets."""

    def submit(self, call: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        outcome: Future[T] = Future()

        def run() -> None:
            if not outcome.set_running_or_notify_cancel():
                return
            try:
                outcome.set_result(call(*args, **kwargs))
            except BaseException as error:
                outcome.set_exception(error)

        sys.modules["gevent"].spawn(run)
        return outcome


class _LoopAmongGreenlets(asyncio.SelectorEventLoop):
    """Under gevent an executor's threads are greenlets in the loop's own thread.

    Newer Pythons then take the loop to be awake when such work ends, and it would sleep for good.
    """

    def __init__(self) -> None:
        super().__init__()
        self.set_default_executor(_GreenletPerCall())

    def call_soon(
        self,
        callback: Callable[[*Arguments], object],
        *args: *Arguments,
        context: contextvars.Context | None = None,
    ) -> asyncio.Handle:
        handle = super().call_soon(callback, *args, context=context)
        self.call_soon_threadsafe(lambda: None)  # which wakes it
        return handle


def _start_loop() -> asyncio.AbstractEventLoop:
    start_thread: Callable[..., object] = _thread.start_new_thread
    allocate_lock: Callable[[], _thread.LockType] = _thread.allocate_lock
    new_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.new_event_loop
    if is_under_gevent():
        new_loop = _LoopAmongGreenlets
        # Its threads are greenlets, which share asyncio's note of the running loop. Django would
        # see that loop from every view, and refuse to use its database.
        start_thread, allocate_lock = sys.modules["gevent.monkey"].get_original(
            "_thread", ["start_new_thread", "allocate_lock"]
        )
    made: list[asyncio.AbstractEventLoop | OSError] = []
    making = allocate_lock()

    def run() -> None:
        try:
            loop = new_loop()  # here, since gevent ties its sockets to a thread
        except OSError as error:
            made.append(error)
            making.release()
            return
        made.append(loop)
        making.release()
        loop.run_forever()

    making.acquire()
    start_thread(run, ())
    making.acquire()
    if isinstance(made[0], OSError):
        raise made[0]
    return made[0]


# It lasts as long as the process, for async code whose pooled connections belong to a loop.
helper_loop = PerProcess(_start_loop)


def is_under_gevent() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("threading"))


def _wait_as_greenlet(outcome: Future[Any]) -> None:
    """An async watcher is gevent's way for a real thread to wake a greenlet."""
    gevent = sys.modules["gevent"]
    watcher, waiter = gevent.get_hub().loop.async_(), gevent.hub.Waiter()
    watcher.start(waiter.switch, None)
    try:
        outcome.add_done_callback(lambda _: watcher.send())
        waiter.get()
    finally:
        watcher.stop()
