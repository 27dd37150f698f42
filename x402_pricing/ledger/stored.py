"""The one place where the ledger's records become stored JSON and come back."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, TypeAlias

from ..store.base import Store, Transaction
from ..values.durations import iso_time
from ..values.money import plain
from .entries import UNFINISHED, Entry, OpenPayment, Signed, State
from .refunds import Refund, total_sent

PAYMENTS = "payments"
# Keep a row under 1,000 bytes: a longer one takes SQLite a page of its own, and a payment a third more time.
OPEN_PAYMENTS = "open_payments"
# Of an entry as sellers get it, from `Pricing.payments` and in exports.
FIELDS = (
    *("id", "time", "state", "route", "payer", "buyer"),
    *("quoted", "charged", "shortfall", "estimated"),
    *("network", "asset", "pay_to", "scheme", "transaction"),
    *("reason", "attention", "steps", "usage", "refunded", "refunds"),
)

Row: TypeAlias = dict[str, Any]


def save_entry(txn: Transaction, entry: Entry) -> None:
    txn.save(PAYMENTS, entry.id, _entry_as_json(entry))


def load_entry(txn: Transaction, payment_id: str) -> Entry | None:
    stored = txn.load(PAYMENTS, payment_id)
    return None if stored is None else entry_from_json(stored)


def entry_from_json(stored: Row) -> Entry:
    amounts: Row = {
        name: Decimal(stored[name]) for name in ("quoted", "charged", "shortfall") if name in stored
    }
    return Entry(**(stored | amounts))


def load_state(txn: Transaction, payment_id: str) -> State | None:
    stored = txn.load(PAYMENTS, payment_id)
    state: State | None = None if stored is None else stored["state"]
    return state


def as_row(entry: Entry, refunds: Sequence[Refund] = ()) -> Row:
    return complete_row(_entry_as_json(entry), refunds)


def _entry_as_json(entry: Entry) -> Row:
    """What is empty is left out."""
    stored: Row = {
        "id": entry.id,
        "time": entry.time,
        "state": entry.state,
        "route": entry.route,
        "quoted": plain(entry.quoted),
        "charged": plain(entry.charged),
        "steps": entry.steps,
    }
    if entry.buyer:
        stored["buyer"] = entry.buyer
    if entry.payer:
        stored["payer"], stored["pay_to"] = entry.payer, entry.pay_to
        stored["network"] = entry.network
        stored["asset"] = entry.asset
        stored["scheme"] = entry.scheme
    if entry.shortfall:
        stored["shortfall"] = plain(entry.shortfall)
    if entry.estimated:
        stored["estimated"] = True
    if entry.usage:
        stored["usage"] = entry.usage
    if entry.transaction:
        stored["transaction"] = entry.transaction
    if entry.reason:
        stored["reason"] = entry.reason
    if entry.attention:
        stored["attention"] = entry.attention
    return stored


def complete_row(stored: Row, refunds: Sequence[Refund]) -> Row:
    row = {name: stored.get(name) for name in FIELDS}
    row["estimated"] = bool(row["estimated"])
    if refunds:
        row["refunded"] = plain(total_sent(refunds))
        row["refunds"] = [
            {
                "time": iso_time(refund.began),
                "amount": plain(refund.amount),
                "state": "sent" if refund.sent else "unknown",
                "wallet": refund.wallet,
                "transaction": refund.transaction,
            }
            for refund in refunds
        ]
    return row


def save_open(txn: Transaction, entry: Entry, open_payment: OpenPayment | None) -> None:
    """None deletes."""
    txn.save(
        OPEN_PAYMENTS,
        entry.id,
        None if open_payment is None else _open_as_json(open_payment, entry.state),
    )


def load_open(txn: Transaction, payment_id: str) -> OpenPayment | None:
    stored = txn.load(OPEN_PAYMENTS, payment_id)
    return None if stored is None else _open_from_json(stored)


def scan_open(store: Store) -> Iterator[tuple[Entry, OpenPayment]]:
    """The payments that are unfinished or flagged, oldest first."""
    for payment_id, _ in store.items(OPEN_PAYMENTS):
        found = store.transact(partial(load_with_open, payment_id=payment_id), write=False)
        if found:
            yield found


def load_with_open(txn: Transaction, payment_id: str) -> tuple[Entry, OpenPayment] | None:
    """The entry first: a write checks that it is unchanged, which then vouches for the other too."""
    entry, open_payment = load_entry(txn, payment_id), load_open(txn, payment_id)
    return None if entry is None or open_payment is None else (entry, open_payment)


def unfinished_ids(store: Store, began_by: float) -> Iterator[str]:
    """Oldest first. It stops short of the payments of the last moments, which under load are most."""
    for payment_id, stored in store.items(OPEN_PAYMENTS):
        if "began" not in stored:  # it is finished, and kept for its flag
            continue
        if stored["began"] > began_by:
            return
        yield payment_id


def _open_as_json(open_payment: OpenPayment, state: State) -> Row:
    stored: Row = {"claims": open_payment.claims, "effects": open_payment.holds}
    if open_payment.began is not None:
        stored["began"] = open_payment.began
    if signed := open_payment.signed:
        stored["signed"], stored["expires"] = signed.payload, signed.expires
        stored["extra"] = signed.extra
        stored["timeout"] = signed.timeout
        stored["decimals"] = signed.decimals
        if signed.extensions:
            stored["extensions"] = signed.extensions
    if open_payment.direct:
        stored["direct"] = True
    if open_payment.delivered:
        stored["delivered"] = True
    if state != "pending" and state in UNFINISHED:
        stored["undone"] = state == "unspent"  # part of the format, though the state says as much
    return stored


def _open_from_json(stored: Row) -> OpenPayment:
    signed = None
    if "signed" in stored:
        signed = Signed(
            payload=stored["signed"],
            extensions=stored.get("extensions"),
            expires=stored["expires"],
            extra=stored["extra"],
            timeout=stored["timeout"],
            decimals=stored["decimals"],
        )
    return OpenPayment(
        claims=stored["claims"],
        holds=stored["effects"],
        began=stored.get("began"),
        signed=signed,
        direct=stored.get("direct", False),
        delivered=stored.get("delivered", False),
    )
