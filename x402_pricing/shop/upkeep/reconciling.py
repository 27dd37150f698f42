"""Reconciling in the background, so that nobody need watch the ledger.

Every worker looks at the open payments now and then. One that finds work takes a lease in the
store, and the others leave the work to it. The lease only saves calls: if two should overlap, the
table of states and the chain's nonces still let nothing happen twice.

A worker with no requests and nothing to finish looks at a remote store ever less often, so that
the store can sleep.
"""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from ...errors import StoreError, log
from ...ledger.entries import RUNNING, UNFINISHED, Entry, OpenPayment
from ...ledger.notes import unsent_responses
from ...ledger.reconcile import Reconciler
from ...ledger.stored import load_with_open, unfinished
from ...ledger.under_way import may_be_served
from ...ledger.unknown_outcomes import was_never_sent
from ...store.base import Transaction
from ..connection import StoreConnection

ROUND_EVERY = 5.0
LEAST_AGE = 20.0  # seconds: time for a transaction that went out to land
# After an outage of the store, a live worker needs a moment to vouch for its requests again.
SILENT_FOR = 12.0
_LEASE = 20.0
_LAST_LOOK = 15.0  # seconds before an authorization expires
_LONGEST_PAUSE = 3600.0
_AT_ONCE, _MOST_IN_HAND = 8, 1000


