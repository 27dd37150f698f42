"""`exact` and `upto`: the payment is a signed transfer, which the facilitator verifies and sends."""

from ...errors import RequestError
from ...flow import Flow
from ...ledger.claims import check_unclaimed, claim_on
from ...ledger.entries import Entry, OpenPayment, Signed
from ...ledger.live import LiveEntry
from ...ledger.settling import settle
from ...ledger.states import Event
from ...protocol.bazaar.declaration import BAZAAR
from ...protocol.receipts import Receipt, describe_settlement
from ...protocol.requirements import QUOTE_KEY
from ...protocol.schemes.settlement import Transfer
from ...store.base import Transaction
from ...values.money import to_units
from ..outcomes import Rejection
from .base import VerifiedPayment


class TransferPayment(VerifiedPayment):
    def verify(self) -> Flow[None]:
        verdict = yield from self._verify_with_facilitator()
        payer = self.authorization.payer or verdict.fields.get("payer")
        if not (payer and isinstance(payer, str)):
            message = "The facilitator named no payer; nothing was charged."
            raise RequestError(502, "facilitator_unavailable", message, 2)
        self.services.facilitator.lockout.admit()
        self.payer = payer

    def check_unused(self, txn: Transaction) -> None:
        check_unclaimed(txn, self.authorization)

    def reserve(
        self, txn: Transaction, entry: Entry, open_payment: OpenPayment, is_metered: bool
    ) -> tuple[Entry, OpenPayment]:
        return entry, open_payment._replace(
            claims={**claim_on(self.authorization), **open_payment.claims},
            signed=self._signed(),
            direct=not (is_metered or open_payment.holds),
        )

    def _signed(self) -> Signed:
        payload, option = self.authorization.payload, self.option
        extra, extensions = dict(self.requirements.extra), dict(payload.extensions or {})
        extra.pop(QUOTE_KEY, None)
        # Bazaar's is long, and lists nothing without the resource, which is not kept.
        extensions.pop(BAZAAR, None)
        return Signed(
            payload.payload, extensions, self.expires, extra, option.timeout, option.decimals
        )

    def verify_again(self) -> Flow[RequestError | None]:
        return self._ask_facilitator_again()

    def settle(
        self, live: LiveEntry, entry: Entry, goods_have_left: bool
    ) -> Flow[Receipt | Rejection]:
        services, option, authorization = self.services, self.option, self.authorization
        if not live.open_payment.direct:
            refusal = yield from live.record(Event.SETTLEMENT_SENT, entry, goods_have_left)
            if refusal:
                services.note_decline(entry.route, refusal)
                return Rejection(refusal)
            entry = live.entry
        units = to_units(entry.charged, option.decimals)
        transfer = Transfer(
            services.chains, authorization.payload, self.requirements, units, self.verified_at
        )
        settlement = yield from settle(transfer, authorization, services.facilitator)
        verdict = settlement.verdict
        if verdict.not_listed:
            services.facilitator.listing_refusals.tell(entry.route, verdict.not_listed)
        entry = entry._replace(
            transaction=verdict.transaction or None, reason=verdict.reason or None
        )
        live.wallets_fault = settlement.wallets_fault
        live.note(settlement.event(goods_have_left), entry)
        described = describe_settlement(verdict, option.network, self.payer, units)
        receipt = Receipt(entry.id, described, version=authorization.version)
        if verdict.accepted:
            return receipt
        settlement.report(entry.id, live.entry.state)
        error = settlement.error()
        error.details = {"paymentId": entry.id}
        if verdict.may_have_moved:
            return Rejection(error, Receipt(entry.id))
        services.note_decline(entry.route, error)
        return Rejection(error, receipt)
