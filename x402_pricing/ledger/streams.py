"""What a metered stream has delivered so far, so that it is charged for even if its worker is killed.

A server may kill a worker at the end of a deploy, and tell the app nothing.
"""

import time
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from ..store.base import Store, Transaction, in_pages
from .entries import Concern, Entry, OpenPayment
from .states import Event, advance
from .stored import load_with_open
from .writes import write_changes

_NOTE_EVERY = 1.0  # seconds
_MOST_IN_A_SECOND = 200  # with more streams than that, each is noted less often
_KEPT_FOR = 30 * 86_400


class SoFar(NamedTuple):
    charged: Decimal
    estimated: bool
    usage: dict[str, object] | None
    problem: str | None  # what could not be billed


class StreamNotes:
    """Those of one worker."""

    def __init__(self) -> None:
        self._noted: set[str] = set()
        self._noted_at = self._pause = 0.0

    @property
    def is_due(self) -> bool:
        return abs(time.time() - self._noted_at) >= self._pause

    def write(self, store: Store, streams: Mapping[str, SoFar | None], in_hand: set[str]) -> None:
        """By payment id. None is for one that will not be charged. A note lasts while it is `in_hand`."""
        self._pause = max(_NOTE_EVERY, len(streams) / _MOST_IN_A_SECOND)
        self._noted_at = time.time()
        renewed_by = self._noted_at + 2.5 * self._pause
        changes = dict.fromkeys(self._noted - in_hand) | dict(streams)
        self._noted.update(streams)
        for page in in_pages(changes.items()):
            store.transact(partial(_write, notes=dict(page), renewed_by=renewed_by))
        self._noted &= in_hand


def _write(txn: Transaction, notes: Mapping[str, SoFar | None], renewed_by: float) -> None:
    for payment_id, so_far in notes.items():
        note = so_far and so_far._asdict() | {"charged": str(so_far.charged), "until": renewed_by}
        txn.set(_key(payment_id), note, time.time() + _KEPT_FOR)


def has_fallen_silent(txn: Transaction, payment_id: str) -> bool | None:
    """None if it is not known to be a stream."""
    note = txn.get(_key(payment_id))
    return None if note is None else bool(time.time() > note["until"])


def charge_for_noted_part(txn: Transaction, payment_id: str) -> tuple[Entry, OpenPayment] | None:
    """Do what its dead worker would have, short of settling it. None if there is nothing to do."""
    note: dict[str, Any] | None = txn.get(_key(payment_id))
    found = load_with_open(txn, payment_id) if note else None
    if note is None or found is None or found[0].state != "pending":
        return None
    entry, open_payment = found
    charged = Decimal(note["charged"])
    entry = entry._replace(charged=charged, estimated=note["estimated"], usage=note["usage"])
    facts = open_payment.facts
    if note["problem"]:
        facts = facts.noting(Concern.USAGE, note["problem"])
    event = Event.SETTLEMENT_SENT if open_payment.signed else Event.PUT_ON_TAB
    change = advance(entry, open_payment._replace(delivered=True, facts=facts), event)
    txn.set(_key(payment_id), None)
    return write_changes(txn, [change]), change.open_payment


def _key(payment_id: str) -> str:
    return f"streamed:{payment_id}"
