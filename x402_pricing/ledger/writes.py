"""Putting an entry and its changes in the store, with all that the table says follows from them."""

from collections.abc import Sequence
from decimal import Decimal

from ..billing.accounts import Account
from ..billing.credit import close_hold, return_units, steps_as_captured
from ..billing.holds import Hold, HoldAction, without_units
from ..billing.passes import return_pass_units, update_purchase
from ..billing.quotas import give_back
from ..store.base import Transaction
from ..values.money import ZERO, exact
from .channels.turns import end_turn
from .claims import free_claims, free_lasting_claims, take_claims
from .entries import UNFINISHED, Concern, Entry, Facts, OpenPayment, State
from .flags import dealing_with, with_flag
from .states import TRANSITIONS, Change, Claims, Event, IllegalChange, Transition, advance
from .stored import (
    close_open,
    forget,
    load_entry,
    load_state,
    load_with_open,
    save_entry,
    save_open,
)
from .sums.marks import mark_if_late
from .tags import add_tags, outcome_tags, party_tags
from .wallets import Wallet

_RUNNING = ("pending", "settling")


class ChannelCannotPay(IllegalChange):
    def __str__(self) -> str:
        return "its channel was given to another request, or was emptied, while its handler ran"


def write_pending(txn: Transaction, entry: Entry, open_payment: OpenPayment) -> None:
    take_claims(txn, open_payment.claims, entry.id)
    save_entry(txn, entry)
    save_open(txn, entry, open_payment)
    if not open_payment.is_spare:
        add_tags(txn, entry.id, party_tags(entry))


def write_changes(txn: Transaction, changes: Sequence[Change]) -> Entry:
    """Write one payment's changes, in order, and return its entry.

    Each is checked against the state in the store, which may no longer be the one that it was made
    from. Those that do not apply there are passed over, and if none does that is an
    `IllegalChange`. So a change that is written twice moves no hold twice.
    """
    return write_over(txn, load_state(txn, changes[0].entry.id), changes)


def write_over(txn: Transaction, stored_state: State | None, changes: Sequence[Change]) -> Entry:
    """`write_changes`, for a caller that has read the entry's state in this transaction."""
    payment_id = changes[0].entry.id
    state = stored_state or changes[0].origin
    holds = _holds_in_force(txn, changes[0], stored_state)

    written = None
    for change in changes:
        transition = TRANSITIONS.get((state, change.event))
        if transition and transition.to == change.entry.state:
            written, state = _carry_out(txn, change, transition, holds), transition.to
            if transition.holds in (HoldAction.VOID, HoldAction.REVERSE):
                holds = without_units(holds)
    if written is None:
        raise IllegalChange(payment_id, state, changes[-1].event)

    open_payment = changes[-1].open_payment
    # Until then, nobody but its worker has learned anything of it.
    has_been_looked_into = stored_state not in (None, *_RUNNING)
    if has_been_looked_into and changes[-1].event.is_the_workers:
        written, open_payment = _with_what_others_found(txn, written, open_payment)
    if open_payment.holds:
        open_payment = open_payment._replace(holds=holds)
        written = with_flag(written, open_payment)  # a tab with tiers may have changed the charge
    is_for_nothing = not has_been_looked_into and _is_for_nothing(written, changes[-1])
    if open_payment.counted_since or is_for_nothing:
        wallet = Wallet(txn, written)  # at any rate, so that a remote store's first answer has it
        if stored_state in _RUNNING and state not in _RUNNING:
            wallet.note_end(written, open_payment, is_for_nothing)
        elif has_been_looked_into and state in _RUNNING:
            wallet.note_return(written, open_payment)
    is_kept = not (open_payment.is_spare and is_for_nothing)
    if not is_kept and state not in UNFINISHED:
        free_lasting_claims(txn, open_payment.claims, payment_id)
        forget(txn, payment_id)
        return written
    mark_if_late(txn, stored_state, written)
    save_entry(txn, written)
    # If the store has lost the entry, the payment still goes on record.
    lacks_tags = is_kept and (open_payment.is_spare or stored_state is None)
    add_tags(txn, payment_id, outcome_tags(written) + (party_tags(written) if lacks_tags else []))
    only_sent = stored_state == "pending" and state == "settling"
    if state not in UNFINISHED:
        close_open(txn, written, open_payment, was_kept=has_been_looked_into)
    elif not only_sent or open_payment.delivered or open_payment.facts.notes:
        save_open(txn, written, open_payment)
    return written


