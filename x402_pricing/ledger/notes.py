"""What a worker notes of the responses that are still going out, in case it is killed.

Many servers kill a worker at the end of a deploy, and tell the app nothing. A metered stream is then
charged for what it had delivered, and a response that had been paid for is flagged.
"""

import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from ..store.base import Store, Transaction, in_pages
from .additions.flagging import Written, watching_flag
from .entries import Answer, Concern, Details, Facts, OpenPayment
from .states import Event, advance
from .stored import load_entry, load_open, load_with_open
from .writes import write_changes

_NOTE_EVERY = 1.0  # seconds
_MOST_IN_A_SECOND = 200  # with more streams than that, each is noted less often
_KEPT_FOR = 30 * 86_400
UNSENT = "unsent_responses"


class SoFar(NamedTuple):
    charged: Decimal
    estimated: bool
    usage: dict[str, object] | None
    problem: str | None  # what could not be billed
    details: Details
    steps: Sequence[str]  # after those of its quote


class _Notes:
    """Those of one worker."""

    def __init__(self) -> None:
        self._noted: set[str] = set()
        self._noted_at = self._pause = 0.0

    @property
    def is_due(self) -> bool:
        return abs(time.time() - self._noted_at) >= self._pause

    def _begin_round(self, count: int) -> float:
        """Gives the time by which a live worker will have renewed them."""
        self._pause = max(_NOTE_EVERY, count / _MOST_IN_A_SECOND)
        self._noted_at = time.time()
        return self._noted_at + 2.5 * self._pause


class StreamNotes(_Notes):
    def write(self, store: Store, streams: Mapping[str, SoFar | None], in_hand: set[str]) -> None:
        """By payment id. None is for one that will not be charged. A note lasts while it is `in_hand`."""
        renewed_by = self._begin_round(len(streams))
        changes = dict.fromkeys(self._noted - in_hand) | dict(streams)
        self._noted.update(streams)
        for page in in_pages(changes.items()):
            store.transact(partial(_write, notes=dict(page), renewed_by=renewed_by))
        self._noted &= in_hand


def _write(txn: Transaction, notes: Mapping[str, SoFar | None], renewed_by: float) -> None:
    for payment_id, so_far in notes.items():
        note = so_far and so_far._asdict() | {
            "charged": str(so_far.charged),
            "details": list(so_far.details),
            "until": renewed_by,
        }
        txn.set(_key(payment_id), note, time.time() + _KEPT_FOR)


def has_fallen_silent(txn: Transaction, payment_id: str) -> bool | None:
    """None if it is not known to be a stream."""
    note = txn.get(_key(payment_id))
    return None if note is None else bool(time.time() > note["until"])


def charge_for_noted_part(txn: Transaction, payment_id: str) -> tuple[Written, OpenPayment] | None:
    """Do what its dead worker would have, short of settling it. None if there is nothing to do."""
    note: dict[str, Any] | None = txn.get(_key(payment_id))
    found = load_with_open(txn, payment_id) if note else None
    if note is None or found is None or found[0].state != "pending":
        return None
    stored, open_payment = found
    entry = stored._replace(
        charged=Decimal(note["charged"]),
        estimated=note["estimated"],
        usage=note["usage"],
        steps=(*stored.steps, *note.get("steps", ())),
        details=Details(*note.get("details", ())).added_to(stored.details),
    )
    facts = open_payment.facts
    if note["problem"]:
        facts = facts.noting(Concern.USAGE, note["problem"])
    event = Event.SETTLEMENT_SENT if open_payment.signed else Event.PUT_ON_TAB
    change = advance(entry, open_payment._replace(delivered=True, facts=facts), event)
    txn.set(_key(payment_id), None)
    return watching_flag(txn, stored, partial(write_changes, txn, [change])), change.open_payment


def _key(payment_id: str) -> str:
    return f"streamed:{payment_id}"


class UnsentResponses(_Notes):
    """Those that have been paid for. Most end before they are noted, and cost no write."""

    def __init__(self) -> None:
        super().__init__()
        self._sales: dict[str, weakref.ref[object]] = {}
        self._seen: set[str] = set()

    def add(self, payment_id: str, sale: object) -> None:
        self._sales[payment_id] = weakref.ref(sale)

    def remove(self, payment_id: str) -> bool:
        """Gives whether the store may have its note."""
        self._sales.pop(payment_id, None)
        return payment_id in self._noted

    def write(self, store: Store) -> None:
        unsent = set()
        for payment_id, sale in self._sales.copy().items():
            if sale() is None:  # it was dropped with no end
                self._sales.pop(payment_id, None)
            else:
                unsent.add(payment_id)
        ended, slow, self._seen = self._noted - unsent, self._seen & unsent, unsent
        changes: dict[str, object] = dict.fromkeys(ended)
        if self.is_due or slow - self._noted:
            changes |= dict.fromkeys(slow, self._begin_round(len(slow)))
            self._noted |= slow
        for page in in_pages(changes.items()):
            store.transact(partial(save_unsent, notes=dict(page)))
        self._noted -= ended


def save_unsent(txn: Transaction, notes: Mapping[str, object]) -> None:
    """Each note is the time by which it will be renewed, or None to remove it."""
    for payment_id, renewed_by in notes.items():
        txn.save(UNSENT, payment_id, renewed_by)


def unsent_responses(store: Store) -> Iterator[tuple[str, float]]:
    return store.items(UNSENT)


def flag_unsent(txn: Transaction, payment_id: str, renewed_by: float) -> Written | None:
    """Unless its worker has renewed or removed the note since."""
    if txn.load(UNSENT, payment_id) != renewed_by:
        return None
    txn.save(UNSENT, payment_id, None)
    entry = load_entry(txn, payment_id)
    if entry is None or entry.state not in ("settled", "tab"):
        return None
    open_payment = load_open(txn, entry) or OpenPayment(facts=Facts(Answer.YES))
    learned = entry._replace(reason="its worker stopped")
    change = advance(learned, open_payment, Event.FAILED_LATE)
    return watching_flag(txn, entry, partial(write_changes, txn, [change]))
