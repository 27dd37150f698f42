"""The answer to a copy of a payment."""

from ..errors import RequestError
from ..ledger.claims import AlreadyClaimed, check_unclaimed, claims_for
from ..ledger.stored import load_entry
from ..protocol.payments import Authorization
from ..protocol.receipts import ALREADY_USED
from ..store.base import Transaction
from .outcomes import Declined


class AlreadyUsed(Declined):
    def __init__(self, named: str, payment_id: str | None = None) -> None:
        super().__init__(ALREADY_USED, f"This payment has already been spent{named}.")
        self.payment_id = payment_id

    def for_a_tab(self) -> RequestError:
        """There is nothing to challenge its buyer for, since the tab has room."""
        message = f"{self.message} To put a new request on your tab, send it with no payment."
        details = {"paymentId": self.payment_id} if self.payment_id else None
        return RequestError(409, ALREADY_USED, message, details=details)


def refuse_a_copy(
    txn: Transaction, authorization: Authorization, identifier: str | None, quote_id: str | None
) -> None:
    """Raises `AlreadyUsed`, or a 409 if the first may yet go through, or claimed `identifier`."""
    try:
        check_unclaimed(txn, authorization, identifier)
    except AlreadyClaimed as claimed:
        if claimed.under_way:
            raise still_under_way() from None
        raise _already_used(txn, authorization, quote_id) from None


def still_under_way() -> RequestError:
    message = "This payment is already under way; do not pay again."
    return RequestError(409, "payment_in_progress", message, 5)


def _already_used(txn: Transaction, authorization: Authorization, quote_id: str | None) -> Declined:
    """Anyone can copy a settled payment from the chain, and its id opens its receipt.

    So one whose receipt has a model's usage is named only to a copy with its quote, which no chain sees.
    """
    entry = load_entry(txn, txn.get(authorization.claim))
    if entry is None:
        return AlreadyUsed("")
    claims = claims_for(quote_id, 0, None)
    has_its_quote = quote_id and all(txn.get(key) == entry.id for key in claims)
    if has_its_quote or not entry.usage:
        return AlreadyUsed(f", as {entry.id}", entry.id)
    return AlreadyUsed(f", in the transaction {entry.transaction}" if entry.transaction else "")
