"""Claims: an authorization, a quote and a payer's identifier each buy once. These run inside a transaction."""

import time
from collections.abc import Mapping
from hashlib import blake2b

from ..errors import RequestError
from ..protocol.payments import Authorization
from ..store.base import Transaction
from .entries import UNDER_WAY
from .stored import load_state

_SLACK = 600  # seconds by which a claim outlives what it is on, for clocks that disagree
_BRIEF = 7200  # seconds
_IDENTIFIER_LASTS = 30 * 86_400


class AlreadyClaimed(Exception):
    """This authorization has been presented before."""

    def __init__(self, under_way: bool) -> None:
        self.under_way = under_way


def claim_on(authorization: Authorization) -> dict[str, float]:
    """Its key, and when it expires."""
    return {authorization.claim: authorization.expires + _SLACK}


def claims_for(quote_id: str | None, quote_ttl: float, identifier: str | None) -> dict[str, float]:
    """Those that a payment takes under any scheme. `identifier` is an `identifier_key`."""
    claims = {}
    if quote_id:
        claims[_quote_key(quote_id)] = time.time() + quote_ttl + _SLACK
    if identifier:
        claims[identifier] = time.time() + _IDENTIFIER_LASTS
    return claims


def identifier_key(payer: str, identifier: str) -> str:
    return "identifier:" + blake2b(f"{payer} {identifier}".encode(), digest_size=16).hexdigest()


def check_unclaimed(
    txn: Transaction, authorization: Authorization, identifier: str | None = None
) -> None:
    """With `identifier`, a copy of the payment that claimed it is answered as its repeats are."""
    payment_id = txn.get(authorization.claim)
    if not payment_id:
        return
    if identifier and txn.get(identifier) == payment_id:
        check_identifier(txn, identifier)
    raise AlreadyClaimed(load_state(txn, payment_id) in UNDER_WAY)


def check_identifier(txn: Transaction, identifier: str) -> None:
    """Raises a 409 that names the earlier payment, so the payer must have been proven."""
    payment_id = txn.get(identifier)
    state = (load_state(txn, payment_id) or "unknown") if payment_id else None
    if state and state not in ("released", "refused"):
        message = "A payment with this id has been made already; nothing was charged for this one."
        details = {"paymentId": payment_id, "state": state}
        raise RequestError(409, "payment_identifier_used", message, details=details)


def is_quote_claimed(txn: Transaction, quote_id: str) -> bool:
    return bool(txn.get(_quote_key(quote_id)))


def take_claims(txn: Transaction, claims: Mapping[str, float], payment_id: str) -> None:
    for key, expires in claims.items():
        txn.set(key, payment_id, expires)


def take_claims_again(txn: Transaction, claims: Mapping[str, float], payment_id: str) -> str | None:
    """Those that nobody has. Gives the id of another payment that has taken its authorization."""
    holders: dict[str, str | None] = {key: txn.get(key) for key in claims}
    take_claims(txn, {key: claims[key] for key in claims if holders[key] is None}, payment_id)
    holder = next((holders[key] for key in claims if key.startswith("claim:")), None)
    return None if holder == payment_id else holder


def free_claims(txn: Transaction, claims: Mapping[str, float], payment_id: str) -> None:
    for key in claims:
        if txn.get(key) == payment_id:
            txn.set(key, None)


def free_lasting_claims(txn: Transaction, claims: Mapping[str, float], payment_id: str) -> None:
    """For a try that leaves no entry. Its buyer chose when it expires, which may be in years."""
    soon = time.time() + _BRIEF
    free_claims(txn, {key: end for key, end in claims.items() if end > soon}, payment_id)


def _quote_key(quote_id: str) -> str:
    return f"quote:{quote_id}"
