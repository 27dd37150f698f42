"""Claims: an authorization, and a quote, each buy once. These run inside a transaction."""

import time
from collections.abc import Mapping

from ..protocol.payments import Authorization
from ..store.base import Transaction
from .entries import UNDER_WAY
from .stored import load_state

_SLACK = 600  # seconds by which a claim outlives what it is on, for clocks that disagree


class AlreadyClaimed(Exception):
    """This authorization has been presented before."""

    def __init__(self, under_way: bool) -> None:
        self.under_way = under_way


def claims_for(
    authorization: Authorization, quote_id: str | None, quote_ttl: float
) -> dict[str, float]:
    """The keys that a payment claims, and when each expires."""
    claims = {authorization.claim: authorization.expires + _SLACK}
    if quote_id:
        claims[_quote_key(quote_id)] = time.time() + quote_ttl + _SLACK
    return claims


def check_unclaimed(txn: Transaction, authorization: Authorization) -> None:
    payment_id = txn.get(authorization.claim)
    if payment_id:
        raise AlreadyClaimed(load_state(txn, payment_id) in UNDER_WAY)


def is_quote_claimed(txn: Transaction, quote_id: str) -> bool:
    return bool(txn.get(_quote_key(quote_id)))


def take_claims(txn: Transaction, claims: Mapping[str, float], payment_id: str) -> None:
    for key, expires in claims.items():
        txn.set(key, payment_id, expires)


def free_claims(txn: Transaction, claims: Mapping[str, float], payment_id: str) -> None:
    for key in claims:
        if txn.get(key) == payment_id:
            txn.set(key, None)


def _quote_key(quote_id: str) -> str:
    return f"quote:{quote_id}"
