"""A seller's own flag, and telling whether a write has raised a flag of any kind. These run inside a transaction."""

from collections.abc import Callable

from ...store.base import Transaction
from ...values.structs import Struct
from ..entries import RUNNING, UNFINISHED, Answer, Concern, Entry, Facts, OpenPayment
from ..flags import concerns_of, dealing_with, with_flag
from ..stored import close_open, load_entry, load_open, save_entry, save_open

_REASONS_KEPT = 5  # the latest; the audit trail has them all


class Written(Struct):
    entry: Entry
    is_newly_flagged: bool = False


def watching_flag(txn: Transaction, before: Entry | None, write: Callable[[], Entry]) -> Written:
    """Only one write can find a concern new, so it is announced once.

    `before` is the entry in the store, and may be None if that has no flag.
    """
    known = _announced(txn, before)
    after = write()
    return Written(after, bool(after.attention and _announced(txn, after) - known))


def _announced(txn: Transaction, entry: Entry | None) -> set[Concern]:
    """Those of a running request wait for its end. A seller's own is announced as it is added."""
    if entry is None or not entry.attention or entry.state in RUNNING:
        return set()
    open_payment = load_open(txn, entry)
    return concerns_of(entry, open_payment) - {Concern.FLAGGED} if open_payment else set()


def add_sellers_flag(txn: Transaction, payment_id: str, reason: str) -> Written | None:
    """`reason` is one line. None if there is no such payment."""
    entry = load_entry(txn, payment_id)
    if entry is None:
        return None
    open_payment = load_open(txn, entry) or OpenPayment(facts=Facts(Answer.YES))
    if not entry.attention:  # an earlier release clears a flag and leaves its facts
        open_payment = dealing_with(concerns_of(entry, open_payment), open_payment)
    reasons = open_payment.facts.notes.get(Concern.FLAGGED, "").splitlines()
    if reason in reasons:
        return Written(entry)
    detail = "\n".join([*reasons, reason][-_REASONS_KEPT:])
    facts = open_payment.facts.noting(Concern.FLAGGED, detail)
    return Written(_save(txn, entry, open_payment._replace(facts=facts)), is_newly_flagged=True)


def clear_sellers_flag(txn: Transaction, entry: Entry, open_payment: OpenPayment) -> Entry:
    return _save(txn, entry, dealing_with([Concern.FLAGGED], open_payment))


def sellers_reasons(txn: Transaction, entry: Entry | None) -> str | None:
    """Which the copy that its worker has would write over."""
    open_payment = load_open(txn, entry) if entry and entry.attention else None
    return open_payment.facts.notes.get(Concern.FLAGGED) if open_payment else None


def _save(txn: Transaction, entry: Entry, open_payment: OpenPayment) -> Entry:
    entry = with_flag(entry, open_payment)
    save_entry(txn, entry)
    if entry.state in UNFINISHED:
        save_open(txn, entry, open_payment)
    else:
        close_open(txn, entry, open_payment, was_kept=True)
    return entry
