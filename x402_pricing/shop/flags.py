"""Flags that are raised away from a payment's own sale: by the seller, an operator, reconciling or a late write."""

import asyncio
import re
from collections.abc import Callable, Mapping
from functools import partial

from ..checkout.callbacks import Callbacks
from ..checkout.sale import tell_of_entry
from ..errors import excerpt
from ..flow import Within, drive, in_background
from ..ledger.additions.audit import auditing
from ..ledger.additions.flagging import Written, add_sellers_flag
from ..ledger.additions.late_details import add_details
from ..ledger.entries import PAYMENT_ID, Details, Entry
from ..ledger.stored import load_row
from ..payment import Payment
from ..store.base import Transaction
from ..values.notes import Note, shortened
from .connection import StoreConnection

_ACTOR = "app"
_UPKEEPS_PATIENCE = 0.1  # seconds


class Flags:
    def __init__(
        self, connection: StoreConnection, callbacks: Callbacks, clock: Callable[[], float]
    ) -> None:
        self._connection, self._callbacks, self._clock = connection, callbacks, clock

    def add(self, payment_id: str, reason: str) -> None:
        if not (isinstance(reason, str) and reason.strip()):
            raise ValueError(f"the reason is {excerpt(reason)}; say in words what is wrong")
        line, audit = shortened(" ".join(reason.split())), auditing("flag", _ACTOR, self._clock())

        def write(txn: Transaction) -> Written | None:
            before = load_row(txn, payment_id)
            written = add_sellers_flag(txn, payment_id, line)
            if written and written.is_newly_flagged:
                audit(txn, payment_id, before)
            return written

        self._connection.keep_open()
        is_an_id = isinstance(payment_id, str) and re.fullmatch(PAYMENT_ID, payment_id)
        written = self._connection.store.transact(write) if is_an_id else None
        if written is None:
            raise LookupError(
                f"there is no payment with the id {excerpt(payment_id)}; "
                "give a payment.id, which is None for a request that has no entry in the ledger"
            )
        if written.is_newly_flagged:
            self.announce(written.entry)

    def announce(self, entry: Entry) -> None:
        """An async callback is waited for, except on an event loop, where it becomes a task."""
        announcing = self._callbacks.announce_flag(self._payment_of(entry))
        if not _is_on_a_loop():
            drive(announcing)
        elif step := next(announcing, None):
            in_background(announcing, step)

    def announce_aside(self, entry: Entry) -> None:
        """For the upkeep, which a slow callback must not hold up."""
        announcing = self._callbacks.announce_flag(self._payment_of(entry))
        Within(_UPKEEPS_PATIENCE, partial(drive, announcing)).run()

    def _payment_of(self, entry: Entry) -> Payment:
        payment = Payment(entry.route, entry.quoted, tuple(entry.steps))
        payment.id, payment.network = entry.id, entry.network
        payment.payer, payment.buyer = entry.payer, entry.buyer
        tell_of_entry(payment, entry)
        payment._notes = dict(entry.details.notes or {})
        payment._keep_notes = partial(self._keep_notes, entry.id, payment._notes)
        return payment

    def _keep_notes(self, payment_id: str, notes: Mapping[str, Note]) -> None:
        """At once, since this process may have no upkeep."""
        write = partial(add_details, payment_id=payment_id, details=Details(notes=notes))
        self._connection.store.transact(write)


def _is_on_a_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
