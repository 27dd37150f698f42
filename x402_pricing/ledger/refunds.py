"""The record of refunds. A payment's are kept beside its entry, as a list, and only the last can be unfinished.

The functions that take a transaction run inside one. `refunding.py` sends the money.
"""

import time
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..errors import ConfigError
from ..store.base import Store, Transaction
from ..values.money import ZERO, exact, format_money, plain
from .tags import add_tags, transaction_tags

REFUNDS = "refunds"


class Refund(NamedTuple):
    amount: Decimal
    wallet: str  # that it is paid from
    began: int
    expires: int  # the last of its signatures
    attempts: int = 1
    sent: bool = False  # the money has arrived; until then, it may have
    transaction: str | None = None


def load_refunds(txn: Transaction, payment_id: str) -> list[Refund]:
    return _from_json(txn.load(REFUNDS, payment_id) or [])


def save_refunds(txn: Transaction, payment_id: str, refunds: Sequence[Refund]) -> None:
    stored = [refund._asdict() | {"amount": plain(refund.amount)} for refund in refunds]
    txn.save(REFUNDS, payment_id, stored or None)
    add_tags(txn, payment_id, transaction_tags(refund.transaction for refund in refunds))


def unfinished_refunds(store: Store) -> list[str]:
    """The ids of their payments, oldest first."""
    return [payment_id for payment_id, stored in store.items(REFUNDS) if not stored[-1]["sent"]]


@exact
def total_sent(refunds: Sequence[Refund]) -> Decimal:
    return sum((refund.amount for refund in refunds if refund.sent), ZERO)


@exact
def with_attempt(
    refunds: Sequence[Refund], charged: Decimal, amount: Decimal | None, wallet: str, expires: int
) -> list[Refund]:
    """The list with a new refund, or with one more attempt at the unfinished one. Raises `ConfigError`."""
    if refunds and not refunds[-1].sent:
        *finished, last = refunds
        if amount not in (None, last.amount) or wallet != last.wallet:
            raise ConfigError(
                f"a refund of {format_money(last.amount)} from {last.wallet} is unfinished, and may "
                "have been paid; to finish it, run this with that wallet's key and no --amount"
            )
        again = last._replace(attempts=last.attempts + 1, expires=max(expires, last.expires))
        return [*finished, again]
    left = charged - total_sent(refunds)
    if not left:
        raise ConfigError("this payment has been refunded in full; nothing was sent")
    if any(refund.amount == amount for refund in refunds):
        raise ConfigError(
            "this amount has been refunded already, so nothing was sent; to refund more, give "
            f"another amount, or none for the {format_money(left)} that is left"
        )
    if amount is not None and amount > left:
        raise ConfigError(
            f"only {format_money(left)} of this payment is left to refund; give at most that"
        )
    return [*refunds, Refund(amount or left, wallet, int(time.time()), expires)]


def _from_json(stored: Sequence[dict[str, Any]]) -> list[Refund]:
    return [Refund(**fields)._replace(amount=Decimal(fields["amount"])) for fields in stored]
