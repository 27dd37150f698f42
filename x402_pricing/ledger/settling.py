"""A worker's own settlement, and what its end means for the ledger, for the wallet and for the buyer."""

import time

from ..errors import RequestError, log
from ..flow import Flow
from ..protocol.chain.transfers import Fate, Seen
from ..protocol.facilitator.calls import Facilitator, is_about_the_payment
from ..protocol.facilitator.lockout import cannot_settle
from ..protocol.facilitator.reason_table import Meaning
from ..protocol.facilitator.reasons import AMOUNT_TOO_LOW
from ..protocol.facilitator.verdicts import Verdict
from ..protocol.payments import Authorization
from ..protocol.schemes.settlement import Attempt, Transfer
from ..values.structs import Struct
from .states import Event

_RETRY_AFTER = 5


class Settlement(Struct):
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
            return settlement_unknown()
        if self.verdict.is_sellers_trouble:
            return cannot_settle(_RETRY_AFTER)
        message = "The payment could not be settled; nothing was charged."
        return RequestError(402, self.verdict.reason, message)

    def report(self, payment_id: str, state: str) -> None:
        write = log.error if self.verdict.is_sellers_trouble else log.warning
        write("payment %s is %s: %s", payment_id, state, self.verdict.explain())


def settlement_unknown() -> RequestError:
    message = (
        "The payment may or may not have gone through. Do not pay again; give the seller its id."
    )
    return RequestError(504, "settlement_unknown", message)


def settle(
    transfer: Transfer, authorization: Authorization, facilitator: Facilitator
) -> Flow[Settlement]:
    if not transfer.units:
        # No transaction to make; the claim alone keeps this authorization from being used again.
        return Settlement(Verdict(Meaning.ACCEPTED))
    attempt = yield from transfer.send_for_sale(facilitator)
    verdict = _verdict_on(attempt.seen, transfer.units, attempt.verdict)
    if verdict.accepted:
        return Settlement(verdict)
    return Settlement(verdict, _is_wallets_fault(attempt, transfer, authorization))


def _verdict_on(seen: Seen, units: int, said: Verdict) -> Verdict:
    """The facilitator's, unless the chain showed otherwise."""
    if seen.fate is Fate.VOID:
        return Verdict(Meaning.WALLET, "authorization_void", message=seen.reason or "")
    if seen.fate is Fate.PAID and seen.units == units:
        if said.accepted and said.transaction == seen.transaction:
            return said
        accepted = said if said.accepted else Verdict(Meaning.ACCEPTED)
        return accepted._replace(transaction=seen.transaction or "")
    return Verdict(Meaning.UNCERTAIN, "not on the chain") if said.accepted else said


def _is_wallets_fault(attempt: Attempt, transfer: Transfer, authorization: Authorization) -> bool:
    seen, verdict, check = attempt
    if seen.fate is Fate.VOID:
        return time.time() < authorization.expires
    cause = (check or verdict).meaning
    # On Solana, a blockhash that has expired only makes the simulation fail.
    if cause is Meaning.EXPIRED or (cause is Meaning.FAILED and not authorization.end_is_known):
        return _was_short_lived(transfer, authorization)
    if check:
        return not check.accepted and is_about_the_payment(check)
    return cause in (Meaning.WALLET, Meaning.SPENT)


def _was_short_lived(transfer: Transfer, authorization: Authorization) -> bool:
    """Whether it expired within half the life that it should have had."""
    began = transfer.since
    if authorization.end_is_known:
        return authorization.expires - began < transfer.signed_for.max_timeout_seconds / 2
    return time.time() - began < (authorization.good_until - began) / 2
