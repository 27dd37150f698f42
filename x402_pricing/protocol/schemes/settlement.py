"""Whether a signed transfer moved money. Selling, reconciling and refunding all learn that here.

Where a node serves the network, the chain has the last word. Otherwise the facilitator has it.
"""

from x402.schemas import PaymentPayload, PaymentRequirements

from ...flow import Flow
from ...values.structs import Struct
from ..chain.transfers import Chains, Fate, Seen, Sought
from ..facilitator.calls import Facilitator
from ..facilitator.reason_table import Meaning
from ..facilitator.verdicts import Verdict


class Attempt(Struct):
    """What came of asking the facilitator."""

    seen: Seen
    verdict: Verdict
    # What verifying said next, if the verdict was only that the chain would not take it.
    check: Verdict | None = None


class Transfer(Struct):
    chains: Chains
    payload: PaymentPayload
    signed_for: PaymentRequirements
    units: int  # to be taken; under `upto`, fewer than were signed for
    since: float  # when it was last known to be unspent

    def look_up(self) -> Flow[Seen | None]:
        """None if no node serves its network. Raises `ChainError`."""
        return self.chains.look_up(self._sought())

    def verify(self, facilitator: Facilitator) -> Flow[Attempt]:
        """For one that has been sent before. It moves no money. Raises `RequestError`."""
        verdict = yield from facilitator.verify(self.payload, self.signed_for)
        if verdict.accepted:
            return Attempt(Seen(Fate.OPEN, "its nonce is unspent"), verdict)
        if verdict.meaning is Meaning.SPENT:
            return Attempt(self._spent(), verdict)
        return Attempt(Seen(Fate.UNCLEAR, verdict.reason), verdict)

    def send_for_sale(self, facilitator: Facilitator) -> Flow[Attempt]:
        """For the first time, while its buyer waits. So the chain is asked only for what the answer lacks."""
        attempt = yield from self._send(facilitator)
        verdict = attempt.verdict
        if verdict.accepted and verdict.transaction:
            return attempt
        if verdict.meaning is Meaning.SPENT:  # by something else, since this is its first time
            return attempt
        return (yield from self._confirmed(attempt)) or attempt

    def send(self, facilitator: Facilitator) -> Flow[Attempt]:
        """Perhaps not for the first time. The chain takes each nonce once, so that cannot pay twice."""
        attempt = yield from self._send(facilitator)
        confirmed = yield from self._confirmed(attempt)
        if confirmed is None and attempt.verdict.meaning is Meaning.SPENT:
            return attempt._replace(seen=self._spent())
        return confirmed or attempt

    def _send(self, facilitator: Facilitator) -> Flow[Attempt]:
        due = self.signed_for
        if due.amount != str(self.units):
            due = due.model_copy(update={"amount": str(self.units)})
        verdict = yield from facilitator.settle(self.payload, due)
        transaction, check = verdict.transaction or None, None
        if verdict.accepted:
            return Attempt(Seen(Fate.PAID, None, transaction, self.units), verdict)
        if verdict.meaning is Meaning.FAILED:
            # A transaction reverts if the wallet was emptied, if the nonce was used, or for want of gas.
            check = yield from facilitator.ask_to_verify(self.payload, self.signed_for)
            if check.meaning is Meaning.SPENT:
                verdict, transaction = check, None
        fate = Fate.UNCLEAR if verdict.may_have_moved else Fate.OPEN
        return Attempt(Seen(fate, verdict.reason, transaction), verdict, check)

    def _confirmed(self, attempt: Attempt) -> Flow[Attempt | None]:
        """As the chain has it. None if nothing was sent, or if no node serves its network."""
        if attempt.seen.fate is Fate.OPEN:
            return None
        seen = yield from self.chains.wait_for(self._sought())
        if seen is None:
            return None
        if seen.fate is Fate.UNCLEAR:
            return attempt
        if seen.fate is Fate.OPEN:  # a transaction may still be on its way
            reason = attempt.seen.reason or seen.reason
            seen = Seen(Fate.UNCLEAR, reason, attempt.seen.transaction)
        return attempt._replace(seen=seen)

    def _spent(self) -> Seen:
        return Seen(Fate.PAID, "its nonce is spent", None, self.units)

    def _sought(self) -> Sought:
        terms = self.signed_for
        return Sought(terms.network, terms.asset, terms.pay_to, self.payload.payload, self.since)
