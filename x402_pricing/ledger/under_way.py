"""The payments, and the requests on credit, that this worker has in hand."""

import time
import weakref
from functools import partial
from typing import Protocol

from ..errors import RequestError, log
from ..store.base import Store, Transaction
from .notes import SoFar, StreamNotes, UnsentResponses

# Each holds the buyer's connection and one to the facilitator, and about 100 KB.
MAX_UNDER_WAY = 4000
VOUCHED_FOR = 30.0  # seconds for which a worker's word that it is alive holds
_VOUCH_EVERY = 10.0


class Stream(Protocol):
    @property
    def is_open(self) -> bool: ...

    def so_far(self) -> SoFar | None: ...


class Place:
    """One payment's. It is given up by `UnderWay.leave`, or when nothing refers to it any more."""

    __slots__ = ("__weakref__", "payment_id", "since", "stream")

    def __init__(self) -> None:
        self.payment_id: str | None = None
        self.since = time.monotonic()
        self.stream: weakref.ref[Stream] | None = None  # once some of it has left


class UnderWay:
    def __init__(self) -> None:
        self._places: set[weakref.ref[Place]] = set()
        self._vouched_at = self._warned_at = -_VOUCH_EVERY
        self._stream_notes, self.unsent = StreamNotes(), UnsentResponses()
        self.entered = 0

    def __len__(self) -> int:
        return len(self._places)

    def enter(self) -> Place:
        """Raises a 503 if there are too many."""
        if len(self._places) >= MAX_UNDER_WAY:
            self._warn()
            message = "Too many payments are under way; nothing was charged. Try again shortly."
            raise RequestError(503, "too_busy", message, 2)
        self.entered += 1
        place = Place()
        self._places.add(weakref.ref(place, self._places.discard))
        return place

    def leave(self, place: Place) -> None:
        self._places.discard(weakref.ref(place))

    def vouch(self, store: Store) -> None:
        """Tell other workers which slow payments are still being served, so that none is taken for abandoned."""
        now = time.monotonic()
        if now - self._vouched_at < _VOUCH_EVERY:
            return
        places = self._by_payment().items()
        slow = [payment_id for payment_id, place in places if now - place.since > _VOUCH_EVERY]
        if slow:
            store.transact(partial(_vouch_for, payment_ids=slow))
        self._vouched_at = now

    def note_streams(self, store: Store) -> None:
        if not self._stream_notes.is_due:
            return
        places, streams = self._by_payment(), {}
        for payment_id, place in places.items():
            stream = place.stream and place.stream()
            if stream and stream.is_open:
                streams[payment_id] = stream.so_far()
        self._stream_notes.write(store, streams, set(places))

    def _by_payment(self) -> dict[str, Place]:
        places = (reference() for reference in self._places.copy())
        return {place.payment_id: place for place in places if place and place.payment_id}

    def clear(self) -> None:
        self._places.clear()
        self._stream_notes, self.unsent = StreamNotes(), UnsentResponses()

    def _warn(self) -> None:
        if time.monotonic() - self._warned_at > _VOUCH_EVERY:
            self._warned_at = time.monotonic()
            log.warning(
                "%d payments are under way, so more get 503; add workers, "
                "or see if the facilitator is slow",
                MAX_UNDER_WAY,
            )


def may_be_served(txn: Transaction, payment_id: str, began: float | None) -> bool:
    """A worker vouches only for what is slow, so a recent payment needs no word."""
    is_recent = time.time() - (began or 0) < VOUCHED_FOR
    return is_recent or bool(txn.get(f"serving:{payment_id}"))


def _vouch_for(txn: Transaction, payment_ids: list[str]) -> None:
    for payment_id in payment_ids:
        txn.set(f"serving:{payment_id}", True, time.time() + VOUCHED_FOR)
