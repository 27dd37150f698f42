"""One background thread for each process, which does a shop's jobs."""

import atexit
import os
import threading
import weakref

from ...threads import is_under_gevent
from .jobs import Jobs

TICK = 0.3  # a change takes one tick to reach the store and one to leave it
_FIRST_TICK_WAIT = 0.5
IDLE_START = 10.0  # seconds: long enough for a server that forks its workers to have done so


class Upkeep:
    def __init__(self, jobs: Jobs) -> None:
        # The thread ends when its shop is no longer used. Without a callback, Python 3.15 would
        # leave this reference alive while it closes the shop's store, and a tick then crashes.
        self._jobs = weakref.ref(jobs, lambda _: None)
        self._wanted = False  # it is to start even if no request comes
        self._reset()
        _every.add(self)

    def _reset(self) -> None:
        self.running = self.serving = False
        self._thread: threading.Thread | None = None
        self._timer: threading.Timer | None = None
        self._lock, self._ticking = threading.Lock(), threading.Lock()
        self._stop, self._ticked = threading.Event(), threading.Event()

    def start(self) -> None:
        """On first use rather than on load, since a thread does not survive the fork of `gunicorn --preload`."""
        with self._lock:
            if self._thread is None:
                self._stop.clear()
                self._thread = threading.Thread(
                    target=self._run, name="x402-pricing-upkeep", daemon=True
                )
                self._thread.start()
        self._ticked.wait(_FIRST_TICK_WAIT)
        self.running = True

    def start_serving(self) -> None:
        """In a process that sells. Only such a one is sure to know the right facilitator, and so reconciles."""
        if jobs := self._jobs():
            jobs.is_serving = True
        self._wanted = False
        self.start()
        self.serving = True

    def start_soon(self) -> None:
        """Unless this process forks first. Then it is the children that start."""
        if self._timer is None and not self.serving:
            self._wanted = True
            self._timer = threading.Timer(IDLE_START, self._start_idle, [is_under_gevent()])
            self._timer.daemon = True
            self._timer.start()

    def _start_idle(self, was_under_gevent: bool) -> None:
        # If gevent has patched threads since, ours would be a greenlet that ends with this timer.
        if self._wanted and is_under_gevent() == was_under_gevent:
            self.start_serving()

    def cancel_timer(self) -> None:
        timer, self._timer = self._timer, None
        if timer:
            timer.cancel()

    def stop(self) -> None:
        self._wanted = False
        self.cancel_timer()
        with self._lock:
            thread, self._thread = self._thread, None
            self.running = self.serving = False
            self._stop.set()
        if thread:
            thread.join(10)
            self.tick()

    def close(self) -> None:
        self.stop()
        if jobs := self._jobs():
            jobs.close()

    def _run(self) -> None:
        while self.tick():
            self._ticked.set()
            if self._stop.wait(TICK):
                return

    def tick(self) -> bool:
        """Do one round now. Returns whether there is still a shop to do it for."""
        jobs = self._jobs()
        if jobs is None:
            return False
        with self._ticking:
            jobs.do()
        return True

    def after_fork(self) -> None:
        self._reset()
        if jobs := self._jobs():
            jobs.leave_to_parent()
            if self._wanted:
                self.start_soon()


_every: "weakref.WeakSet[Upkeep]" = weakref.WeakSet()
_held: list[Upkeep] = []


def _before_fork() -> None:
    """Between ticks the thread holds no lock that the child would inherit."""
    for upkeep in sorted(_every, key=id):
        upkeep.cancel_timer()
        upkeep._ticking.acquire()
        _held.append(upkeep)


def _after_fork(in_child: bool) -> None:
    while _held:
        upkeep = _held.pop()
        upkeep._ticking.release()
        if in_child:
            upkeep.after_fork()


@atexit.register
def _close_all() -> None:
    for upkeep in list(_every):
        upkeep.close()


if hasattr(os, "register_at_fork"):
    # Ours must run before the store's, since a tick takes the store's locks. It does: hooks run in
    # reverse before a fork, and the imports above have registered the store's.
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
