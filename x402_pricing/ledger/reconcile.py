"""Putting on record what became of unfinished payments, as it is found out or as an operator says."""

import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from ..flow import drive
from ..protocol.chain import Chains
from ..protocol.facilitator import Facilitator
from ..store.base import Store, Transaction
from .entries import UNFINISHED, Entry, OpenPayment, State
from .findings import Finding, NoFacilitator, amount_due, investigate, was_never_sent
from .states import Event, advance
from .stored import load_entry, load_with_open, scan_open
from .under_way import may_be_served
from .writes import write_changes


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
    ) -> None:
        self._store = store
        self._chains = chains
        self._facilitator = facilitator
        self._count_payment = count_payment

    def reconcile(self, older_than: float) -> Iterator[Reconciled]:
        """Every open payment. `older_than` leaves running requests alone."""
        for entry, open_payment in scan_open(self._store):
            age = time.time() - (open_payment.began or 0)
            running = entry.state in ("pending", "settling") and age < older_than
            if entry.state in UNFINISHED and not running:
                worker_is_gone = self._is_left(entry, open_payment, older_than)
                yield self.look_into(entry, open_payment, worker_is_gone)
            else:
                yield Reconciled(entry.state, entry)

    def _is_left(self, entry: Entry, open_payment: OpenPayment, older_than: float) -> bool:
        """On credit, the operator's word is enough: a worker that lives on after all still records its charge."""
        if not (older_than or open_payment.signed):
            return True
        is_served = partial(may_be_served, payment_id=entry.id, began=open_payment.began)
        return not self._store.transact(is_served, write=False)

    def look_into(
        self, entry: Entry, open_payment: OpenPayment, worker_is_gone: bool
    ) -> Reconciled:
        inquiry = investigate(entry, open_payment, self._chains, self._facilitator, worker_is_gone)
        try:
            finding = drive(inquiry)
        except NoFacilitator:
            return Reconciled(entry.state, entry, needs_facilitator=True)
        after = self._record(entry, open_payment, finding) if finding else entry
        return Reconciled(entry.state, after)

    def resolve(
        self, payment_id: str, charged: bool | None, transaction: str | None
    ) -> tuple[Entry, Entry]:
        """Record what an operator found out, or only that they have dealt with a flag.

        Gives the entry before and after. Raises `LookupError` or `ValueError`.
        """
        found = self._store.transact(lambda txn: load_with_open(txn, payment_id), write=False)
        if found is None:
            raise LookupError("no payment with this id is waiting for a person")
        entry, open_payment = found
        finding = _as_an_operator_says(entry, open_payment, charged, transaction)
        return entry, self._record(entry, open_payment, finding)

    def _record(self, entry: Entry, open_payment: OpenPayment, finding: Finding) -> Entry:
        learned = entry._replace(
            reason=finding.reason, transaction=finding.transaction or entry.transaction
        )
        if finding.charged is not None:
            learned = learned._replace(charged=finding.charged)
        elif finding.event not in (Event.FOUND_UNSPENT, Event.DEALT_WITH):
            learned = learned._replace(charged=amount_due(entry, open_payment))
        change = advance(learned, open_payment, finding.event)
        if change.entry == entry:
            return entry

        def write(txn: Transaction) -> tuple[Entry, bool]:
            current = load_entry(txn, entry.id)
            if current and current != entry:  # its worker was alive after all
                return current, False
            return write_changes(txn, [change]), True

        after, written = self._store.transact(write)
        if written and after.state != entry.state:
            self._count_payment(after.route, after.state, after.charged)
        return after


def _as_an_operator_says(
    entry: Entry, open_payment: OpenPayment, charged: bool | None, transaction: str | None
) -> Finding:
    if entry.state not in UNFINISHED:
        if charged is not None:
            raise ValueError(f"this payment is {entry.state}; leave out whether it was charged")
        return Finding(Event.DEALT_WITH, entry.reason)
    if charged is None:
        raise ValueError(f"this payment is {entry.state}; say whether it was charged")
    if charged and was_never_sent(entry, open_payment):
        raise ValueError("this payment was never sent to be settled; say that it was not charged")
    event = Event.MARKED_CHARGED if charged else Event.MARKED_NOT_CHARGED
    return Finding(event, "resolved by hand", transaction)
