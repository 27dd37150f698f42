"""A request that may go to its handler, and all that happens to its money afterwards."""

import time
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from x402.schemas import PaymentRequirements, SettleResponse

from ..billing.accounts import Reservation
from ..billing.features import describe_features
from ..errors import StoreError, log, store_down
from ..flow import SHIELD, Flow
from ..payment import Payment
from ..prices.offer import Offer
from ..protocol.headers import receipt_headers
from ..protocol.payments import Authorization
from ..protocol.reasons import is_nonce_used, is_uncertain, reason_code
from ..protocol.receipts import Receipt, describe_settlement
from ..protocol.requirements import PaymentOption
from ..store.base import Transaction
from ..values.durations import iso_time
from ..values.money import ZERO, from_units, plain, to_units
from ..web.replies import PAYMENT_ID, PAYMENT_PASS, Headers, Reply, error_reply, json_reply
from . import ledger
from .metering import Metering

if TYPE_CHECKING:
    from .inquiry import Inquiry

NOT_DELIVERED = "charged, but nothing was delivered; refund the payer"


class Tender(NamedTuple):
    """A verified authorization and the terms that it meets."""

    authorization: Authorization
    option: PaymentOption
    requirements: PaymentRequirements
    payer: str


class Sale:
    tender: Tender | None = None
    metering: Metering | None = None
    entry: ledger.Entry
    work: ledger.Work
    recorded = False
    covered = False
    had_refusals = False

    def __init__(self, inquiry: "Inquiry", offer: Offer | None = None) -> None:
        """With no more done to it, the sale of something free."""
        self.route, self.shop, self.request = inquiry.sold_by, inquiry.shop, inquiry.request
        self.offer = offer or Offer(ZERO, ())
        self.payment = Payment(self.route.name, ZERO, self.offer.steps)
        self.payment.buyer = inquiry.buyer
        if offer and offer.feature:
            self.payment.features = describe_features(offer.feature)
        self.headers: Headers = []  # for the response, whatever its status
        self._token: str | None = None
        self._open: list[bool] = []  # popping is atomic, so of two threads only one ends the sale

    @property
    def is_open(self) -> bool:
        return bool(self._open)

    @property
    def deadline(self) -> float | None:
        """The last moment at which a settlement can still be expected to go through."""
        return self.tender and self.tender.authorization.expires - self.route.margin

    def draft(self, payment_id: str, now: float, reservation: Reservation, claims: dict[str, float]) -> None:
        """The ledger's entry for this sale, before anything is charged."""
        offer, tender, payment = reservation.offer, self.tender, self.payment
        quoted = _in_dollars(tender.requirements.amount, tender.option.decimals) if tender else plain(offer.amount)
        entry = self.entry = {
            "id": payment_id,
            "time": iso_time(now),
            "state": "pending",
            "route": self.route.name,
            "quoted": quoted,
            "charged": "0",
            "steps": offer.steps,
        }
        work = self.work = {"claims": claims, "effects": reservation.holds, "began": int(time.time())}
        if payment.buyer:
            entry["buyer"] = payment.buyer
        if tender:
            payload = tender.authorization.payload
            entry["payer"] = tender.payer
            option = tender.option
            entry.update(network=option.network, asset=option.asset, scheme=option.scheme, pay_to=option.pay_to)
            work.update(
                extra=option.extra,
                timeout=option.timeout,
                decimals=option.decimals,
                signed=payload.payload,
                expires=tender.authorization.expires,
            )
            if payload.extensions:
                work["extensions"] = payload.extensions
            if not (offer.meter or reservation.holds):
                # The entry already says all there is to say, so it is settled with no write between.
                work["direct"] = True
        if offer.bill:
            self.work["delivered"] = True  # long ago

    def start(self, reservation: Reservation, recorded: bool = True) -> "Sale":
        payment, tender = self.payment, self.tender
        self.offer, self.covered, self.recorded = reservation.offer, reservation.covered, recorded
        payment.state, payment.steps, payment.features = "pending", reservation.offer.steps, reservation.features or {}
        if tender:
            payment.payer, payment.network = tender.payer, tender.option.network
        if reservation.held_pass:
            self._token = self.shop.pass_seal.close(list(reservation.held_pass))
            payment.payer = payment.payer or reservation.held_pass.holder.partition("wallet:")[2] or None
        if recorded:
            payment.id, payment.amount = (
                self.entry["id"],
                ZERO if reservation.covered else Decimal(self.entry["quoted"]),
            )
            self.headers.append((PAYMENT_ID, self.entry["id"]))
        if reservation.offer.meter and not reservation.covered:
            self.metering = Metering(reservation.offer.meter, payment, self.route)
        self._open.append(True)
        return self

    def _take_turn(self) -> bool:
        try:
            return self._open.pop()
        except IndexError:
            return False

    def release(self, reason: str) -> Flow[None]:
        """The handler failed: nothing is charged, and the same payment may be tried again."""
        if not self.recorded:
            return
        if self._take_turn():
            self.entry |= {"state": "released", "reason": reason}
        elif self.entry["state"] == "settled" and not self.work.get("delivered"):
            self.entry |= {"reason": reason, "attention": NOT_DELIVERED}
            self.work["delivered"] = True  # so that it is flagged once
            log.error("payment %s was settled up front, and then its handler failed", self.entry["id"])
        else:
            return
        yield SHIELD
        yield from self._record()
        yield from self._announce("on_failed", count=self.entry["state"] == "released")

    def collect(self, delivered: bool = False, handler_failed: bool = False) -> Flow[Reply | None]:
        """Take the money. Returns what the buyer gets in place of the goods, if that failed."""
        if not self._take_turn():
            return None
        if not self.recorded:
            self.payment.state = "covered"
            self._hand_over_pass()
            return None
        yield SHIELD
        charge = self._measure(handler_failed)
        if delivered:
            self.work["delivered"] = True
        try:
            if self.covered or not self.tender:
                self.entry |= {"state": "covered" if self.covered else "tab", "charged": plain(charge)}
                yield from self._record(must=not (delivered or self.covered))
            else:
                units, charged = int(self.tender.requirements.amount), self.entry["quoted"]
                if self.metering:
                    units = min(to_units(charge, self.tender.option.decimals), units)
                    charged = _in_dollars(str(units), self.tender.option.decimals)
                self.entry.update(state="settling", charged=charged)
                if "direct" not in self.work:
                    yield from self._record(must=not delivered)
                if refusal := (yield from self._settle(self.tender, units)):
                    return refusal
        except StoreError as error:
            log.error("payment %s was not taken, since it could not be recorded: %s", self.entry["id"], error)
            self.entry |= {"state": "released", "charged": "0", "reason": "store_unavailable"}
            self.work.pop("delivered", None)
            self.shop.upkeep.retry(self._write)
            yield from self._announce("on_failed")
            return error_reply(store_down())
        self._hand_over_pass()
        yield from self._announce("on_settled" if self.entry["state"] == "settled" else None)
        return None

    def _measure(self, handler_failed: bool) -> Decimal:
        if not self.metering:
            return self.payment.amount
        charge = self.metering.charge(
            self.payment.amount, self.shop.min_charge if self.tender else ZERO, handler_failed
        )
        self.payment.state = "settling"
        notes = {"estimated": charge.estimated, "usage": charge.usage, "attention": charge.problem}
        notes["shortfall"] = plain(charge.shortfall) if charge.shortfall else None
        self.entry |= {key: value for key, value in notes.items() if value}
        return charge.amount

    def _hand_over_pass(self) -> None:
        if self._token:
            self.headers.append((PAYMENT_PASS, self._token))

    def _settle(self, tender: Tender, units: int) -> Flow[Reply | None]:
        entry, requirements = self.entry, tender.requirements
        if self.metering:
            requirements = requirements.model_copy(update={"amount": str(units)})
        if units:
            result = yield from self.shop.facilitator.settle(tender.authorization.payload, requirements)
        else:  # no transaction to make; the claim alone keeps this authorization from being used again
            result = SettleResponse(success=True, transaction="", network=requirements.network)
        if result.transaction:
            entry["transaction"] = result.transaction[:200]
        if result.success:
            entry["state"] = "settled"
            self.headers.append(_receipt(result, payer=tender.payer, amount=str(units)))
            yield from self._record()
            return None
        reason = entry["reason"] = reason_code(result.error_reason)
        if is_uncertain(reason):
            entry["state"] = "unknown"
            status, extra = 504, []
            message = "The payment may or may not have gone through. Do not pay again; give the seller its id."
        else:
            if self.work.get("delivered") and not self.offer.bill:
                entry |= {"shortfall": entry["charged"], "attention": "delivered, but its settlement was refused"}
            entry |= {"state": "refused", "charged": "0"}
            status, extra = 402, [_receipt(result, payer=tender.payer, errorReason=reason, errorMessage=reason)]
            message = "The payment could not be settled; nothing was charged."
        log.warning("payment %s is %s: %s", entry["id"], entry["state"], reason)
        yield from self._record()
        yield from self._announce("on_failed")
        error = "settlement_unknown" if status == 504 else reason
        body = {"error": error, "message": message, "paymentId": entry["id"]}
        return json_reply(status, body, [(PAYMENT_ID, entry["id"]), *extra])

    def _write(self, txn: Transaction) -> None:
        state = self.entry["state"]
        ledger.record(txn, self.entry, self.work)
        if self.tender and (state == "refused" or (state == "unknown" and is_nonce_used(self.entry["reason"]))):
            ledger.note_refusal(txn, self.tender.payer)
        elif self.tender and state == "settled" and self.had_refusals and self.entry["charged"] != "0":
            ledger.clear_refusals(txn, self.tender.payer)

    def _record(self, must: bool = False) -> Flow[None]:
        """Unless it `must` be written now, an update that fails is tried again in the background."""
        try:
            yield self.shop.transaction(self._write)
        except StoreError as error:
            if must:
                raise
            summary: dict[str, Any] = {key: self.entry.get(key) for key in ("id", "state", "charged", "transaction")}
            log.error("the ledger will be updated when the store is back (%s): %s", error, summary)
            self.shop.upkeep.retry(self._write)

    def _announce(self, callback: str | None, count: bool = True) -> Flow[None]:
        payment, entry = self.payment, self.entry
        payment.state, payment.charged = entry["state"], Decimal(entry["charged"])
        payment.transaction, payment.reason = entry.get("transaction"), entry.get("reason")
        if count:
            self.shop.stats.count_payment(entry["route"], entry["state"], payment.charged)
        if callback in self.shop.callbacks:
            yield from self.shop.notify(callback, payment)


@lru_cache(maxsize=256)
def _in_dollars(units: str, decimals: int) -> str:
    return plain(from_units(int(units), decimals))


def _receipt(result: SettleResponse, **ours: str) -> tuple[str, str]:
    return receipt_headers(Receipt(settlement=describe_settlement(result, **ours)))[0]
