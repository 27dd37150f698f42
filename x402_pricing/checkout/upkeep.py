"""One background thread for each process, which does all the store work that no request should wait for."""

import atexit
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..errors import ConfigError, StoreError, log
from ..store.base import Transaction
from .demand import forget_unshared_demand, share_demand

if TYPE_CHECKING:
    from .shop import Shop

TICK = 0.3  # a change takes one tick to reach the store and one to leave it
_TIDY_EVERY, _SWEEP_EVERY = 0.8, 60.0
_FIRST_TICK_WAIT = 0.5


class Upkeep:
    def __init__(self, shop: "Shop") -> None:
        self._shop = weakref.ref(shop)  # the thread ends when its shop is no longer used
        self._reset()
        _every.add(self)

    def _reset(self) -> None:
        self.running = False
        self._thread: threading.Thread | None = None
        self._lock, self._ticking = threading.Lock(), threading.Lock()
        self._stop, self._ticked = threading.Event(), threading.Event()
        self._unwritten: deque[Callable[[Transaction], None]] = deque()
        self._tidied_at, self._swept_at, self._complaint = 0.0, -_SWEEP_EVERY, ""

    def start(self) -> None:
        """On first use rather than on load, since a thread does not survive the fork of `gunicorn --preload`."""
        with self._lock:
            if self._thread is None:
                self._stop.clear()
                self._thread = threading.Thread(target=self._run, name="x402-pricing-upkeep", daemon=True)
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

    def retry(self, write: Callable[[Transaction], None]) -> None:
        self._unwritten.append(write)

    def _run(self) -> None:
        while self.tick():
            self._ticked.set()
            if self._stop.wait(TICK):
                return

    def tick(self) -> bool:
        if (shop := self._shop()) is None:
            return False
        with self._ticking:
            sweep = time.monotonic() - self._swept_at > _SWEEP_EVERY
            if sweep:
                self._swept_at = time.monotonic()
            jobs: list[Callable[[], object]] = [
                shop.records.refresh,
                lambda: share_demand(shop.engines, shop.store),
                lambda: self._write_late(shop),
                lambda: shop.stats.flush(shop.store, list(shop.routes)),
            ]
            if sweep or time.monotonic() - self._tidied_at > _TIDY_EVERY:
                self._tidied_at = time.monotonic()
                jobs.append(lambda: shop.store.tidy(sweep))
            complaint = self._attempt(shop.open_store) if sweep or not shop.store_ready else ""
            for job in jobs if shop.store_ready else ():
                complaint = self._attempt(job) or complaint
            if complaint and complaint != self._complaint:
                log.error("the store is failing: %s", complaint)
            self._complaint = complaint
        return True

    def _attempt(self, job: Callable[[], object]) -> str:
        try:
            job()
        except (StoreError, ConfigError) as error:
            return str(error)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return ""

    def _write_late(self, shop: "Shop") -> None:
        while self._unwritten:
            shop.store.transact(self._unwritten[0])
            self._unwritten.popleft()

    def after_fork(self) -> None:
        self._reset()
        if shop := self._shop():
            forget_unshared_demand(shop.engines)
            shop.stats.take(shop.routes)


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
    # Hooks run in reverse before a fork, and ours must come first: a tick takes the store's locks.
    from ..store import sqlite  # noqa: F401

    os.register_at_fork(
        before=_before_fork, after_in_parent=lambda: _after_fork(False), after_in_child=lambda: _after_fork(True)
    )
