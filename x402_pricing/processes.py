"""What belongs to one process, and must not be used in another.

A server may fork in C, as uWSGI does, and run none of Python's hooks. So a process knows that it
is new by its pid, and the hooks only save it work.
"""

import os
import sys
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class PerProcess(Generic[T]):
    """A connection, a lock or a thread, which each process makes when it first needs it."""

    def __init__(self, make: Callable[[], T], on_fork: Callable[[T], object] | None = None) -> None:
        """`on_fork` is called in a child with its parent's, before the child makes its own."""
        self._make, self._on_fork = make, on_fork
        self._by_pid: dict[int, T] = {}
        self._making: dict[int, threading.Lock] = {}
        # Never freed: closing a parent's connection could end its session.
        self._inherited: list[T] = []

    def get(self) -> T:
        try:
            return self._by_pid[os.getpid()]
        except KeyError:
            return self._make_once(os.getpid())

    def if_made(self) -> T | None:
        return self._by_pid.get(os.getpid())

    def take(self) -> T | None:
        """This process's, if it has one, to be closed. The next `get` makes another."""
        return self._by_pid.pop(os.getpid(), None)

    def _make_once(self, pid: int) -> T:
        with self._making.setdefault(pid, threading.Lock()):
            if pid not in self._by_pid:
                while self._by_pid:
                    self._inherited.append(self._by_pid.popitem()[1])
                    if self._on_fork:
                        self._on_fork(self._inherited[-1])
                self._by_pid[pid] = self._make()
            return self._by_pid[pid]


def around_forks(
    before: Callable[[], object],
    in_child: Callable[[], object],
    in_parent: Callable[[], object] = lambda: None,
) -> None:
    """For the forks that run Python's hooks. Windows has none."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=in_parent, after_in_child=in_child)


def is_uwsgi_master() -> bool:
    """It forks workers at any time, and one hangs if a thread of the master's was running then."""
    uwsgi = sys.modules.get("uwsgi")
    return hasattr(uwsgi, "worker_id") and uwsgi is not None and uwsgi.worker_id() == 0


def in_each_uwsgi_worker(call: Callable[[], object]) -> None:
    """uWSGI has one such hook, so an app that sets it later puts an end to this."""
    hooks = vars(sys.modules["uwsgi"])
    earlier = hooks.get("post_fork_hook")

    def hook() -> None:
        call()
        if earlier:
            earlier()

    hooks["post_fork_hook"] = hook
