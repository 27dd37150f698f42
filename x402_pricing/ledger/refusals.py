"""A wallet whose settlements keep failing is held off, since each failure costs a handler's work."""

import time

from ..errors import RequestError
from ..store.base import Transaction

MAX_REFUSALS = 5
HOLD_OFF = 600  # seconds
_REFUSALS_LAST = 86_400


def check_refusals(txn: Transaction, wallet: str) -> int:
    """How many in a row there have been. Raises a 429 if that is too many."""
    refusals: int = txn.get(f"refusals:{wallet}") or 0
    if refusals >= MAX_REFUSALS:
        message = f"This wallet's last {MAX_REFUSALS} payments failed to settle; try again later."
        raise RequestError(429, "payer_held_off", message, HOLD_OFF)
    return refusals


def note_refusal(txn: Transaction, wallet: str) -> None:
    refusals = (txn.get(f"refusals:{wallet}") or 0) + 1
    kept_for = HOLD_OFF if refusals >= MAX_REFUSALS else _REFUSALS_LAST
    txn.set(f"refusals:{wallet}", refusals, time.time() + kept_for)


def clear_refusals(txn: Transaction, wallet: str) -> None:
    txn.set(f"refusals:{wallet}", None)
