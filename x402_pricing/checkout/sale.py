"""A request that may go to its handler, and all that happens to its money afterwards."""

import math
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial

from ..billing.applying import Due, Way
from ..billing.quotas import give_back
from ..errors import CommitUnknown, StoreError, log
from ..flow import SHIELD, Flow, Later, Sleep
from ..ledger.entries import Entry
from ..ledger.flags import holds_a_pass
from ..ledger.live import LiveEntry
from ..ledger.notes import SoFar, save_unsent
from ..ledger.settling import settlement_unknown
from ..ledger.states import Event
from ..ledger.under_way import Place
from ..payment import Payment
from ..protocol.receipts import Receipt
from ..store.base import Transaction
from ..values.money import ZERO
from ..web.tool_request import FOR_TOOL, TOOL
from .charging import Charging
from .metering import Metering
from .outcomes import Rejection, Visit
from .schemes.base import VerifiedPayment


class Sale:
    """It ends once, by `collect` if the handler succeeds and by `release` if it fails.

    If neither has come by its deadline, it is settled then.
    """

    metering: Metering | None = None
    receipt: Receipt | None = None  # for the response, whatever its status
    is_streaming = False  # its goods are leaving, and are charged for at their end
    is_due_up_front = False  # it is to be collected just before its handler runs
    is_watched = False  # by `watch_response`
    bytes_sent = 0  # of its response's body
    _charging: Charging | None = None
    _bill_id: str | None = None  # of the balance that its request has paid
    _deadline = math.inf
    _stop_watching: Callable[[], object] | None = None
    _early: tuple[Rejection | None] | None = None  # what came of settling it at its deadline

    def __init__(
        self,
        visit: Visit,
        due: Due,
        live: LiveEntry | None = None,
        verified: VerifiedPayment | None = None,
        place: Place | None = None,
    ) -> None:
        """Without `live` it is not in the ledger: it is free, or covered with no need of an entry."""
        self.route = visit.route
        self.offer = due.offer
        self.has_a_proven_wallet = bool(verified or visit.wallet)
        # It is free, and still covered: its response must stay out of shared caches.
        self.is_only_signed_in = due.way is Way.FREE and self.route.definition.needs_a_wallet
        self.covered = due.way in (Way.COVERED, Way.FREE_TIER) or self.is_only_signed_in
        self._visit = visit
        self._services = visit.services
        self._place = place
        self._held_pass = due.held_pass
        is_free = live is None and not self.covered
        # Popping is atomic, so of two threads only one ends the sale, and only one takes its money.
        self._turn = [] if is_free else [True]
        self._money_turn = [True]

        payment = self.payment = Payment(
            self.route.name, ZERO, self.offer.steps, "free" if is_free else "pending"
        )
        payment.buyer = visit.context.buyer
        feature = due.held_pass.feature if due.held_pass else self.offer.feature
        payment.features = feature.describe(due.remaining) if feature else {}
        if verified:
            payment.payer, payment.network = verified.payer, verified.option.network
        elif visit.wallet:
            payment.payer = visit.wallet
        elif due.held_pass:
            payment.payer = due.held_pass.wallet
        if live and place:
            charging = self._charging = Charging(self._services, live, verified, self.covered)
            payment.id = place.payment_id = live.entry.id
            payment.amount, self.receipt = charging.most, charging.receipt
            payment._notes, payment._keep_notes = live.notes, live.keep_details
            request = visit.context.reader.request
            charging.has_a_status = request.method != TOOL and FOR_TOOL not in request.carrier
            if self.offer.meter and not self.covered:
                metering = Metering(self.offer.meter, payment, visit.context)
                self.metering = charging.metering = metering

    def carry(self, receipt: Receipt | None) -> None:
        """That of the bill which its request has paid, in place of its own."""
        self.receipt = receipt
        if self._charging and receipt:
            self._charging.receipt, self._bill_id = receipt, receipt.payment_id

    def note_status(self, status: int) -> None:
        if self._charging and not (self._early and self._early[0]):  # or a refusal takes its place
            self._charging.note_status(status)
            self._share_with_bill(self._charging.live)

    def note_cut_off(self) -> None:
        if self._charging:
            self._charging.live.note_cut_off(self.bytes_sent)
            self._share_with_bill(self._charging.live)

    def _share_with_bill(self, live: LiveEntry) -> None:
        if self._bill_id:
            self._services.late_writes.details.add(self._bill_id, live.details._replace(notes=None))

    @property
    def is_open(self) -> bool:
        return bool(self._turn)

    def watch_deadline(self, deadline: float) -> Flow[None]:
        """`deadline` is the last moment at which its settlement can be expected to go through."""
        self._deadline = deadline
        # Weakly, so that a sale which was dropped without an end is not charged for.
        action = partial(_at_the_deadline, weakref.ref(self))
        self._stop_watching = yield Later(deadline - time.time(), action)

    def meet_deadline(self) -> Flow[None]:
        """Take the money now, or the work would go unpaid."""
        name = self.route.name
        if self.payment._waiver:
            return
        if self.is_streaming and self._money_turn:
            log.warning("%s outlasted its authorization and was cut short; raise its timeout", name)
            yield from self.collect()
        elif self._charging and _take(self._money_turn):
            log.warning("%s was settled before its handler ended; raise its timeout", name)
            self.payment._has_stakes = True
            yield SHIELD
            rejection: Rejection | None = Rejection(settlement_unknown())
            try:
                rejection = yield from self._charging.charge_early()
            finally:  # its request waits for this
                self._early = (rejection,)
            # A copy, since the handler may still add to its own.
            yield from self._announce_flag(copy(self.payment))

    @property
    def may_stream(self) -> bool:
        """If not, a stream that begins is charged its ceiling first."""
        verified = self._charging and self._charging.verified
        return not (verified and self._money_turn) or verified.may_stream

    def begin_stream(self) -> Flow[Rejection | None]:
        """Gives what the buyer gets in its place, if it can no longer be paid for."""
        if time.time() >= self._deadline or not self.may_stream:
            yield from self.meet_deadline()
        if not self._money_turn:
            yield SHIELD
            if (yield from self._early_rejection()):
                return (yield from self.collect())
        self.is_streaming = self.payment._has_stakes = True
        return None

    def note_part_sent(self) -> None:
        """From now on, what it has delivered is kept in the store."""
        if self._place and self._money_turn:
            self._place.stream = weakref.ref(self)

    def watch_response(self) -> None:
        """It has been charged for, and is to be flagged should this worker die before its response has gone."""
        live = self._charging and self._charging.live
        if live and live.entry.charged and not holds_a_pass(live.open_payment):
            self.is_watched = True
            self._services.under_way.unsent.add(live.entry.id, self)

    def stop_watching_response(self) -> Flow[None]:
        """At once, since a process may be frozen as soon as it has answered."""
        payment_id, self.is_watched = self.payment.id, False
        if payment_id and self._services.under_way.unsent.remove(payment_id):
            yield SHIELD
            with suppress(StoreError):  # the upkeep tries again
                yield self._services.transaction(
                    partial(save_unsent, notes={payment_id: None}), True
                )

    def so_far(self) -> SoFar | None:
        if self._charging is None or self.payment._waiver:
            return None
        return self._charging.so_far(self.bytes_sent)

    def collect(self, handler_failed: bool = False) -> Flow[Rejection | None]:
        """Take the money. If that fails, returns what the buyer gets in place of the goods."""
        charging = self._charging
        if self.payment._waiver:
            yield from self.release(self.payment._waiver)
            return None
        self.payment._is_final = not self.is_due_up_front
        if not self._end():
            return None
        if charging is None:
            self.payment.state = "covered"
            self._make_receipt(self.receipt)
            return None
        was_charged_early = not _take(self._money_turn)
        yield SHIELD
        if was_charged_early:
            rejection = yield from self._early_rejection()
            if not rejection:
                yield from charging.finish_early_charge(handler_failed)
        else:
            rejection = yield from charging.charge(self.is_streaming, handler_failed)
        entry = charging.live.entry
        if rejection:
            yield from self._announce(entry, "on_failed")
            return rejection
        self._make_receipt(charging.receipt)
        owes_a_response = not (self.is_streaming or self.offer.bill)
        calls_back = (
            charging.live.is_newly_flagged or "on_settled" in self._services.callbacks.by_name
        )
        if owes_a_response and calls_back:
            self.watch_response()  # which waits for a callback, however long it takes
        yield from self._announce(entry, "on_settled" if entry.state == "settled" else None)
        if self.is_watched:
            yield from self.stop_watching_response()
        return None

    def release(self, reason: str) -> Flow[None]:
        """The handler failed, or waived it: nothing is charged, and the same payment may be tried again."""
        if self._charging is None:
            return
        live, was_open = self._charging.live, self._end()
        is_uncharged = was_open and _take(self._money_turn)
        is_waived = reason == self.payment._waiver
        if not (was_open or live.is_paid_up_front):
            return
        yield SHIELD
        if is_uncharged:
            live.note(Event.HANDLER_FAILED, live.entry._replace(reason=reason))
            yield from live.write()
        elif not (was_open and (yield from self._early_rejection())):
            live.note_failure(Event.FAILED_AFTER_SETTLING, reason, self._services.clock())
            self._make_receipt(self._charging.receipt)
            yield from live.write()
        yield from self._announce(live.entry, None if is_waived else "on_failed", count=was_open)

    def flag_late_failure(self, reason: str) -> Flow[None]:
        """The app failed after its response was charged for, so the work may not have been done."""
        if self._charging is None:
            return
        live = self._charging.live
        entry = live.entry
        if live.has_failed or entry.state not in ("settled", "tab") or not entry.charged:
            return
        live.note_failure(Event.FAILED_LATE, reason, self._services.clock())
        yield SHIELD
        yield from live.write()
        yield from self._announce(live.entry, "on_failed", count=False)

    def note_served_after_all(self) -> Flow[None]:
        """It was paid for up front and its handler failed, but a second call has succeeded."""
        assert self._charging
        live = self._charging.live
        live.note(Event.SETTLED, live.entry._replace(reason=None))
        self.payment.reason = None
        yield SHIELD
        yield from live.write()

    def _end(self) -> bool:
        """Whether it was still open."""
        if self._stop_watching:
            self._stop_watching()
        return _take(self._turn)

    def _early_rejection(self) -> Flow[Rejection | None]:
        while self._early is None:  # its settlement is under way, in another thread or task
            yield Sleep(0.02)
        return self._early[0]

    def _make_receipt(self, receipt: Receipt | None) -> None:
        self.receipt = receipt
        if self._held_pass:
            token = self._services.seals.passes.close(list(self._held_pass))
            self.receipt = (receipt or Receipt())._replace(pass_token=token)

    def _announce(self, entry: Entry, callback: str | None, count: bool = True) -> Flow[None]:
        if self._place:
            self._services.under_way.leave(self._place)
        tell_of_entry(self.payment, entry)
        if count:
            self._services.count_payment(entry.route, entry.state, entry.charged)
        if entry.attention:
            yield from self._announce_flag(self.payment)
        if callback and callback in self._services.callbacks.by_name:
            yield from self._services.callbacks.notify(callback, self.payment)

    def _announce_flag(self, payment: Payment) -> Flow[None]:
        live = self._charging and self._charging.live
        if live and live.is_newly_flagged:
            live.is_newly_flagged = False
            tell_of_entry(payment, live.entry)
            yield from self._services.callbacks.announce_flag(payment)