def write_dealt_with(
    txn: Transaction, entry: Entry, open_payment: OpenPayment, concerns: set[Concern]
) -> Entry:
    change = advance(entry, dealing_with(concerns, open_payment), Event.DEALT_WITH)
    return write_changes(txn, [change])


def _is_for_nothing(entry: Entry, change: Change) -> bool:
    """Whether a wallet's payment asks nothing of the facilitator, uses nothing up, and needs no person."""
    if entry.payer is None or entry.attention or entry.charged or entry.shortfall:
        return False
    is_metered_at_zero = entry.state in ("settling", "settled") and not change.open_payment.holds
    return change.event is Event.HANDLER_FAILED or is_metered_at_zero


def _holds_in_force(txn: Transaction, change: Change, stored_state: State | None) -> Sequence[Hold]:
    holds = change.open_payment.holds
    if not holds or stored_state is None:
        return ()
    if stored_state in ("unspent", "released"):  # they have been voided once
        return without_units(holds)
    if stored_state not in UNFINISHED:
        return holds  # they have been captured, and are only needed to reverse that
    stored = load_with_open(txn, change.entry.id)
    return stored[1].holds if stored else ()


def _with_what_others_found(
    txn: Transaction, entry: Entry, open_payment: OpenPayment
) -> tuple[Entry, OpenPayment]:
    """A worker's copy lacks what reconciling has noted meanwhile, and what an operator has dealt with."""
    stored = load_with_open(txn, entry.id)
    if stored is None:
        return entry, open_payment
    found, own = stored[1].facts, open_payment.facts
    facts = Facts(
        served=own.served,
        notes={**found.notes, **own.notes},
        dealt_with=found.dealt_with,
        pass_is_lost=found.pass_is_lost or own.pass_is_lost,
    )
    if Concern.OTHER_AMOUNT in found.notes:  # as the chain showed it
        entry = entry._replace(charged=stored[0].charged, transaction=stored[0].transaction)
    open_payment = open_payment._replace(facts=facts)
    return with_flag(entry, open_payment), open_payment


def _carry_out(
    txn: Transaction, change: Change, transition: Transition, holds: Sequence[Hold]
) -> Entry:
    entry, open_payment = change.entry, change.open_payment
    if transition.claims is Claims.FREE and not open_payment.delivered:
        free_claims(txn, open_payment.claims, entry.id)
    if entry.channel and transition.holds:
        is_charged = transition.holds is HoldAction.CAPTURE and bool(entry.charged)
        if not end_turn(txn, entry, is_charged):
            raise ChannelCannotPay(entry.id, change.origin, change.event)
    if transition.holds is HoldAction.REVERSE:
        captured = load_entry(txn, entry.id)
        _update_holds(
            txn, holds, transition.holds, entry.id, captured.charged if captured else ZERO
        )
    elif transition.holds and holds:
        charged = _update_holds(txn, holds, transition.holds, entry.id, entry.charged)
        if charged != entry.charged:
            return entry._replace(charged=charged, steps=steps_as_captured(txn, holds, entry.steps))
    return entry


@exact
def _update_holds(
    txn: Transaction, holds: Sequence[Hold], action: HoldAction, payment_id: str, charged: Decimal
) -> Decimal:
    """Returns the charge, which a tab with tiers works out afresh as it is captured."""
    for hold in holds:
        if hold["kind"] == "pass":
            update_purchase(txn, hold, action, payment_id)
        elif hold["kind"] == "tab":
            charged = close_hold(Account(txn, hold["buyer"]), hold, action, payment_id, charged)
        elif hold["kind"] == "bill":
            Account(txn, hold["buyer"]).update_payment(hold, action, payment_id, charged)
        elif action not in (HoldAction.VOID, HoldAction.REVERSE):
            continue  # units are taken as they are held, so only giving them back is left to do
        elif hold["kind"] == "pass_use":
            return_pass_units(txn, hold)
        elif hold["kind"] == "tier_units":
            return_units(Account(txn, hold["buyer"]), hold)
        else:
            give_back(txn, hold)
    return charged
