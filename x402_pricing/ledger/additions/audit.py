"""A payment's lines in the audit trail, each written in the transaction that changes the payment."""

from collections.abc import Callable
from typing import TypeAlias

from ...billing.records import add_to_audit
from ...store.base import Transaction
from ...values.durations import iso_time
from ..stored import PAYMENTS, Row, load_row

# Once a payment has been changed: its id, and its row as it was before.
Audit: TypeAlias = Callable[[Transaction, str, Row | None], None]


def auditing(action: str, actor: str, now: float) -> Audit:
    def audit(txn: Transaction, payment_id: str, before: Row | None) -> None:
        after = load_row(txn, payment_id)
        add_to_audit(txn, PAYMENTS, action, before, after, actor, iso_time(now))

    return audit