class BackgroundReconciler:
    def __init__(
        self,
        connection: StoreConnection,
        reconciler: Reconciler,
        facilitator_name: str,
        networks: Callable[[], set[str]],
    ) -> None:
        """Apps may share a store. Each takes only payments on its own `networks` to its facilitator."""
        self._connection, self._store = connection, connection.store
        self._reconciler = reconciler
        self._facilitator_name = facilitator_name
        self._networks = networks
        self.reset()

    def reset(self) -> None:
        self._holder = secrets.token_hex(8)
        self._looked_at = self._found_at = time.time()
        self._wake_at = 0.0
        self._threads: list[threading.Thread] = []
        self._waiting: deque[tuple[Entry, OpenPayment]] = deque()
        self._next_look: dict[str, float] = {}
        self._in_hand: set[str] = set()
        self._silent_since: dict[str, float] = {}
        self._overdue_since: dict[tuple[str, float], float] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._in_hand)

    def tick(self, sold_at: float) -> None:
        """Called often, with when this worker last had a request. It leaves slow calls to other threads."""
        now = time.time()
        may_rest = self._store.is_remote and sold_at < self._looked_at
        if self._looked_at <= now < max(self._looked_at + ROUND_EVERY, may_rest and self._wake_at):
            return
        self._looked_at, self._wake_at = now, _end_of_a_rest(now, now - self._found_at)
        if not self._connection.ready:
            self._connection.keep_open()
        self._flag_unsent_responses(now)
        payment_ids = self._find_unfinished(now)
        if not payment_ids:
            return
        self._connection.keep_open()
        networks = self._networks()
        lease = f"reconciler:{self._facilitator_name}:{','.join(sorted(networks))}"
        if not self._store.transact(partial(self._may_lease, key=lease), write=False):
            self.stop()
            return
        due = self._find_due(payment_ids, networks)
        if not (due or self._in_hand):
            return
        if not self._store.transact(partial(self._take_lease, key=lease)):
            return
        self._in_hand.update(entry.id for entry, _ in due)
        self._waiting += due
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        for _ in range(min(len(self._waiting), _AT_ONCE - len(self._threads))):
            thread = threading.Thread(target=self._work, name="x402-pricing-reconcile", daemon=True)
            thread.start()
            self._threads.append(thread)

    def stop(self) -> None:
        """Calls that are out run to their end."""
        while found := self._take_next():
            self._in_hand.discard(found[0].id)

    def _flag_unsent_responses(self, now: float) -> None:
        """Those whose note has stayed overdue for so long that its worker must be dead."""
        overdue_before, self._overdue_since = self._overdue_since, {}
        for note in unsent_responses(self._store):
            payment_id, renewed_by = note
            self._found_at = self._wake_at = now
            if now < renewed_by + LEAST_AGE:
                continue
            self._overdue_since[note] = overdue_before.get(note, now)
            if now - self._overdue_since[note] >= SILENT_FOR:
                self._connection.keep_open()
                self._reconciler.flag_unsent(payment_id, renewed_by)

    def _find_unfinished(self, now: float) -> list[str]:
        """Those that are old enough to look into. It rests no longer than until one is due."""
        payment_ids = []
        for payment_id, began in unfinished(self._store):
            self._found_at = max(self._found_at, min(began, now))
            self._wake_at = min(self._wake_at, self._next_look.get(payment_id, now))
            if began > now - LEAST_AGE:
                break  # the rest are younger, and under load they are most
            payment_ids.append(payment_id)
        for payment_id in set(self._next_look).difference(payment_ids):
            del self._next_look[payment_id]
        return payment_ids

    def _find_due(
        self, payment_ids: list[str], networks: set[str]
    ) -> list[tuple[Entry, OpenPayment]]:
        now, in_hand = time.time(), set(self._in_hand)
        due: list[tuple[Entry, OpenPayment]] = []
        silent_before, self._silent_since = self._silent_since, {}
        for payment_id in payment_ids:
            if len(due) + len(in_hand) >= _MOST_IN_HAND:
                break
            if payment_id in in_hand or self._next_look.get(payment_id, 0) > now:
                continue
            found = self._store.transact(partial(_load_if_left, payment_id=payment_id), write=False)
            if found is None:
                continue
            if found[0].network not in (None, *networks):  # it is another app's
                self._next_look[payment_id] = _next_look(found[1])
                continue
            if was_never_sent(*found):
                self._silent_since[payment_id] = silent_before.get(payment_id, now)
                if now - self._silent_since[payment_id] < SILENT_FOR:
                    continue
            due.append(found)
        return due

    def _may_lease(self, txn: Transaction, key: str) -> bool:
        return txn.get(key) in (None, self._holder)

    def _take_lease(self, txn: Transaction, key: str) -> bool:
        if not self._may_lease(txn, key):
            return False
        txn.set(key, self._holder, time.time() + _LEASE)
        return True

    def _take_next(self) -> tuple[Entry, OpenPayment] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _work(self) -> None:
        while found := self._take_next():
            entry, open_payment = found
            try:
                reconciled = self._reconciler.look_into(entry, open_payment, worker_is_gone=True)
                if (state := reconciled.entry.state) != entry.state:
                    log.info("payment %s was %s, and is %s", entry.id, entry.state, state)
            except StoreError:
                pass  # the upkeep reports it, and the payment is found again
            except Exception:
                log.exception("payment %s could not be reconciled", entry.id)
            self._next_look[entry.id] = _next_look(open_payment)
            self._in_hand.discard(entry.id)


def _load_if_left(txn: Transaction, payment_id: str) -> tuple[Entry, OpenPayment] | None:
    """None if it is finished, or if its worker may still be at it."""
    found = load_with_open(txn, payment_id)
    if found is None:
        return None
    entry, open_payment = found
    is_running = entry.state in RUNNING
    if is_running and may_be_served(txn, payment_id, open_payment.began):
        return None
    return found if entry.state in UNFINISHED else None


def _end_of_a_rest(now: float, quiet_for: float) -> float:
    """The longest end on the hour, so that all workers wake the store together."""
    if quiet_for < _LONGEST_PAUSE:
        return now + quiet_for
    return (now // _LONGEST_PAUSE + 1) * _LONGEST_PAUSE


def _next_look(open_payment: OpenPayment) -> float:
    """Ever less often, since a buyer may sign a payment that lasts for years."""
    now = time.time()
    age = now - (open_payment.began or 0)
    usual = now + min(max(age / 10, ROUND_EVERY), _LONGEST_PAUSE)
    # Once it has expired, a facilitator can no longer say whether it was spent.
    last_chance = open_payment.signed.expires - _LAST_LOOK if open_payment.signed else 0
    return min(usual, last_chance) if last_chance > now else usual
