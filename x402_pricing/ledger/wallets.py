"""What a wallet is trusted with. A signature costs nothing, so one that has not paid gets little.

- Each payment verifies against the whole balance, so only a few may be unsettled at once. Payments
  that settle earn room for more.
- A wallet whose settlements keep failing is held off, since each failure costs a handler's work.
- Of its tries that come to nothing, only the first few in a row stay in the ledger.

These run inside a transaction.
"""

import logging
import time
from decimal import Decimal
from typing import TypedDict

from ..billing.holds import Busy
from ..errors import RequestError, log_once_a_minute
from ..store.base import Transaction
from ..values.money import EXACT, exact, plain
from .entries import Entry, OpenPayment

MAX_REFUSALS = 5
HOLD_OFF = 600  # seconds
UNPAID_KEPT, REPEATS_KEPT = 25, 3  # of one wallet's tries, and of one authorization's
# A payment earns room for so many more like it, but for no more than a multiple of what it paid.
_GROWTH, _FOR_ITS_MONEY = 2, 50
# A worker is full before a wallet with this much room is, so its payments need not be counted.
AMPLE_ROOM = 4000
_DAY = 86_400
_CREDIT_LASTS = 30 * _DAY


class NoRoom(Busy):
    """The wallet has as much unsettled as it may."""

    def __init__(self, credit: str) -> None:
        super().__init__()
        self.progress = credit

    def refuse(self) -> RequestError:
        advice = "if your buyers send so many at once, raise per_payer"
        log_once_a_minute(
            logging.WARNING, f"a wallet has too much unsettled, and gets 429; {advice}"
        )
        message = (
            "This wallet has too many payments under way; nothing was charged for this one. "
            "Send it again when some of them have ended."
        )
        return RequestError(429, "too_many_unsettled", message, 5)


class _Stored(TypedDict):
    """Amounts are dollars, as text."""

    count: int  # of its unsettled payments
    amount: str  # and their sum
    since: int  # when the counting began, which each of them notes
    lapses: float  # when the last of them will have ended, even if its worker is dead
    credit: str  # what it may have unsettled, beyond what a new wallet may
    ceilings: str  # the sum of what was quoted for those that earned it
    paid_at: int
    unpaid: int  # tries that have come to nothing since then
    last: str  # the authorization of the latest
    repeats: int


class Wallet:
    """Its record on one network: test money earns no trust."""

    def __init__(self, txn: Transaction, entry: Entry) -> None:
        self._txn, self._key = txn, f"payer:{entry.network}:{entry.payer}"
        self._record: _Stored = txn.get(self._key) or _new_record()

    @property
    def tries_in_vain(self) -> bool:
        """Many of its tries in a row have come to nothing."""
        return self._record["unpaid"] >= UNPAID_KEPT

    def admit(
        self, entry: Entry, open_payment: OpenPayment, per_payer: int | None, lapses: float
    ) -> OpenPayment:
        """Count a payment as unsettled, or raise `NoRoom`."""
        record, now = self._record, time.time()
        is_a_repeat = record["repeats"] >= REPEATS_KEPT and record["last"] in open_payment.claims
        if is_a_repeat or self.tries_in_vain:
            open_payment = open_payment._replace(is_spare=True)
        has_ample_room = Decimal(record["credit"]) > EXACT.multiply(entry.quoted, AMPLE_ROOM)
        is_trusted = has_ample_room and now - record["paid_at"] < _DAY
        if (per_payer is None or is_trusted) and not record["unpaid"]:
            return open_payment
        if record["lapses"] < now:
            record |= {"count": 0, "amount": "0", "since": int(now)}
        if per_payer and record["count"] >= per_payer and not self._has_room(entry, per_payer):
            raise NoRoom(record["credit"])
        open_payment = open_payment._replace(counted_since=record["since"])
        record["lapses"] = max(record["lapses"], lapses)
        self._add(1, entry, open_payment)
        self._save()
        return open_payment

    @exact
    def _has_room(self, entry: Entry, per_payer: int) -> bool:
        """Beyond what a new wallet has."""
        record, start = self._record, entry.quoted * per_payer
        # A model's calls may cost a tiny part of their ceilings, and would earn next to nothing.
        head_start = min(Decimal(record["ceilings"]), start * _GROWTH)
        room = start + max(Decimal(record["credit"]), head_start)
        return Decimal(record["amount"]) + entry.quoted <= room

    def note_return(self, entry: Entry, open_payment: OpenPayment) -> None:
        """Of a payment that was given up on, whose worker was alive after all."""
        self._add(1, entry, open_payment)
        self._save()

    @exact
    def note_end(self, entry: Entry, open_payment: OpenPayment, came_to_nothing: bool) -> None:
        """When a payment is no longer being served or settled."""
        record = self._record
        self._add(-1, entry, open_payment)
        if came_to_nothing and not open_payment.is_spare:
            claim = next((key for key in open_payment.claims if key.startswith("claim:")), "")
            record["repeats"] = record["repeats"] + 1 if claim == record["last"] else 1
            record["unpaid"], record["last"] = record["unpaid"] + 1, claim
        elif entry.state == "settled" and entry.charged:
            earned = min(entry.quoted * _GROWTH, entry.charged * _FOR_ITS_MONEY)
            record["credit"] = plain(Decimal(record["credit"]) + earned)
            record["ceilings"] = plain(Decimal(record["ceilings"]) + entry.quoted)
            record |= {"paid_at": int(time.time()), "unpaid": 0, "last": "", "repeats": 0}
        self._save()

    def forfeit_credit(self) -> None:
        self._record |= {"credit": "0", "ceilings": "0"}
        self._save()

    def _add(self, sign: int, entry: Entry, open_payment: OpenPayment) -> None:
        record = self._record
        if open_payment.counted_since == record["since"]:
            record["count"] += sign
            record["amount"] = plain(EXACT.fma(sign, entry.quoted, Decimal(record["amount"])))

    def _save(self) -> None:
        lasts = _DAY if self._record["credit"] == "0" else _CREDIT_LASTS
        self._txn.set(self._key, self._record, time.time() + lasts)


def _new_record() -> _Stored:
    return _Stored(
        count=0,
        amount="0",
        since=0,
        lapses=0,
        credit="0",
        ceilings="0",
        paid_at=0,
        unpaid=0,
        last="",
        repeats=0,
    )


def check_refusals(txn: Transaction, wallet: str) -> int:
    """How many in a row there have been. Raises a 429 if that is too many."""
    refusals: int = txn.get(f"refusals:{wallet}") or 0
    if refusals >= MAX_REFUSALS:
        message = f"This wallet's last {MAX_REFUSALS} payments failed to settle; try again later."
        raise RequestError(429, "payer_held_off", message, HOLD_OFF)
    return refusals


def note_refusal(txn: Transaction, entry: Entry) -> None:
    refusals = (txn.get(f"refusals:{entry.payer}") or 0) + 1
    kept_for = HOLD_OFF if refusals >= MAX_REFUSALS else _DAY
    txn.set(f"refusals:{entry.payer}", refusals, time.time() + kept_for)
    Wallet(txn, entry).forfeit_credit()


def clear_refusals(txn: Transaction, wallet: str) -> None:
    txn.set(f"refusals:{wallet}", None)
