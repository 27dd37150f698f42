"""Putting on record what an operator says of a payment, once it has been checked."""

import re
import time
from functools import partial
from typing import NamedTuple

from ..errors import log
from ..flow import drive
from ..protocol.chain.rpc import ChainError
from ..protocol.chain.transfers import Chains, Fate, Seen
from ..protocol.networks import is_evm
from ..store.base import Store, Transaction
from .additions.audit import Audit
from .additions.flagging import Written, clear_sellers_flag, watching_flag
from .claims import take_claims_again
from .entries import UNFINISHED, Concern, Entry, Facts, OpenPayment
from .flags import concerns_of
from .reconcile import record_finding
from .refunds import load_refunds
from .states import Event, advance
from .stored import PAYMENTS, load_row, load_with_open
from .tags import tag_for
from .unknown_outcomes import Finding, amount_due, final_finding, transfer_of, was_never_sent
from .writes import write_changes, write_dealt_with

_BY_HAND = "resolved by hand"
_EVM_HASH = re.compile(r"0x[0-9a-fA-F]{64}")
_SOLANA_SIGNATURE = re.compile(r"[1-9A-HJ-NP-Za-km-z]{64,88}")


class Word(NamedTuple):
    """What an operator says. With neither, it is that the flag has been dealt with."""

    charged: bool | None
    transaction: str | None


class NotWaiting(LookupError):
    def __init__(self) -> None:
        super().__init__("no payment with this id is waiting for a person")


