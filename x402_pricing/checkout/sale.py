"""A request that may go to its handler, and all that happens to its money afterwards."""

from ..billing.accounts import Reservation
from ..billing.features import describe_features
from ..errors import log
from ..flow import SHIELD, Flow
from ..ledger.entries import Entry
from ..ledger.live import LiveEntry
from ..ledger.states import APP_FAILED, NOT_DELIVERED, Event
from ..ledger.under_way import Place
from ..payment import Payment
from ..prices.offer import Offer
from ..protocol.receipts import Receipt, describe_settlement
from ..values.money import ZERO, from_units, to_units, trimmed
from .metering import Metering
from .outcomes import Rejection
from .route import Route
from .settling import settle
from .verifying import VerifiedPayment

_LEAST_MARGIN = 7.0  # facilitators refuse an authorization with under 6 s to run


class Sale:
    """It ends once, by `collect` if the handler succeeds and by `release` if it fails."""

    metering: Metering | None = None
    receipt: Receipt | None = None  # for the response, whatever its status

    def __init__(
        self,
        route: Route,
        buyer: str | None,
        reservation: Reservation,
        live: LiveEntry | None = None,
        verified: VerifiedPayment | None = None,
        place: Place | None = None,
    ) -> None:
        """Without `live` it is not in the ledger: it is free, or covered with no need of the store."""
        self.route = route
        self.offer = reservation.offer
        self.covered = reservation.covered
        self._services = route.services
        self._live = live
        self._verified = verified
        self._place = place
        self._held_pass = reservation.held_pass
        is_free = live is None and not reservation.covered
        # Popping is atomic, so of two threads only one ends the sale.
        self._turn = [] if is_free else [True]

        payment = self.payment = Payment(
            route.name, ZERO, self.offer.steps, "free" if is_free else "pending"
        )
        payment.buyer = buyer
        payment.features = reservation.features or {}
        if verified:
            payment.payer, payment.network = verified.payer, verified.option.network
        elif reservation.held_pass:
            payment.payer = reservation.held_pass.wallet
        if live and place:
            payment.id = place.payment_id = live.entry.id
            payment.amount = ZERO if self.covered else live.entry.quoted
            self.receipt = Receipt(live.entry.id)
        if live and self.offer.meter and not self.covered:
            self.metering = Metering(self.offer.meter, payment, route)

    @classmethod
    def free(cls, route: Route, buyer: str | None, offer: Offer) -> "Sale":
        return cls(route, buyer, Reservation(offer, features=describe_features(offer.feature)))

    def passed_on(self) -> "Sale":
        """The same payment, for an inner integration, which has nothing to do about it."""
        inner = Sale.free(self.route, self.payment.buyer, self.offer)
        inner.payment = self.payment
        return inner

    @property
    def is_open(self) -> bool:
        return bool(self._turn)

    @property
    def deadline(self) -> float | None:
        """The last moment at which a settlement can still be expected to go through."""
        if self._verified is None:
            return None
        return self._verified.authorization.expires - max(self.route.margin, _LEAST_MARGIN)

    def release(self, reason: str) -> Flow[None]:
        """The handler failed: nothing is charged, and the same payment may be tried again."""
        live = self._live
        if live is None:
            return
        entry = live.entry
        if self._take_turn():
            event = Event.HANDLER_FAILED
        elif (
            entry.state == "settled"
            and not live.open_payment.delivered
            and entry.attention != NOT_DELIVERED
        ):
            event = Event.FAILED_AFTER_SETTLING
            log.error("payment %s was settled up front, and then its handler failed", entry.id)
        else:
            return
        live.note(event, entry._replace(reason=reason))
        yield SHIELD
        yield from live.write()
        yield from self._announce(live.entry, "on_failed", count=event is Event.HANDLER_FAILED)

    def flag_late_failure(self) -> Flow[None]:
        """The app failed after its response was charged for, so the work may not have been done."""
        live = self._live
        if live is None or live.entry.state not in ("settled", "tab") or not live.entry.charged:
            return
        if live.entry.attention in (NOT_DELIVERED, APP_FAILED):
            return
        log.error(
            "payment %s was charged, and then %s failed; it is flagged for a refund",
            live.entry.id,
            self.route.name,
        )
        live.note(Event.FAILED_LATE, live.entry._replace(reason="the app raised"))
        yield SHIELD
        yield from live.write()
        yield from self._announce(live.entry, "on_failed", count=False)

    def collect(
        self, delivered: bool = False, handler_failed: bool = False
    ) -> Flow[Rejection | None]:
        """Take the money. If that fails, returns what the buyer gets in place of the goods.

        `delivered` says that the goods have already left, as a metered stream's have.
        """
        live = self._live
        if not self._take_turn():
            return None
        if live is None:
            self.payment.state = "covered"
            self._hand_over_pass()
            return None
        yield SHIELD
        if delivered:
            live.mark_delivered()
        charging = self._measure(live.entry, handler_failed)
        if self._verified and not self.covered:
            rejection = yield from self._settle(live, charging, self._verified, delivered)
        else:
            event = Event.COVERED if self.covered else Event.PUT_ON_TAB
            rejection = yield from self._record_charge(live, event, charging, delivered)
        if rejection:
            yield from self._announce(live.entry, "on_failed")
            return rejection
        self._hand_over_pass()
        yield from self._announce(
            live.entry, "on_settled" if live.entry.state == "settled" else None
        )
        return None

    def _take_turn(self) -> bool:
        try:
            return self._turn.pop()
        except IndexError:
            return False

    def _measure(self, entry: Entry, handler_failed: bool) -> Entry:
        """The entry with its charge."""
        if not self.metering:
            return entry._replace(charged=self.payment.amount)
        least = self._services.min_charge if self._verified else ZERO
        charge = self.metering.charge(self.payment.amount, least, handler_failed)
        self.payment.state = "settling"  # from here on, the handler can add nothing
        amount = charge.amount
        if self._verified:
            decimals = self._verified.option.decimals
            amount = from_units(min(to_units(amount, decimals), self._verified.units), decimals)
        return entry._replace(
            charged=trimmed(amount),
            shortfall=charge.shortfall or None,
            estimated=charge.estimated,
            usage=charge.usage or None,
            attention=charge.problem,
        )

    def _record_charge(
        self, live: LiveEntry, event: Event, entry: Entry, delivered: bool
    ) -> Flow[Rejection | None]:
        """While the goods can still be withheld, a charge that cannot be recorded is not made."""
        if delivered or self.covered:
            live.note(event, entry)
            yield from live.write()
            return None
        refusal = yield from live.write_before_charging(event, entry)
        return Rejection(refusal) if refusal else None

    def _settle(
        self, live: LiveEntry, entry: Entry, verified: VerifiedPayment, delivered: bool
    ) -> Flow[Rejection | None]:
        if not live.open_payment.direct:
            rejection = yield from self._record_charge(
                live, Event.SETTLEMENT_SENT, entry, delivered
            )
            if rejection:
                return rejection
            entry = live.entry
        option = verified.option
        units = to_units(entry.charged, option.decimals) if self.metering else verified.units
        settlement = yield from settle(self._services, verified, units)
        verdict = settlement.verdict
        entry = entry._replace(
            transaction=verdict.transaction or None, reason=verdict.reason or None
        )
        live.wallets_fault = settlement.wallets_fault
        live.note(settlement.event(delivered), entry)
        described = describe_settlement(verdict, option.network, verified.payer, units)
        receipt = Receipt(entry.id, described, version=verified.authorization.version)
        if verdict.accepted:
            self.receipt = receipt
            yield from live.write()
            return None
        settlement.report(entry.id, live.entry.state)
        yield from live.write()
        error = settlement.error()
        error.details = {"paymentId": entry.id}
        return Rejection(error, Receipt(entry.id) if verdict.may_have_moved else receipt)

    def _hand_over_pass(self) -> None:
        if self._held_pass:
            token = self._services.seals.passes.close(list(self._held_pass))
            self.receipt = (self.receipt or Receipt())._replace(pass_token=token)

    def _announce(self, entry: Entry, callback: str | None, count: bool = True) -> Flow[None]:
        if self._place:
            self._services.under_way.leave(self._place)
        payment = self.payment
        payment.state, payment.charged = entry.state, entry.charged
        payment.transaction, payment.reason = entry.transaction, entry.reason
        if count:
            self._services.count_payment(entry.route, entry.state, entry.charged)
        if callback and callback in self._services.callbacks.by_name:
            yield from self._services.callbacks.notify(callback, payment)
