"""Finding out what became of payments whose end was never seen.

A payment is settled again only if its goods were delivered, or if a transaction for it is already out. The chain takes
each nonce once, so that cannot charge twice. Any other is only verified, which moves no money.
"""

import time
from collections.abc import Iterator
from decimal import Decimal

from x402.schemas import PaymentPayload, PaymentRequirements

from ..errors import RequestError
from ..flow import Flow, drive
from ..protocol.reasons import is_nonce_used, is_uncertain, reason_code
from ..store.base import Transaction
from ..values.money import to_units
from . import ledger
from .ledger import Entry, Work
from .sale import NOT_DELIVERED
from .shop import Shop

_ABANDONED_AFTER = 3600  # seconds without an end, for a request on credit


def reconcile(shop: Shop, older_than: float) -> Iterator[tuple[str, Entry]]:
    """Each unfinished payment's former state, and its entry now. `older_than` leaves running requests alone."""
    for entry, work in ledger.unfinished(shop.store):
        state = entry["state"]
        running = state in ("pending", "settling") and time.time() - work["began"] < older_than
        if state in (*ledger.UNDER_WAY, "unspent") and not running:
            try:
                changes = drive(_inquire(shop, entry, work))
            except RequestError:
                changes = {"state": "unspent" if state == "unspent" else "unknown", "reason": "facilitator_unavailable"}
            if changes:
                entry = _update(shop, entry, work, changes)
        yield state, ledger.complete(entry)


def _never_sent(entry: Entry, work: Work) -> bool:
    return entry["state"] == "pending" and "direct" not in work


def _due(entry: Entry, work: Work) -> str:
    """What it comes to, if it was settled."""
    return str(entry["quoted" if "direct" in work else "charged"])


def _inquire(shop: Shop, entry: Entry, work: Work) -> Flow[Entry]:
    released = {"state": "released", "charged": "0", "attention": None}
    expired = time.time() > work.get("expires", work["began"] + _ABANDONED_AFTER)
    if _never_sent(entry, work):
        return released | {"reason": "its worker stopped"} if expired else {}
    if entry["state"] == "unspent" and expired:
        return released
    yield from shop.facilitator.reach({(entry["scheme"], entry["network"])})
    quoted, charged = (
        str(to_units(Decimal(dollars), work["decimals"])) for dollars in (entry["quoted"], _due(entry, work))
    )
    terms = {key: entry[key] for key in ("scheme", "network", "asset", "pay_to")}
    requirements = PaymentRequirements(**terms, amount=quoted, max_timeout_seconds=work["timeout"], extra=work["extra"])
    payload = PaymentPayload(payload=work["signed"], accepted=requirements, extensions=work.get("extensions"))
    settled = {"state": "settled", "reason": None, "attention": None if work.get("delivered") else NOT_DELIVERED}

    if work.get("delivered") or entry.get("transaction"):
        result = yield from shop.facilitator.settle(payload, requirements.model_copy(update={"amount": charged}))
        if result.success:
            return settled | {"transaction": result.transaction[:200]}
        reason = reason_code(result.error_reason)
        if is_nonce_used(reason):
            return settled | {"reason": "its nonce is spent"}
        if is_uncertain(reason):
            return {"state": "unknown", "reason": reason}
    verdict = yield from shop.facilitator.verify(payload, requirements)
    reason = reason_code(verdict.invalid_reason)
    if verdict.is_valid:
        return {"state": "unknown" if work.get("delivered") else "unspent", "reason": "its nonce is unspent"}
    if is_nonce_used(reason):
        return settled | {"reason": "its nonce is spent"}
    if entry["state"] == "unspent":
        return {}
    return {"state": "unknown", "reason": reason, "attention": "the facilitator cannot tell; look on the chain"}


def _update(shop: Shop, entry: Entry, work: Work, changes: Entry) -> Entry:
    if changes.get("state") in ("settled", "unknown"):
        changes = changes | {"charged": _due(entry, work)}
    updated = {key: value for key, value in (entry | changes).items() if value is not None}

    def write(txn: Transaction) -> Entry:
        current: Entry = txn.load(ledger.PAYMENTS, entry["id"])
        if current != entry:  # its worker was alive after all
            return current
        ledger.record(txn, updated, work)
        return updated

    written = shop.store.transact(write)
    if written is updated and updated["state"] != entry["state"]:
        shop.stats.count_payment(entry["route"], updated["state"], Decimal(updated["charged"]))
    return written


def resolve(shop: Shop, payment_id: str, charged: bool | None, transaction: str | None) -> Entry:
    """Record what a person found out, or only that they have dealt with it. Raises `LookupError` or `ValueError`."""
    entry = ledger.load(shop.store, payment_id)
    work = shop.store.transact(lambda txn: txn.load(ledger.OPEN, payment_id), write=False)
    if work is None:
        raise LookupError("no payment with this id is waiting for a person; list them with: payments reconcile")
    changes: Entry = {"attention": None}
    if (entry["state"] in (*ledger.UNDER_WAY, "unspent")) != (charged is not None):
        fix = "add --charged or --not-charged" if charged is None else "leave out --charged and --not-charged"
        raise ValueError(f"this payment is {entry['state']}; {fix}")
    if charged and _never_sent(entry, work):
        raise ValueError("this payment was never sent to be settled; use --not-charged")
    if charged is not None:
        outcome = {"state": "settled"} if charged else {"state": "released", "charged": "0"}
        changes |= outcome | {"reason": "resolved by hand", "transaction": transaction or entry.get("transaction")}
    return ledger.complete(_update(shop, entry, work, changes))