class WrongWord(ValueError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def resolve(
    store: Store, chains: Chains, payment_id: str, word: Word, now: float, audit: Audit
) -> tuple[Entry, Written]:
    """Gives the entry before and after. Raises `NotWaiting` or `WrongWord`."""
    found = store.transact(lambda txn: load_with_open(txn, payment_id), write=False)
    if found is None:
        raise NotWaiting
    entry, open_payment = found
    finding = _checked(word, entry, open_payment, chains)
    if finding.event is Event.MARKED_CHARGED and word.transaction:
        _check_it_is_no_others(store, word.transaction, payment_id)

    def write(txn: Transaction) -> Written:
        if load_with_open(txn, payment_id) != found:
            raise WrongWord("id", "this payment has just changed; look at it again")
        before = load_row(txn, payment_id)
        after = watching_flag(txn, entry, partial(_record, txn, entry, open_payment, finding, now))
        audit(txn, payment_id, before)
        return after

    after = store.transact(write)
    if finding.event is Event.MARKED_NOT_CHARGED and not was_never_sent(entry, open_payment):
        _warn_if_it_can_land(payment_id, open_payment)
    return entry, after


def _warn_if_it_can_land(payment_id: str, open_payment: OpenPayment) -> None:
    seconds = open_payment.signed.expires - time.time() if open_payment.signed else 0
    if seconds > 0:
        message = (
            "payment %s can still land for %d s, and is no longer watched; look again after that"
        )
        log.warning(message, payment_id, seconds)


def can_be_corrected(store: Store, payment_id: str) -> bool:
    found = store.transact(lambda txn: load_with_open(txn, payment_id), write=False)
    return bool(found and found[1].before_resolving)


def _checked(word: Word, entry: Entry, open_payment: OpenPayment, chains: Chains) -> Finding:
    if entry.state in UNFINISHED:
        if word == Word(None, None) and Concern.FLAGGED in open_payment.facts.notes:
            return Finding(Event.DEALT_WITH, entry.reason)
        if word.charged is None:
            raise WrongWord("charged", f"this payment is {entry.state}; say whether it was charged")
        return _finding_for(word, entry, open_payment, chains)
    if word == Word(None, None) and entry.attention:
        return Finding(Event.DEALT_WITH, entry.reason)
    unresolved, was_charged = open_payment.before_resolving, entry.state == "settled"
    if unresolved is None and entry.attention:
        message = f"this payment is {entry.state} for certain; to clear its flag, give only its id"
        raise WrongWord("transaction" if word.charged is None else "charged", message)
    is_the_same_transaction = word.transaction in (None, entry.transaction)
    says_nothing_new = word.charged in (None, was_charged) and is_the_same_transaction
    if says_nothing_new and entry.attention:
        raise WrongWord("charged", "that is on record already; to clear its flag, give only its id")
    if unresolved is None or says_nothing_new:
        raise NotWaiting
    charged = was_charged if word.charged is None else word.charged
    return _finding_for(word._replace(charged=charged), unresolved, open_payment, chains)


def _finding_for(word: Word, entry: Entry, open_payment: OpenPayment, chains: Chains) -> Finding:
    """Where the chain can tell, it is the chain's finding, and the operator's word must agree with it."""
    _check_transaction(word, entry)
    event = Event.MARKED_CHARGED if word.charged else Event.MARKED_NOT_CHARGED
    by_hand = Finding(event, _BY_HAND, word.transaction)
    if was_never_sent(entry, open_payment):
        if word.charged:
            message = "this payment was never sent to be settled; say that it was not charged"
            raise WrongWord("charged", message)
        return by_hand
    if not (open_payment.signed and amount_due(entry, open_payment)):
        return by_hand
    transfer = transfer_of(entry, open_payment, chains)
    try:
        seen = drive(transfer.look_up())
    except ChainError as error:
        log.warning("the rpc node is failing, so this is recorded unchecked: %s", error)
        return by_hand
    if seen is None or seen.fate is Fate.UNCLEAR:
        return by_hand
    _check_against(seen, word)
    if final := final_finding(seen, transfer, open_payment.signed):
        return final
    # It can still be spent, so reconciling goes on watching it.
    is_watched = not (open_payment.delivered or open_payment.before_resolving)
    return Finding(Event.FOUND_UNSPENT, seen.reason) if is_watched else by_hand


def _check_transaction(word: Word, entry: Entry) -> None:
    if word.transaction is None:
        return
    if not word.charged:
        raise WrongWord("transaction", "a payment that was not charged has no transaction")
    if is_evm(entry.network or ""):
        pattern, form = _EVM_HASH, "0x and 64 hexadecimal digits"
    else:
        pattern, form = _SOLANA_SIGNATURE, "its signature, in base 58"
    if entry.network and not pattern.fullmatch(word.transaction):
        raise WrongWord("transaction", f"this is no transaction of {entry.network}; write {form}")


def _check_it_is_no_others(store: Store, transaction: str, payment_id: str) -> None:
    for other, row in store.items(PAYMENTS, tag=tag_for("transaction", transaction)):
        has_it = (
            row["state"] == "settled" and row.get("transaction", "").lower() == transaction.lower()
        )
        if has_it and other != payment_id and not can_be_corrected(store, other):
            message = f"this is the transaction of {other}; give this payment's own, or none"
            raise WrongWord("transaction", message)


def _check_against(seen: Seen, word: Word) -> None:
    if seen.fate is Fate.PAID and not word.charged:
        raise WrongWord("charged", f"the chain shows that it was charged, in {seen.transaction}")
    if seen.fate is not Fate.PAID and word.charged:
        raise WrongWord("charged", f"the chain shows that it was not charged: {seen.reason}")
    if word.transaction and word.transaction.lower() != seen.transaction:
        message = f"the chain shows its transfer in {seen.transaction}; give that, or none"
        raise WrongWord("transaction", message)


def _record(
    txn: Transaction, entry: Entry, open_payment: OpenPayment, finding: Finding, now: float
) -> Entry:
    if finding.event is Event.DEALT_WITH:
        if entry.state in UNFINISHED:  # its other concerns wait for its end
            return clear_sellers_flag(txn, entry, open_payment)
        return write_dealt_with(txn, entry, open_payment, concerns_of(entry, open_payment))
    unresolved = open_payment.before_resolving or entry
    is_by_hand = finding.event in (Event.MARKED_CHARGED, Event.MARKED_NOT_CHARGED)
    stays_charged = finding.event in (Event.MARKED_CHARGED, Event.FOUND_SPENT)
    if entry.state not in UNFINISHED and not (entry.state == "settled" and stays_charged):
        entry, open_payment = _undo(txn, entry, open_payment, unresolved)
    open_payment = open_payment._replace(before_resolving=unresolved if is_by_hand else None)
    return record_finding(txn, entry, open_payment, finding, now)


def _undo(
    txn: Transaction, entry: Entry, open_payment: OpenPayment, unresolved: Entry
) -> tuple[Entry, OpenPayment]:
    """Take back what an operator said before, and all that followed from it."""
    if load_refunds(txn, entry.id):
        raise WrongWord("charged", "this payment has a refund, so it stays charged")
    if other := take_claims_again(txn, open_payment.claims, entry.id):
        raise WrongWord("charged", f"its buyer sent it again, as {other}; look at that one")
    facts = Facts(open_payment.facts.served, open_payment.facts.notes)
    as_it_was = unresolved._replace(state=entry.state, details=entry.details)
    write_changes(txn, [advance(as_it_was, open_payment._replace(facts=facts), Event.UNDONE)])
    undone = load_with_open(txn, entry.id)
    assert undone
    return undone
