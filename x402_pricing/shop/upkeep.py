"""One background thread for each process, which does a shop's chores."""

import atexit
import os
import threading
import weakref

from .chores import Chores

TICK = 0.3  # a change takes one tick to reach the store and one to leave it
_FIRST_TICK_WAIT = 0.5


class Upkeep:
    def __init__(self, chores: Chores) -> None:
        self._chores = weakref.ref(chores)  # the thread ends when its shop is no longer used
        self._reset()
        _every.add(self)

    def _reset(self) -> None:
        self.running = False
        self._thread: threading.Thread | None = None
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

    def stop(self) -> None:
        with self._lock:
            thread, self._thread, self.running = self._thread, None, False
            self._stop.set()
        if thread:
            thread.join(10)
            self.tick()

    def _run(self) -> None:
        while self.tick():
            self._ticked.set()
            if self._stop.wait(TICK):
                return

    def tick(self) -> bool:
        """Do one round now. Returns whether there is still a shop to do it for."""
        chores = self._chores()
        if chores is None:
            return False
        with self._ticking:
            chores.do()
        return True

    def after_fork(self) -> None:
        self._reset()
        if chores := self._chores():
            chores.leave_to_parent()


_every: "weakref.WeakSet[Upkeep]" = weakref.WeakSet()
_held: list[Upkeep] = []


def _before_fork() -> None:
    """Between ticks the thread holds no lock that the child would inherit."""
    for upkeep in sorted(_every, key=id):
        upkeep._ticking.acquire()
        _held.append(upkeep)


def _after_fork(in_child: bool) -> None:
    while _held:
        upkeep = _held.pop()
        upkeep._ticking.release()
        if in_child:
            upkeep.after_fork()


@atexit.register
def _flush_all() -> None:
    for upkeep in list(_every):
        upkeep.stop()


if hasattr(os, "register_at_fork"):
    # Ours must run before the store's, since a tick takes the store's locks. It does: hooks run in
    # reverse before a fork, and the imports above have registered the store's.
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