class FreeTierSale(Sale):
    """No money moves, so it has a count and no entry in the ledger."""

    def __init__(self, visit: Visit, due: Due) -> None:
        super().__init__(visit, due)
        self._due = due
        self.receipt = Receipt(free_left=due.free_left)

    def release(self, reason: str) -> Flow[None]:
        left = self._due.free_left
        if not (left and self._end()):
            return
        self.receipt = Receipt(free_left=left._replace(remaining=left.remaining + 1))
        yield SHIELD
        try:
            yield self._services.transaction(self._give_back, True)
        except CommitUnknown:
            pass  # trying again could give it back twice
        except StoreError:
            self._services.late_writes.add(self._give_back)

    def _give_back(self, txn: Transaction) -> None:
        for hold in self._due.holds:
            assert hold["kind"] == "allowance"
            give_back(txn, hold)


def tell_of_entry(payment: Payment, entry: Entry) -> None:
    payment.state, payment.charged, payment.steps = entry.state, entry.charged, tuple(entry.steps)
    payment.transaction, payment.reason = entry.transaction, entry.reason
    payment.attention = entry.attention


def _at_the_deadline(reference: "weakref.ref[Sale]") -> Flow[None]:
    if sale := reference():
        yield from sale.meet_deadline()


def _take(turn: list[bool]) -> bool:
    try:
        return turn.pop()
    except IndexError:
        return False
