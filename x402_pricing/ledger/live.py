"""The entry of a request that this worker is serving, which goes on changing even while the store is down."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from ..billing.passes import has_expired_pass
from ..errors import CommitUnknown, RequestError, StoreError, log, store_down
from ..flow import Flow
from ..store.base import Store, Transacting, Transaction
from ..values.money import plain
from ..values.notes import Note
from .additions.flagging import Written, sellers_reasons, watching_flag
from .additions.late_details import LateDetails
from .entries import RUNNING, Answer, Concern, Details, Entry, OpenPayment, State
from .flags import with_flag, with_lost_pass
from .states import Change, Event, IllegalChange, advance
from .stored import load_if_annotated, load_state
from .wallets import clear_refusals, note_refusal
from .writes import write_over


class LateWrites:
    """Writes that wait for the store to come back, or for a round of upkeep. They live in this process only."""

    def __init__(self, announce_flag: Callable[[Entry], None]) -> None:
        self._announce_flag = announce_flag
        self._waiting: deque[Callable[[Transaction], Written | None]] = deque()
        self.details = LateDetails()

    def __len__(self) -> int:
        return len(self._waiting) + len(self.details)

    def add(self, write: Callable[[Transaction], Written | None]) -> None:
        self._waiting.append(write)

    def flush(self, store: Store) -> None:
        while self._waiting:
            written = store.transact(self._waiting[0])
            self._waiting.popleft()
            if written and written.is_newly_flagged:
                self._announce_flag(written.entry)
        self.details.write(store)

    def clear(self) -> None:
        self._waiting.clear()
        self.details.clear()


class LiveEntry:
    """`note` takes an event in memory, and `write` stores all that has been noted since the last time."""

    wallets_fault = False  # its settlement failed, and that counts against the payer
    has_news = False  # an event has been noted, and no write has been tried since
    is_newly_flagged = False  # by a write, and that has not been announced yet
    _flag_in_doubt = False  # its last write raised one, if the store took that write

    def __init__(
        self,
        entry: Entry,
        open_payment: OpenPayment,
        transaction: Transacting,
        late_writes: LateWrites,
        had_refusals: bool,
    ) -> None:
        self.entry = entry
        self.open_payment = open_payment
        # Apart from the entry, and each changed in one step, since any thread may add to them.
        self.notes: dict[str, Note] = {}
        self._status: int | None = None
        self._cut_off: int | None = None
        self._transaction = transaction
        self._late_writes = late_writes
        self._had_refusals = had_refusals
        # Replaced whole, since a late write reads it from its own thread.
        self._unwritten: tuple[Change, ...] = ()

    @property
    def has_failed(self) -> bool:
        """For one that has been charged: whether its app's failure is on record."""
        facts = self.open_payment.facts
        return facts.served is Answer.NO or Concern.APP_FAILED in facts.notes

    @property
    def is_paid_up_front(self) -> bool:
        return self.entry.state == "settled" and not (
            self.open_payment.delivered or self.has_failed
        )

    def note(self, event: Event, learned: Entry | None = None) -> None:
        """`learned` is the entry with what came to light, such as the charge or the reason."""
        change = advance(learned or self.entry, self.open_payment, event)
        self.entry, self.open_payment = change.entry, change.open_payment
        self._unwritten, self.has_news = (*self._unwritten, change), True

    def note_concern(self, concern: Concern, detail: str) -> None:
        """It is stored with the next event."""
        facts = self.open_payment.facts.noting(concern, detail)
        self.open_payment = self.open_payment._replace(facts=facts)

    @property
    def details(self) -> Details:
        return Details(
            self.entry.details.path, self._status, self.notes.copy() or None, self._cut_off
        )

    def note_status(self, status: int) -> None:
        if status != self._status:
            self._status = status
            self.keep_details()

    def note_cut_off(self, bytes_sent: int) -> None:
        self._cut_off = bytes_sent
        self.keep_details()

    def keep_details(self) -> None:
        """They go with the next write. If none is to come, the upkeep makes one."""
        if self.entry.state not in RUNNING:
            self._late_writes.details.add(self.entry.id, self.details)

    def note_failure(self, event: Event, reason: str, now: float) -> None:
        """Of an app that has been paid. The pass that was bought may have expired meanwhile."""
        if has_expired_pass(self.open_payment.holds, now):
            self.open_payment = with_lost_pass(self.open_payment)
        self.note(event, self.entry._replace(reason=reason))

    def mark_delivered(self) -> None:
        self.open_payment = self.open_payment._replace(delivered=True)

    def write(self) -> Flow[None]:
        """If the store fails, this is tried again in the background."""
        try:
            yield from self._write_now()
        except StoreError as error:
            entry = self.entry
            summary = {"id": entry.id, "state": entry.state, "charged": plain(entry.charged)}
            log.error(
                "the ledger will be updated when the store is back (%s): %s",
                error,
                summary | {"transaction": entry.transaction},
            )
            self._late_writes.add(self._write_late)
        except IllegalChange as refusal:
            self._report(refusal)
            self._late_writes.details.add(self.entry.id, self.details)

    def record(self, event: Event, learned: Entry, may_wait: bool) -> Flow[RequestError | None]:
        """Note and write a charge. Unless it `may_wait` for the store, it is made only once it is on record.

        If it cannot be, this releases it, and gives what to tell the buyer.
        """
        unwritten_before = self._unwritten
        self.note(event, learned)
        if may_wait:
            yield from self.write()
            return None
        try:
            yield from self._write_now()
        except (StoreError, IllegalChange) as error:
            log.error(
                "payment %s was not taken, since it could not be recorded: %s", learned.id, error
            )
            charged = self._unwritten[-1]
            self._unwritten, self.entry = unwritten_before, learned
            self._note_store_failure()
            if event is Event.SETTLED and isinstance(error, CommitUnknown):
                self._unwritten += (_flagged_if_stored(charged),)
            self._late_writes.add(self._write_late)
            return _in_doubt(learned) if isinstance(error, CommitUnknown) else store_down()
        return None

    def release_if_opened(self) -> None:
        """For a pending entry that may or may not have been written: once the store is back, undo it."""

        def release(txn: Transaction) -> Written | None:
            return self._write_late(txn) if load_state(txn, self.entry.id) else None

        self._note_store_failure()
        self._late_writes.add(release)

    def _note_store_failure(self) -> None:
        self.open_payment = self.open_payment._replace(delivered=False)
        self.note(Event.STORE_FAILED, self.entry._replace(reason="store_unavailable"))
        self.has_news = False  # it is left to a late write

    def _write_now(self) -> Flow[None]:
        changes, waiting = self._unwritten, self._late_writes.details.of(self.entry.id)
        tried: list[Written] = []
        self.has_news = False

        def attempt(txn: Transaction) -> Written:
            tried.append(self._write(changes, txn))
            return tried[-1]

        try:
            written: Written = yield self._transaction(attempt, True)
        except CommitUnknown:
            self._flag_in_doubt |= bool(tried) and tried[-1].is_newly_flagged
            raise
        self.entry, self._unwritten = written.entry, ()
        self.is_newly_flagged |= self._is_to_announce(written)
        self._flag_in_doubt = False
        if waiting:
            self._late_writes.details.note_written(self.entry.id, waiting)

    def _write_late(self, txn: Transaction) -> Written | None:
        changes = self._unwritten
        if not changes:  # a later write has carried them
            return None
        try:
            written = self._write(changes, txn)
        except IllegalChange as refusal:
            self._report(refusal)
            written = Written(self.entry)
        return Written(written.entry, self._is_to_announce(written))

    def _is_to_announce(self, written: Written) -> bool:
        return written.is_newly_flagged or (self._flag_in_doubt and bool(written.entry.attention))

    def _write(self, changes: Sequence[Change], txn: Transaction) -> Written:
        """With what others have added to the entry meanwhile."""
        state, stored = load_if_annotated(txn, self.entry.id)
        details = self.details.added_to(stored.details) if stored else self.details
        reasons = sellers_reasons(txn, stored)
        changes = [_with_additions(change, details, reasons) for change in changes]
        return watching_flag(txn, stored, partial(self._write_over, state, changes, txn))

    def _write_over(
        self, state: State | None, changes: Sequence[Change], txn: Transaction
    ) -> Entry:
        entry = write_over(txn, state, changes)
        if entry.payer is None:
            return entry
        if self.wallets_fault:
            note_refusal(txn, entry)
        elif entry.state == "settled" and entry.charged and self._had_refusals:
            clear_refusals(txn, entry.payer)
        return entry

    def _report(self, refusal: IllegalChange) -> None:
        if refusal.state != self.entry.state:  # otherwise it was only written already
            log.error("%s; its worker has it as %s", refusal, self.entry.state)


def _with_additions(change: Change, details: Details, reasons: str | None) -> Change:
    entry, open_payment = change.entry._replace(details=details), change.open_payment
    if reasons:
        facts = open_payment.facts.noting(Concern.FLAGGED, reasons)
        open_payment = open_payment._replace(facts=facts)
        entry = with_flag(entry, open_payment)
    return Change(change.origin, change.event, entry, open_payment)


def _flagged_if_stored(charged: Change) -> Change:
    """A voucher's charge cannot be taken back, since it may have been claimed. Its goods were withheld."""
    entry = charged.entry._replace(reason="store_unavailable")
    return advance(entry, charged.open_payment, Event.FAILED_AFTER_SETTLING)


def _in_doubt(entry: Entry) -> RequestError:
    message = (
        "The store went away while this was being recorded. Any charge for it is taken back "
        f"when the store returns; if one stays, give the seller the id {entry.id}."
    )
    return RequestError(503, "store_unavailable", message, 5)
