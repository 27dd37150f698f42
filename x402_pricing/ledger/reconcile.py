"""Putting on record what became of unfinished payments."""

import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from ..billing.passes import buys_a_lost_pass
from ..flow import drive
from ..protocol.chain.transfers import Chains
from ..protocol.facilitator.calls import Facilitator
from ..store.base import Store, Transaction
from .additions.flagging import Written, watching_flag
from .entries import RUNNING, UNFINISHED, Details, Entry, OpenPayment, State
from .flags import with_lost_pass
from .notes import charge_for_noted_part, flag_unsent, has_fallen_silent, unsent_responses
from .states import Event, advance
from .stored import load_entry, load_with_open, scan_open
from .under_way import may_be_served
from .unknown_outcomes import (
    Finding,
    NoFacilitator,
    amount_due,
    has_lapsed,
    investigate,
    was_never_sent,
)
from .writes import write_changes

_PAID_AS_DUE = (Event.FOUND_SPENT, Event.MARKED_CHARGED)


class Reconciled(NamedTuple):
    before: State
    entry: Entry
    needs_facilitator: bool = False  # it was left as it is, for want of one to ask


class Reconciler:
    def __init__(
        self,
        store: Store,
        chains: Chains,
        facilitator: Facilitator | None,
        count_payment: Callable[[str, str, Decimal], None],
        announce_flag: Callable[[Entry], None],
        clock: Callable[[], float],
    ) -> None:
        self._clock = clock
        self._store = store
        self._chains = chains
        self._facilitator = facilitator
        self._count_payment = count_payment
        self._announce_flag = announce_flag

    def reconcile(self, older_than: float) -> Iterator[Reconciled]:
        """Every open payment. `older_than` leaves running requests alone."""
        for payment_id, renewed_by in unsent_responses(self._store):
            if time.time() > renewed_by + older_than:
                self.flag_unsent(payment_id, renewed_by)
        for entry, open_payment in scan_open(self._store):
            age = time.time() - (open_payment.began or 0)
            running = entry.state in RUNNING and age < older_than
            if entry.state in UNFINISHED and not running:
                worker_is_gone = self._is_left(entry, open_payment, older_than)
                yield self.look_into(entry, open_payment, worker_is_gone)
            else:
                yield Reconciled(entry.state, entry)

    def flag_unsent(self, payment_id: str, renewed_by: float) -> None:
        flag = partial(flag_unsent, payment_id=payment_id, renewed_by=renewed_by)
        if written := self._store.transact(flag):
            self._announce(written)

    def _announce(self, written: Written) -> None:
        if written.is_newly_flagged:
            self._announce_flag(written.entry)

    def _is_left(self, entry: Entry, open_payment: OpenPayment, older_than: float) -> bool:
        """On credit, the operator's word is enough: a worker that lives on after all still records its charge.

        Not so for a stream, the rest of which would then be free.
        """
        if not older_than:
            is_silent = partial(has_fallen_silent, payment_id=entry.id)
            if (as_a_stream := self._store.transact(is_silent, write=False)) is not None:
                return as_a_stream
            if not open_payment.signed:
                return True
        is_served = partial(may_be_served, payment_id=entry.id, began=open_payment.began)
        return not self._store.transact(is_served, write=False)

    def look_into(
        self, entry: Entry, open_payment: OpenPayment, worker_is_gone: bool
    ) -> Reconciled:
        before = entry.state
        is_over = worker_is_gone or has_lapsed(open_payment)
        if is_over and was_never_sent(entry, open_payment):
            streamed = self._store.transact(partial(charge_for_noted_part, payment_id=entry.id))
            if streamed:
                written, open_payment = streamed
                entry = written.entry
                self._announce(written)
        if entry.state == "tab":
            self._count_payment(entry.route, entry.state, entry.charged)
            return Reconciled(before, entry)
        inquiry = investigate(entry, open_payment, self._chains, self._facilitator, worker_is_gone)
        try:
            finding = drive(inquiry)
        except NoFacilitator:
            return Reconciled(before, entry, needs_facilitator=True)
        after = self._record(entry, open_payment, finding) if finding else entry
        return Reconciled(before, after)

    def _record(self, entry: Entry, open_payment: OpenPayment, finding: Finding) -> Entry:
        def write(txn: Transaction) -> tuple[Written, bool]:
            current = load_with_open(txn, entry.id) or (load_entry(txn, entry.id), open_payment)
            stored = current[0] or entry
            if _without_additions(stored) != _without_additions(entry):
                return Written(stored), False  # its worker was alive after all
            record = partial(record_finding, txn, stored, current[1], finding, self._clock())
            return watching_flag(txn, stored, record), True

        written, is_ours = self._store.transact(write)
        after = written.entry
        if is_ours and after.state != entry.state:
            self._count_payment(after.route, after.state, after.charged)
        self._announce(written)
        return after


def _without_additions(entry: Entry) -> Entry:
    """A note or a flag that comes during an inquiry must not waste it: a facilitator may tell only once."""
    return entry._replace(steps=list(entry.steps), details=Details(), attention=None)


def record_finding(
    txn: Transaction, entry: Entry, open_payment: OpenPayment, finding: Finding, now: float
) -> Entry:
    """For reconciling and an operator alike, so that the same facts give the same entry."""
    # A transaction that was announced, and then paid nothing, is no transfer.
    announced = None if finding.event is Event.FOUND_VOID else entry.transaction
    learned = entry._replace(reason=finding.reason, transaction=finding.transaction or announced)
    if finding.charged is not None:
        learned = learned._replace(charged=finding.charged)
    elif finding.event is not Event.FOUND_UNSPENT:
        learned = learned._replace(charged=amount_due(entry, open_payment))
    is_newly_paid = entry.state in UNFINISHED and finding.event in _PAID_AS_DUE
    if is_newly_paid and buys_a_lost_pass(txn, open_payment.holds, entry.id, now):
        open_payment = with_lost_pass(open_payment)
    change = advance(learned, open_payment, finding.event)
    return entry if change.entry == entry else write_changes(txn, [change])
