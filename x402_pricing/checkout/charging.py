"""Taking a sale's money: measuring the charge, putting it on record, and settling it."""

from decimal import Decimal

from ..billing.holds import covered_step
from ..flow import Flow
from ..ledger.entries import Concern, Details, Entry
from ..ledger.live import LiveEntry
from ..ledger.notes import SoFar
from ..ledger.states import Event
from ..protocol.receipts import Receipt
from ..values.money import EXACT, ZERO, format_money, from_units, plain, to_units, trimmed
from .metering import Metering
from .outcomes import Rejection
from .schemes.base import VerifiedPayment
from .services import Services

_UNREPORTED = "a part was delivered, and it was cut short before any payment.charge"


class Charging:
    """Of a sale that is in the ledger. Where it fails, it gives what the buyer gets in place of the goods."""

    metering: Metering | None = None
    has_a_status = True  # a tool's call has none

    def __init__(
        self, services: Services, live: LiveEntry, verified: VerifiedPayment | None, covered: bool
    ) -> None:
        self.live = live
        self.verified = None if covered else verified  # the payment that is to be settled
        self.receipt = Receipt(live.entry.id)
        self.most = ZERO if covered else live.entry.quoted
        self._services = services
        self._covered = covered
        self._quoted_steps = live.entry.steps

    def charge(self, goods_have_left: bool, handler_failed: bool) -> Flow[Rejection | None]:
        if goods_have_left:
            self.live.mark_delivered()
        entry = self._measured(handler_failed)
        if self.verified:
            return self._settle(self.verified, entry, goods_have_left)
        event = Event.COVERED if self._covered else Event.PUT_ON_TAB
        return self._record(event, entry, goods_have_left or self._covered)

    def charge_early(self) -> Flow[Rejection | None]:
        """While the handler runs. What it will use is not known, so a metered charge is its ceiling."""
        assert self.verified
        entry = self.live.entry._replace(charged=self.most, estimated=self.metering is not None)
        if self.metering:
            entry = self._at_its_ceiling(entry)
        return self._settle(self.verified, entry, goods_have_left=False, is_early=True)

    def finish_early_charge(self, handler_failed: bool) -> Flow[None]:
        live, used = self.live, self._measured(handler_failed)
        unused = EXACT.subtract(live.entry.charged, used.charged)
        if unused > 0:
            live.note_concern(Concern.OVERCHARGED, plain(unused))
            used = self._at_its_ceiling(used)
        live.note(Event.SETTLED, used._replace(charged=live.entry.charged))
        return live.write()

    def _at_its_ceiling(self, entry: Entry) -> Entry:
        step = f"settled before its handler ended, at the ceiling of {format_money(self.most)}"
        return entry._replace(steps=(*entry.steps, step))

    def so_far(self, bytes_sent: int) -> SoFar:
        """Of a stream, should it be cut off now."""
        assert self.metering
        charge = self.metering.charge_so_far(self.most, self._least)
        problem = charge.problem if self.metering.is_reported else _UNREPORTED
        amount, usage = self._payable(charge.amount), charge.usage or None
        details = self.live.details.added_to(Details(cut_off=bytes_sent))
        return SoFar(amount, charge.estimated, usage, problem, details, charge.steps_to(amount))

    def note_status(self, status: int) -> None:
        if self.has_a_status:
            self.live.note_status(status)

    @property
    def _least(self) -> Decimal:
        return self._services.min_charge if self.verified else ZERO

    def _payable(self, amount: Decimal) -> Decimal:
        if self.verified:
            decimals = self.verified.option.decimals
            amount = from_units(min(to_units(amount, decimals), self.verified.units), decimals)
        return trimmed(amount)

    def _measured(self, handler_failed: bool) -> Entry:
        """The entry with its charge."""
        if self._covered:
            steps = (*self._quoted_steps, covered_step(self.live.open_payment.holds))
            return self.live.entry._replace(charged=ZERO, steps=steps)
        if not self.metering:
            return self.live.entry._replace(charged=self.most)
        charge = self.metering.charge(self.most, self._least, handler_failed)
        if charge.problem:
            self.live.note_concern(Concern.USAGE, charge.problem)
        elif handler_failed and self.live.open_payment.delivered and not self.metering.is_reported:
            self.live.note_concern(Concern.USAGE, _UNREPORTED)
        charged = self._payable(charge.amount)
        return self.live.entry._replace(
            charged=charged,
            steps=(*self._quoted_steps, *charge.steps_to(charged)),
            shortfall=charge.shortfall or None,
            estimated=charge.estimated,
            usage=charge.usage or None,
        )

    def _record(self, event: Event, entry: Entry, may_wait: bool) -> Flow[Rejection | None]:
        refusal = yield from self.live.record(event, entry, may_wait)
        if refusal is None:
            return None
        self.note_status(refusal.status)
        return Rejection(refusal)

    def _settle(
        self, verified: VerifiedPayment, entry: Entry, goods_have_left: bool, is_early: bool = False
    ) -> Flow[Rejection | None]:
        outcome = yield from verified.settle(self.live, entry, goods_have_left)
        if isinstance(outcome, Receipt):
            self.receipt = outcome
            if is_early:
                self.live.note(Event.STILL_RUNNING)
        elif not goods_have_left:
            self.note_status(outcome.error.status)
        if self.live.has_news:
            yield from self.live.write()
        return None if isinstance(outcome, Receipt) else outcome
