"""The ledger and the claims, which change together. The functions that take `txn` run inside one transaction."""

import os
import time
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, TypeAlias

from ..billing.accounts import update_holds
from ..billing.holds import HoldAction
from ..errors import RequestError
from ..store.base import Store, Transaction
from ..values.money import plain

PAYMENTS = "payments"
# Beside each unfinished payment, what is needed to finish it. It holds the signature, and goes when the payment ends.
# Keep it under 1,000 bytes: a longer row takes SQLite a page of its own, and a payment a third more time.
OPEN = "open_payments"
FIELDS = (
    *("id", "time", "state", "route", "payer", "buyer", "quoted", "charged", "shortfall", "estimated", "network"),
    *("asset", "pay_to", "scheme", "transaction", "reason", "attention", "steps", "usage"),
)
UNDER_WAY = ("pending", "settling", "unknown")
_OUTCOMES: dict[str, HoldAction] = {
    "settling": HoldAction.EXTEND,
    "unknown": HoldAction.FREEZE,
    **dict.fromkeys(("settled", "covered", "tab"), HoldAction.CAPTURE),
    **dict.fromkeys(("released", "refused", "unspent"), HoldAction.VOID),
}
STATES = ("pending", *_OUTCOMES)
MAX_REFUSALS = 5
HOLD_OFF = 600  # seconds
_REFUSALS_LAST = 86_400

Entry: TypeAlias = dict[str, Any]
Work: TypeAlias = dict[str, Any]


class Copy(Exception):
    """This authorization has been presented before."""

    def __init__(self, entry: Entry | None) -> None:
        self.under_way = entry is not None and entry["state"] in UNDER_WAY


def id_at(timestamp: float) -> str:
    return f"pay_{max(0, int(timestamp * 1000)):012x}"


def new_id(now: float) -> str:
    """Ids sort by time. Their 80 random bits are what keeps a receipt private."""
    return id_at(now) + os.urandom(10).hex()


def check_claim(txn: Transaction, claim: str) -> None:
    if payment_id := txn.get(claim):
        raise Copy(txn.load(PAYMENTS, payment_id))


def count_refusals(txn: Transaction, wallet: str) -> int:
    refusals: int = txn.get(f"refusals:{wallet}") or 0
    if refusals >= MAX_REFUSALS:
        message = f"This wallet's last {MAX_REFUSALS} payments failed to settle; try again later."
        raise RequestError(429, "payer_held_off", message, HOLD_OFF)
    return refusals


def note_refusal(txn: Transaction, wallet: str) -> None:
    refusals = (txn.get(f"refusals:{wallet}") or 0) + 1
    txn.set(f"refusals:{wallet}", refusals, time.time() + (HOLD_OFF if refusals >= MAX_REFUSALS else _REFUSALS_LAST))


def clear_refusals(txn: Transaction, wallet: str) -> None:
    txn.set(f"refusals:{wallet}", None)


def begin(txn: Transaction, entry: Entry, work: Work) -> None:
    for key, expires in work["claims"].items():
        txn.set(key, entry["id"], expires)
    txn.save(PAYMENTS, entry["id"], entry)
    txn.save(OPEN, entry["id"], work)


def record(txn: Transaction, entry: Entry, work: Work) -> None:
    """Write a payment's new state, with all that follows from it. Writing it twice does no more than once."""
    payment_id, state = entry["id"], entry["state"]
    outcome = _OUTCOMES[state]
    if work["effects"]:
        stored = txn.load(OPEN, payment_id) or {}
        if stored.get("effects") and not (outcome is HoldAction.VOID and stored.get("undone")):
            entry["charged"] = plain(update_holds(txn, work["effects"], outcome, payment_id, Decimal(entry["charged"])))
    if state in ("released", "refused") and not work.get("delivered"):
        for key in work["claims"]:
            if txn.get(key) == payment_id:
                txn.set(key, None)
    txn.save(PAYMENTS, payment_id, entry)
    if state in ("unknown", "unspent") or (state == "settling" and work.get("delivered")):
        txn.save(OPEN, payment_id, work | {"undone": state == "unspent"})
    elif state != "settling":
        flagged: Work | None = {"claims": {}, "effects": []} if entry.get("attention") else None
        txn.save(OPEN, payment_id, flagged)


def complete(entry: Entry) -> Entry:
    """Stored entries leave out what is empty."""
    return {field: entry.get(field) for field in FIELDS} | {"estimated": bool(entry.get("estimated"))}


def entries(store: Store, since: float | None = None, newest_first: bool = False) -> Iterator[Entry]:
    start = None if since is None else id_at(since)
    for entry in store.scan(PAYMENTS, None if newest_first else start, newest_first):
        if start and entry["id"] < start:
            return
        yield complete(entry)


def unfinished(store: Store) -> Iterator[tuple[Entry, Work]]:
    """Payments that are under way or that need a person."""
    for payment_id, work in store.items(OPEN):
        yield load(store, payment_id), work


def load(store: Store, payment_id: str) -> Any:
    return store.transact(lambda txn: txn.load(PAYMENTS, payment_id), write=False)
