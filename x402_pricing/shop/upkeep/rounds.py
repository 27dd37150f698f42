"""When a shop's jobs are done, and who waits for them.

A background thread does them, which only saves requests from waiting. Where that thread has not
run, as in a process that was idle, frozen or forked, the request that needs them has them done.
Times are the wall clock's, which goes on while a machine is frozen.
"""

import asyncio
import threading
import time
import weakref
from collections.abc import Callable
from functools import partial

from ...errors import StoreError, log
from ...flow import Flow, Within, has_background_flows
from ...store.health import PATIENCE
from .jobs import Jobs

FRESH_FOR = 0.9  # seconds, so that every worker sees a change within one
# How long a request with no key waits for a copy, before it goes on from the last.
_FOR_A_SLEEPING_STORE, _FOR_A_FAILING_STORE = 3.0, 0.5
_ASK_AGAIN_AFTER = 3.0
# At a shutdown.
SETTLING_TIME, WRITING_TIME = 14.0, 5.0
_RECONCILING_TIME = 1.0  # short, since any worker can do that again


class Rounds:
    """Those of one process."""

    is_serving = False  # it sells, and does not only run a command or the admin app
    asked_at = 0.0  # by the last request
    _read_at = 0.0  # when the last reading began that the store answered
    _gave_up_at = 0.0  # 0 while the store answers
    _failures = _payments_seen = 0
    _finished_at = -1.0

    def __init__(self, jobs: "weakref.ref[Jobs]") -> None:
        self._jobs = jobs
        self._reading, self._working = threading.Lock(), threading.Lock()
        self._worked_at = time.time()

    def note_request(self) -> bool:
        """Gives whether the copy is fresh."""
        now = self.asked_at = time.time()
        return 0 <= now - self._read_at < FRESH_FOR

    def catch_up(self, insist: bool) -> Flow[None]:
        """A request that will `insist` waits for the store's answer, as long as a sale would."""
        # It has a second try, since a connection may have died while it was idle.
        read = partial(self._read_for_request, time.time(), self._failures + (2 if insist else 1))
        return self.wait_for(read, insist)

    def wait_for(self, read: Callable[[], object], insist: bool = False) -> Flow[None]:
        """For a reading that a request can go on without."""
        try:
            if jobs := self._jobs():
                yield from jobs.health.check(write=False)
        except StoreError:
            return
        now = time.time()
        if insist:
            yield Within(PATIENCE + _FOR_A_FAILING_STORE, read)
        elif abs(now - self._gave_up_at) > _ASK_AGAIN_AFTER:
            # A store that answered a moment ago has not gone to sleep.
            patience = min(max(abs(now - self._read_at), FRESH_FOR), _FOR_A_SLEEPING_STORE)
            if not (yield Within(_FOR_A_FAILING_STORE if self._gave_up_at else patience, read)):
                self._gave_up_at = time.time()

    def do_one(self, always_read: bool = False) -> bool:
        """Gives whether there is still a shop to do it for."""
        jobs = self._jobs()
        if jobs is None:
            return False
        if always_read or self._is_wanted():
            with self._reading:
                self._read(jobs)
        with self._working:
            self._work(jobs)
        return True

    async def finish(self, is_responding: Callable[[], bool]) -> None:
        """As a server stops. One that runs its lifespan around each request goes on afterwards."""
        jobs = self._jobs()
        if jobs is None or self.asked_at < self._finished_at:
            return
        await _wait_while(
            lambda: jobs.has_payments_under_way or has_background_flows() or is_responding(),
            SETTLING_TIME,
        )
        await _wait_while(lambda: jobs.has_work_in_background, _RECONCILING_TIME)
        has_sold, self._payments_seen = (
            jobs.payments_begun > self._payments_seen,
            jobs.payments_begun,
        )
        is_urgent = jobs.ledger_updates_waiting or has_sold
        patience = WRITING_TIME if is_urgent else _FOR_A_FAILING_STORE
        await Within(patience, partial(self.write_out, patience)).run_async()
        if jobs.has_payments_under_way or jobs.ledger_updates_waiting:
            log.error("the server is stopping with payments unfinished; reconciling will end them")
        self._finished_at = time.time()

    def write_out(self, patience: float = 0) -> None:
        """It tries the ledger's updates again for so many seconds."""
        give_up_at = time.monotonic() + patience
        while jobs := self._jobs():
            with self._working:
                jobs.write()
            if not jobs.ledger_updates_waiting or time.monotonic() > give_up_at:
                return
            time.sleep(0.2)

    def _is_wanted(self) -> bool:
        """A request that has come since the last reading may be followed by more."""
        return self.asked_at > max(self._read_at, self._gave_up_at - _ASK_AGAIN_AFTER)

    def _read_for_request(self, arrived_at: float, most_failures: int) -> None:
        jobs = self._jobs()
        if jobs is None:
            return
        with self._reading:
            while not arrived_at - FRESH_FOR < self._read_at <= time.time():
                if self._failures >= most_failures:
                    return
                if self._read(jobs):
                    break
        has_no_thread = abs(time.time() - self._worked_at) > FRESH_FOR
        if has_no_thread and self._working.acquire(blocking=False):
            try:
                self._work(jobs)
            finally:
                self._working.release()

    def _read(self, jobs: Jobs) -> bool:
        began, has_answered = time.time(), jobs.read()
        if has_answered:
            self._read_at, self._gave_up_at = began, 0.0
        else:
            self._failures, self._gave_up_at = self._failures + 1, time.time()
        return has_answered

    def _work(self, jobs: Jobs) -> None:
        self._worked_at = time.time()
        jobs.write()
        jobs.do_chores(self.asked_at, self.is_serving)


async def _wait_while(is_busy: Callable[[], bool], seconds: float) -> None:
    give_up_at = time.monotonic() + seconds
    while is_busy() and time.monotonic() < give_up_at:
        await asyncio.sleep(0.01)
