"""Finding out what became of a payment whose end was never seen: from the chain, or else from the facilitator.

A payment is settled again only if its goods were delivered. The chain takes each nonce once, so
that cannot charge twice. Any other is only looked up or verified, which moves no money.
"""

import time
from decimal import Decimal
from typing import NamedTuple

from x402.schemas import PaymentPayload, PaymentRequirements

from ..errors import RequestError, log
from ..flow import Flow
from ..protocol.chain.rpc import ChainError
from ..protocol.chain.transfers import Chains, Fate, Seen
from ..protocol.facilitator.calls import Facilitator
from ..protocol.facilitator.reason_table import Meaning
from ..protocol.schemes.settlement import Attempt, Transfer
from ..values.money import from_units, to_units, trimmed
from .entries import Entry, OpenPayment, Signed
from .states import Event

_ABANDONED_AFTER = 3600  # seconds without an end, for a request on credit


class Finding(NamedTuple):
    event: Event
    reason: str | None
    transaction: str | None = None
    charged: Decimal | None = None  # if it is not what was due


class NoFacilitator(Exception):
    """Only the facilitator could tell, and none may be asked."""


def investigate(
    entry: Entry,
    open_payment: OpenPayment,
    chains: Chains,
    facilitator: Facilitator | None,
    worker_is_gone: bool,
) -> Flow[Finding | None]:
    signed = open_payment.signed
    if signed and not was_never_sent(entry, open_payment):
        return (yield from _Inquiry(entry, open_payment, signed, chains, facilitator).run())
    if has_lapsed(open_payment):
        return Finding(Event.ABANDONED, "its worker stopped")
    if worker_is_gone and (open_payment.holds or not signed):
        return Finding(Event.WORKER_GONE, "its worker stopped")
    return None


def has_lapsed(open_payment: OpenPayment) -> bool:
    signed = open_payment.signed
    return time.time() > (
        signed.expires if signed else (open_payment.began or 0) + _ABANDONED_AFTER
    )


def was_never_sent(entry: Entry, open_payment: OpenPayment) -> bool:
    return entry.state == "pending" and not open_payment.direct


def amount_due(entry: Entry, open_payment: OpenPayment) -> Decimal:
    """What it comes to, if it was settled."""
    return entry.quoted if open_payment.direct else entry.charged


def transfer_of(entry: Entry, open_payment: OpenPayment, chains: Chains) -> Transfer:
    signed = open_payment.signed
    assert signed
    quoted = _requirements(entry, signed)
    payload = PaymentPayload(payload=signed.payload, accepted=quoted, extensions=signed.extensions)
    units = to_units(amount_due(entry, open_payment), signed.decimals)
    return Transfer(chains, payload, quoted, units, open_payment.began or 0)


def final_finding(seen: Seen, transfer: Transfer, signed: Signed) -> Finding | None:
    """None while it may yet be paid, or if that is not known."""
    if seen.fate is Fate.VOID:
        return Finding(Event.FOUND_VOID, seen.reason)
    if seen.fate is not Fate.PAID:
        return None
    if seen.units == transfer.units:
        return Finding(Event.FOUND_SPENT, seen.reason, seen.transaction)
    moved = trimmed(from_units(seen.units, signed.decimals))
    return Finding(Event.FOUND_OTHER_AMOUNT, None, seen.transaction, moved)


class _Inquiry:
    def __init__(
        self,
        entry: Entry,
        open_payment: OpenPayment,
        signed: Signed,
        chains: Chains,
        facilitator: Facilitator | None,
    ) -> None:
        self._entry, self._open, self._signed = entry, open_payment, signed
        self._facilitator = facilitator
        self._transfer = transfer_of(entry, open_payment, chains)
        self._was_unspent = entry.state == "unspent"

    def run(self) -> Flow[Finding | None]:
        delivered = self._open.delivered
        if delivered and not self._transfer.units:
            return Finding(Event.FOUND_SPENT, None)
        try:
            seen = yield from self._transfer.look_up()
        except ChainError as error:
            log.warning("the rpc node is failing: %s", error)
            if delivered:
                return self._after_sending((yield from self._send()))
            return self._no_news("rpc_unavailable")
        if seen is None:
            return (yield from self._ask_the_facilitator())
        if seen.fate is Fate.OPEN and delivered:
            return self._after_sending((yield from self._send()))
        return self._finding(seen)

    def _ask_the_facilitator(self) -> Flow[Finding | None]:
        if self._was_unspent and time.time() > self._signed.expires:
            return Finding(Event.EXPIRED_UNSPENT, self._entry.reason)
        if self._open.delivered:
            attempt = yield from self._send()
            if attempt.seen.fate is not Fate.OPEN or attempt.verdict.is_sellers_trouble:
                return self._after_sending(attempt)
        try:
            seen, verdict, _ = yield from self._transfer.verify(self._named_facilitator())
        except RequestError:
            return self._no_news("facilitator_unavailable")
        if self._was_unspent and verdict.meaning is Meaning.EXPIRED:
            return None
        return self._finding(seen)

    def _send(self) -> Flow[Attempt]:
        attempt = yield from self._transfer.send(self._named_facilitator())
        if attempt.verdict.is_sellers_trouble:
            cause = attempt.verdict.explain()
            log.error("payment %s is still to be settled: %s", self._entry.id, cause)
        return attempt

    def _after_sending(self, attempt: Attempt) -> Finding:
        seen = attempt.seen
        final = final_finding(seen, self._transfer, self._signed)
        return final or Finding(Event.STILL_UNKNOWN, seen.reason, seen.transaction)

    def _finding(self, seen: Seen) -> Finding:
        if final := final_finding(seen, self._transfer, self._signed):
            return final
        if seen.fate is Fate.UNCLEAR:
            return Finding(Event.CANNOT_TELL, seen.reason)
        # With a transaction out, giving its holds back could sell the same pass twice.
        may_land = self._entry.transaction and self._open.holds and not self._was_unspent
        event = Event.STILL_UNKNOWN if self._open.delivered or may_land else Event.FOUND_UNSPENT
        return Finding(event, seen.reason)

    def _named_facilitator(self) -> Facilitator:
        if self._facilitator is None:
            raise NoFacilitator
        return self._facilitator

    def _no_news(self, reason: str) -> Finding | None:
        return None if self._was_unspent else Finding(Event.STILL_UNKNOWN, reason)


def _requirements(entry: Entry, signed: Signed) -> PaymentRequirements:
    # As in every entry with a signature.
    assert entry.scheme and entry.network and entry.asset and entry.pay_to
    return PaymentRequirements(
        scheme=entry.scheme,
        network=entry.network,
        asset=entry.asset,
        pay_to=entry.pay_to,
        amount=str(to_units(entry.quoted, signed.decimals)),
        max_timeout_seconds=signed.timeout,
        extra=signed.extra,
    )
