"""Finding out what became of payments whose end was never seen, from the facilitator or from an operator.

A payment is settled again only if its goods were delivered. The chain takes each nonce once, so
that cannot charge twice. Any other is only verified, which moves no money.
"""

import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import NamedTuple

from x402.schemas import PaymentPayload, PaymentRequirements

from ..errors import RequestError
from ..flow import Flow, drive
from ..protocol.facilitator import Facilitator
from ..protocol.reason_table import Meaning
from ..store.base import Store, Transaction
from ..values.money import to_units
from .entries import UNFINISHED, Entry, OpenPayment, Signed, State
from .states import Event, advance
from .stored import load_entry, load_open, scan_open
from .writes import write_changes

_ABANDONED_AFTER = 3600  # seconds without an end, for a request on credit


class _Finding(NamedTuple):
    event: Event
    reason: str | None
    transaction: str | None = None


class Reconciler:
    def __init__(
        self,
        store: Store,
        facilitator: Facilitator,
        count_payment: Callable[[str, str, Decimal], None],
    ) -> None:
        self._store = store
        self._facilitator = facilitator
        self._count_payment = count_payment

    def reconcile(self, older_than: float) -> Iterator[tuple[State, Entry]]:
        """Each open payment's former state, and its entry now. `older_than` leaves running requests alone."""
        for entry, open_payment in scan_open(self._store):
            age = time.time() - (open_payment.began or 0)
            running = entry.state in ("pending", "settling") and age < older_than
            finding = None
            if entry.state in UNFINISHED and not running:
                finding = self._investigate(entry, open_payment)
            yield entry.state, self._record(entry, open_payment, finding) if finding else entry

    def resolve(self, payment_id: str, charged: bool | None, transaction: str | None) -> Entry:
        """Record what an operator found out, or only that they have dealt with a flag.

        Raises `LookupError` or `ValueError`.
        """
        entry, open_payment = self._store.transact(
            lambda txn: (load_entry(txn, payment_id), load_open(txn, payment_id)), write=False
        )
        if entry is None or open_payment is None:
            raise LookupError(
                "no payment with this id is waiting for a person; list them with: payments reconcile"
            )
        if entry.state not in UNFINISHED:
            if charged is not None:
                raise ValueError(
                    f"this payment is {entry.state}; leave out --charged and --not-charged"
                )
            return self._record(entry, open_payment, _Finding(Event.DEALT_WITH, entry.reason))
        if charged is None:
            raise ValueError(f"this payment is {entry.state}; add --charged or --not-charged")
        if charged and _never_sent(entry, open_payment):
            raise ValueError("this payment was never sent to be settled; use --not-charged")
        event = Event.MARKED_CHARGED if charged else Event.MARKED_NOT_CHARGED
        return self._record(entry, open_payment, _Finding(event, "resolved by hand", transaction))

    def _investigate(self, entry: Entry, open_payment: OpenPayment) -> _Finding | None:
        signed = open_payment.signed
        expires = signed.expires if signed else (open_payment.began or 0) + _ABANDONED_AFTER
        expired = time.time() > expires
        if signed is None or _never_sent(entry, open_payment):
            return _Finding(Event.ABANDONED, "its worker stopped") if expired else None
        if entry.state == "unspent" and expired:
            return _Finding(Event.EXPIRED_UNSPENT, entry.reason)
        try:
            return drive(self._ask(entry, open_payment, signed))
        except RequestError:
            event = Event.FOUND_UNSPENT if entry.state == "unspent" else Event.STILL_UNKNOWN
            return _Finding(event, "facilitator_unavailable")

    def _ask(
        self, entry: Entry, open_payment: OpenPayment, signed: Signed
    ) -> Flow[_Finding | None]:
        quoted = _requirements(entry, signed, entry.quoted)
        payload = PaymentPayload(
            payload=signed.payload, accepted=quoted, extensions=signed.extensions
        )
        yield from self._facilitator.reach({(quoted.scheme, quoted.network)})

        if open_payment.delivered:
            due = _requirements(entry, signed, _due(entry, open_payment))
            result = yield from self._facilitator.settle(payload, due)
            if result.accepted:
                return _Finding(Event.FOUND_SPENT, None, result.transaction)
            if result.meaning is Meaning.SPENT:
                return _Finding(Event.FOUND_SPENT, "its nonce is spent")
            if result.may_have_moved or result.is_sellers_trouble:
                return _Finding(Event.STILL_UNKNOWN, result.reason, result.transaction)

        verdict = yield from self._facilitator.verify(payload, quoted)
        if verdict.accepted:
            # With a transaction out, giving its holds back could sell the same pass twice.
            may_land = entry.transaction and open_payment.holds and entry.state != "unspent"
            unknown = open_payment.delivered or may_land
            event = Event.STILL_UNKNOWN if unknown else Event.FOUND_UNSPENT
            return _Finding(event, "its nonce is unspent")
        if verdict.meaning is Meaning.SPENT:
            return _Finding(Event.FOUND_SPENT, "its nonce is spent")
        return None if entry.state == "unspent" else _Finding(Event.CANNOT_TELL, verdict.reason)

    def _record(self, entry: Entry, open_payment: OpenPayment, finding: _Finding) -> Entry:
        learned = entry._replace(
            reason=finding.reason, transaction=finding.transaction or entry.transaction
        )
        if finding.event not in (Event.FOUND_UNSPENT, Event.DEALT_WITH):
            learned = learned._replace(charged=_due(entry, open_payment))
        change = advance(learned, open_payment, finding.event)

        def write(txn: Transaction) -> tuple[Entry, bool]:
            current = load_entry(txn, entry.id)
            if current and current != entry:  # its worker was alive after all
                return current, False
            return write_changes(txn, [change]), True

        after, written = self._store.transact(write)
        if written and after.state != entry.state:
            self._count_payment(after.route, after.state, after.charged)
        return after


def _never_sent(entry: Entry, open_payment: OpenPayment) -> bool:
    return entry.state == "pending" and not open_payment.direct


def _due(entry: Entry, open_payment: OpenPayment) -> Decimal:
    """What it comes to, if it was settled."""
    return entry.quoted if open_payment.direct else entry.charged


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
