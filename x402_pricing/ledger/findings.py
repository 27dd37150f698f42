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
from ..protocol.chain import Chains, Fate, Seen, Sought
from ..protocol.facilitator import Facilitator
from ..protocol.reason_table import Meaning
from ..protocol.rpc import ChainError
from ..protocol.verdicts import Verdict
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
        return (yield from _Inquiry(entry, open_payment, signed, facilitator).run(chains))
    expires = signed.expires if signed else (open_payment.began or 0) + _ABANDONED_AFTER
    if time.time() > expires:
        return Finding(Event.ABANDONED, "its worker stopped")
    if worker_is_gone and (open_payment.holds or not signed):
        return Finding(Event.WORKER_GONE, "its worker stopped")
    return None


def was_never_sent(entry: Entry, open_payment: OpenPayment) -> bool:
    return entry.state == "pending" and not open_payment.direct


def amount_due(entry: Entry, open_payment: OpenPayment) -> Decimal:
    """What it comes to, if it was settled."""
    return entry.quoted if open_payment.direct else entry.charged


class _Inquiry:
    def __init__(
        self,
        entry: Entry,
        open_payment: OpenPayment,
        signed: Signed,
        facilitator: Facilitator | None,
    ) -> None:
        self._entry, self._open, self._signed = entry, open_payment, signed
        self._facilitator = facilitator
        self._quoted = _requirements(entry, signed, entry.quoted)
        self._due = _requirements(entry, signed, amount_due(entry, open_payment))
        self._payload = PaymentPayload(
            payload=signed.payload, accepted=self._quoted, extensions=signed.extensions
        )

    def run(self, chains: Chains) -> Flow[Finding | None]:
        due = self._due
        if self._open.delivered and due.amount == "0":
            return Finding(Event.FOUND_SPENT, None)
        since = self._open.began or 0
        try:
            seen = yield from chains.look_up(
                Sought(due.network, due.asset, due.pay_to, self._signed.payload, since)
            )
        except ChainError as error:
            log.warning("the rpc node is failing: %s", error)
            if self._open.delivered:
                return (yield from self._collect())
            return self._no_news("rpc_unavailable")
        if seen is None:
            return (yield from self._ask_the_facilitator())
        if seen.fate is Fate.OPEN and self._open.delivered:
            return (yield from self._collect())
        return self._from_the_chain(seen)

    def _from_the_chain(self, seen: Seen) -> Finding:
        if seen.fate is Fate.OPEN:
            return self._unspent()
        if seen.fate is Fate.VOID:
            return Finding(Event.FOUND_VOID, seen.reason)
        if seen.fate is Fate.UNCLEAR:
            return Finding(Event.CANNOT_TELL, seen.reason)
        if str(seen.units) == self._due.amount:
            return Finding(Event.FOUND_SPENT, None, seen.transaction)
        moved = trimmed(from_units(seen.units, self._signed.decimals))
        return Finding(Event.FOUND_OTHER_AMOUNT, None, seen.transaction, moved)

    def _collect(self) -> Flow[Finding]:
        """Where the chain has the last word, only a success is taken from the facilitator."""
        verdict = yield from self._settle()
        event = Event.FOUND_SPENT if verdict.accepted else Event.STILL_UNKNOWN
        return Finding(event, verdict.reason or None, verdict.transaction)

    def _ask_the_facilitator(self) -> Flow[Finding | None]:
        is_unspent = self._entry.state == "unspent"
        if is_unspent and time.time() > self._signed.expires:
            return Finding(Event.EXPIRED_UNSPENT, self._entry.reason)
        if self._open.delivered:
            result = yield from self._settle()
            if result.accepted:
                return Finding(Event.FOUND_SPENT, None, result.transaction)
            if result.meaning is Meaning.SPENT:
                return Finding(Event.FOUND_SPENT, "its nonce is spent")
            if result.may_have_moved or result.is_sellers_trouble:
                return Finding(Event.STILL_UNKNOWN, result.reason, result.transaction)
        try:
            verdict = yield from self._named_facilitator().verify(self._payload, self._quoted)
        except RequestError:
            return self._no_news("facilitator_unavailable")
        if verdict.accepted:
            return self._unspent()
        if verdict.meaning is Meaning.SPENT:
            return Finding(Event.FOUND_SPENT, "its nonce is spent")
        return None if is_unspent else Finding(Event.CANNOT_TELL, verdict.reason)

    def _settle(self) -> Flow[Verdict]:
        verdict = yield from self._named_facilitator().settle(self._payload, self._due)
        if verdict.is_sellers_trouble:
            log.error("payment %s is still to be settled: %s", self._entry.id, verdict.explain())
        return verdict

    def _named_facilitator(self) -> Facilitator:
        if self._facilitator is None:
            raise NoFacilitator
        return self._facilitator

    def _unspent(self) -> Finding:
        # With a transaction out, giving its holds back could sell the same pass twice.
        may_land = self._entry.transaction and self._open.holds and self._entry.state != "unspent"
        event = Event.STILL_UNKNOWN if self._open.delivered or may_land else Event.FOUND_UNSPENT
        return Finding(event, "its nonce is unspent")

    def _no_news(self, reason: str) -> Finding | None:
        return None if self._entry.state == "unspent" else Finding(Event.STILL_UNKNOWN, reason)


def _requirements(entry: Entry, signed: Signed, dollars: Decimal) -> PaymentRequirements:
    # As in every entry with a signature.
    assert entry.scheme and entry.network and entry.asset and entry.pay_to
    return PaymentRequirements(
        scheme=entry.scheme,
        network=entry.network,
        asset=entry.asset,
        pay_to=entry.pay_to,
        amount=str(to_units(dollars, signed.decimals)),
        max_timeout_seconds=signed.timeout,
        extra=signed.extra,
    )
