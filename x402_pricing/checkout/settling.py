"""Sending a payment to be settled, and what each kind of answer means for the ledger and for the buyer."""

import time
from typing import NamedTuple

from x402.schemas import PaymentRequirements

from ..errors import RequestError, log
from ..flow import Flow
from ..ledger.states import Event
from ..protocol.chain import Fate, Sought
from ..protocol.facilitator import is_about_the_payment
from ..protocol.lockout import cannot_settle
from ..protocol.reason_table import Meaning
from ..protocol.reasons import AMOUNT_TOO_LOW
from ..protocol.verdicts import Verdict
from .services import Services
from .verifying import VerifiedPayment

_RETRY_AFTER = 5


class Settlement(NamedTuple):
    verdict: Verdict
    wallets_fault: bool = False

    def event(self, delivered: bool) -> Event:
        verdict = self.verdict
        if verdict.accepted:
            return Event.SETTLED
        if verdict.may_have_moved:
            return Event.NO_VERDICT
        if delivered and self._may_succeed_later:
            return Event.NO_VERDICT  # so that reconciling sends it again
        return Event.SETTLEMENT_NOT_MADE if verdict.is_sellers_trouble else Event.SETTLEMENT_REFUSED

    @property
    def _may_succeed_later(self) -> bool:
        if self.verdict.is_sellers_trouble:
            return self.verdict.reason != AMOUNT_TOO_LOW
        return self.verdict.meaning is Meaning.FAILED and not self.wallets_fault

    def error(self) -> RequestError:
        """What the buyer is told, if it failed."""
        if self.verdict.may_have_moved:
            message = "The payment may or may not have gone through. Do not pay again; give the seller its id."
            return RequestError(504, "settlement_unknown", message)
        if self.verdict.is_sellers_trouble:
            return cannot_settle(_RETRY_AFTER)
        message = "The payment could not be settled; nothing was charged."
        return RequestError(402, self.verdict.reason, message)

    def report(self, payment_id: str, state: str) -> None:
        write = log.error if self.verdict.is_sellers_trouble else log.warning
        write("payment %s is %s: %s", payment_id, state, self.verdict.explain())


def settle(
    services: Services, verified: VerifiedPayment, requirements: PaymentRequirements
) -> Flow[Settlement]:
    """`requirements` has the amount to take."""
    if requirements.amount == "0":
        # No transaction to make; the claim alone keeps this authorization from being used again.
        return Settlement(Verdict(Meaning.ACCEPTED))
    verdict = yield from services.facilitator.settle(verified.authorization.payload, requirements)
    if verdict.meaning in (Meaning.PENDING, Meaning.UNCERTAIN):
        return (yield from _look_on_the_chain(services, verified, requirements, verdict))
    if verdict.meaning is Meaning.FAILED:
        return (yield from _find_the_cause(services, verified, verdict))
    if verdict.meaning is Meaning.EXPIRED:
        return Settlement(verdict, wallets_fault=verified.short_lived)
    return Settlement(verdict, wallets_fault=verdict.meaning in (Meaning.WALLET, Meaning.SPENT))


def _look_on_the_chain(
    services: Services, verified: VerifiedPayment, due: PaymentRequirements, unknown: Verdict
) -> Flow[Settlement]:
    """Only for a lost answer. If the facilitator found the nonce used, the transfer was not this sale's."""
    payload = verified.authorization.payload.payload
    seen = yield from services.chains.wait_for(
        Sought(due.network, due.asset, due.pay_to, payload, verified.verified_at)
    )
    if seen and seen.fate is Fate.PAID and str(seen.units) == due.amount:
        return Settlement(Verdict(Meaning.ACCEPTED, transaction=seen.transaction or ""))
    if seen and seen.fate is Fate.VOID:
        refusal = Verdict(Meaning.WALLET, "authorization_void", message=seen.reason or "")
        return Settlement(refusal, wallets_fault=time.time() < verified.authorization.expires)
    return Settlement(unknown)


def _find_the_cause(
    services: Services, verified: VerifiedPayment, failure: Verdict
) -> Flow[Settlement]:
    """A transaction reverts if the wallet was emptied, if the nonce was used first, or if it had too little gas."""
    check = yield from services.facilitator.ask_to_verify(
        verified.authorization.payload, verified.requirements
    )
    if check.meaning is Meaning.SPENT:
        return Settlement(check, wallets_fault=True)
    if check.meaning is Meaning.EXPIRED:
        return Settlement(failure, wallets_fault=verified.short_lived)
    return Settlement(failure, wallets_fault=not check.accepted and is_about_the_payment(check))
