"""One background thread for each process, which does a shop's rounds."""

import _thread
import atexit
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...flow import Flow
from ...prices.demand.registry import StoreJob
from ...processes import PerProcess, around_forks, in_each_uwsgi_worker, is_uwsgi_master
from ...threads import is_under_gevent
from .jobs import Jobs
from .rounds import Rounds

TICK = 0.3
IDLE_START = 10.0  # seconds: long enough for a server that forks its workers to have done so


class _Worker:
    thread: threading.Thread | None = None

    def __init__(self, jobs: "weakref.ref[Jobs]") -> None:
        self.rounds = Rounds(jobs)
        self.lock, self.stopped = threading.Lock(), threading.Event()


class Upkeep:
    def __init__(self, jobs: Jobs) -> None:
        # The thread ends when its shop is no longer used. Without a callback, Python 3.15 would
        # leave this reference alive while it closes the shop's store, and a tick then crashes.
        self._jobs = weakref.ref(jobs, lambda _: None)
        self._wanted = False  # it is to start even if no request comes
        self._worker = PerProcess[_Worker](
            partial(_Worker, self._jobs), partial(_after_fork, self._jobs)
        )
        self._worker.get()
        # Apart from the worker, whose locks must not be made before gevent has patched a child.
        self._timer = PerProcess(_held_lock)
        _every[id(self)] = self

    def is_ready_to_sell(self) -> bool:
        """For each request that has a price. If not, it must `get_ready`."""
        worker = self._worker.get()
        rounds = worker.rounds
        return rounds.note_request() and rounds.is_serving and worker.thread is not None

    def get_ready(self, sells: bool = False, insist: bool = False) -> Flow[None]:
        """Only a process that `sells` is sure to know the right facilitator, and so reconciles."""
        rounds = self._worker.get().rounds
        if sells:
            rounds.is_serving, self._wanted = True, False
        if not rounds.note_request():
            yield from rounds.catch_up(insist)
        self.start()

    def with_store(self, job: StoreJob) -> Flow[None]:
        """For a reading that a request needs, and can go on without while the store is failing."""
        if jobs := self._jobs():
            yield from self._worker.get().rounds.wait_for(partial(jobs.do_with_store, job))

    def start(self) -> None:
        """On first use rather than on load, since a thread does not survive the fork of `gunicorn --preload`."""
        worker = self._worker.get()
        with worker.lock:
            if worker.thread is None:
                worker.stopped = threading.Event()
                run = partial(_run, worker.rounds, worker.stopped)
                worker.thread = threading.Thread(
                    target=run, name="x402-pricing-upkeep", daemon=True
                )
                with suppress(RuntimeError):  # the host allows no more, so requests do its rounds
                    worker.thread.start()

    def start_soon(self) -> None:
        """Unless this process forks first. Then it is the children that start."""
        worker, was_wanted = self._worker.if_made(), self._wanted
        if self._timer.if_made() or (worker and worker.rounds.is_serving):
            return
        self._wanted = True
        if not is_uwsgi_master():
            # Not a threading.Timer, which fails as it ends if gevent has patched threads since.
            _thread.start_new_thread(self._start_idle, (self._timer.get(), is_under_gevent()))
        elif not was_wanted:
            in_each_uwsgi_worker(self.start_if_wanted)

    def start_if_wanted(self) -> None:
        if self._wanted:
            self.start_soon()

    def _start_idle(self, cancelled: _thread.LockType, was_under_gevent: bool) -> None:
        if cancelled.acquire(timeout=IDLE_START):
            return
        # If gevent has patched threads since, ours would be a greenlet that ends with this timer.
        if self._wanted and is_under_gevent() == was_under_gevent:
            self._worker.get().rounds.is_serving, self._wanted = True, False
            self.start()

    def cancel_timer(self) -> None:
        if cancelled := self._timer.take():
            cancelled.release()

    def tick(self) -> None:
        """Do a whole round now."""
        self._worker.get().rounds.do_one(always_read=True)

    async def finish(self, is_responding: Callable[[], bool] = lambda: False) -> None:
        """Let the payments under way end, and write out all that waits, each within a set time."""
        await self._worker.get().rounds.finish(is_responding)

    def stop(self) -> None:
        worker, self._wanted = self._worker.get(), False
        self.cancel_timer()
        with worker.lock:
            thread, worker.thread = worker.thread, None
            worker.rounds.is_serving = False
            worker.stopped.set()
        if thread:
            if thread.is_alive():
                thread.join(10)
            worker.rounds.write_out()

    def close(self) -> None:
        self.stop()
        if jobs := self._jobs():
            jobs.close()


def _held_lock() -> _thread.LockType:
    lock = _thread.allocate_lock()
    lock.acquire()
    return lock


def _run(rounds: Rounds, stopped: threading.Event) -> None:
    while rounds.do_one() and not stopped.wait(TICK):
        pass


def _after_fork(reference: "weakref.ref[Jobs]", parents: _Worker) -> None:
    if jobs := reference():
        jobs.leave_to_parent()


_every: weakref.WeakValueDictionary[int, Upkeep] = weakref.WeakValueDictionary()


def _for_each(action: Callable[[Upkeep], object]) -> None:
    for reference in _every.valuerefs():
        if upkeep := reference():
            action(upkeep)


atexit.register(_for_each, Upkeep.close)
around_forks(
    before=partial(_for_each, Upkeep.cancel_timer),
    in_child=partial(_for_each, Upkeep.start_if_wanted),
)
