"""Putting an entry and its changes in the store, with all that the table says follows from them."""

from collections.abc import Sequence

from ..billing.accounts import update_holds
from ..billing.holds import Hold, HoldAction, without_units
from ..store.base import Transaction
from ..values.money import ZERO
from .claims import free_claims, take_claims
from .entries import UNFINISHED, Entry, OpenPayment, State
from .states import TRANSITIONS, Change, Claims, IllegalChange, Transition
from .stored import load_entry, load_open, load_state, save_entry, save_open
from .tags import add_tags, outcome_tags, party_tags


def write_pending(txn: Transaction, entry: Entry, open_payment: OpenPayment) -> None:
    take_claims(txn, open_payment.claims, entry.id)
    save_entry(txn, entry)
    save_open(txn, entry, open_payment)
    add_tags(txn, entry.id, party_tags(entry))


def write_changes(txn: Transaction, changes: Sequence[Change]) -> Entry:
    """Write one payment's changes, in order, and return its entry.

    Each is checked against the state in the store, which may no longer be the one that it was made
    from. Those that do not apply there are passed over, and if none does that is an
    `IllegalChange`. So a change that is written twice moves no hold twice.
    """
    payment_id = changes[0].entry.id
    stored_state = load_state(txn, payment_id)
    if stored_state is None:
        # The store has lost the entry, and its holds with it. The payment still goes on record.
        state, holds = changes[0].origin, tuple[Hold, ...]()
        add_tags(txn, payment_id, party_tags(changes[0].entry))
    else:
        state, holds = stored_state, _holds_in_force(txn, changes[0], stored_state)

    written = None
    for change in changes:
        transition = TRANSITIONS.get((state, change.event))
        if transition and transition.to == change.entry.state:
            written, state = _carry_out(txn, change, transition, holds), transition.to
    if written is None:
        raise IllegalChange(payment_id, state, changes[-1].event)

    save_entry(txn, written)
    add_tags(txn, payment_id, outcome_tags(written))
    open_payment = changes[-1].open_payment
    only_sent = stored_state == "pending" and state == "settling" and not open_payment.delivered
    if state not in UNFINISHED:
        save_open(txn, written, OpenPayment() if written.attention else None)
    elif not only_sent:  # which leaves the open payment as it is
        save_open(txn, written, open_payment._replace(holds=holds))
    return written


def _holds_in_force(txn: Transaction, change: Change, stored_state: State) -> tuple[Hold, ...]:
    holds = change.open_payment.holds
    if not holds:
        return ()
    if stored_state in ("unspent", "released"):  # they have been voided once
        return without_units(holds)
    if stored_state == "tab":  # they have been captured, and are only needed to reverse that
        return tuple(holds)
    stored = load_open(txn, change.entry.id)
    return tuple(stored.holds) if stored else ()


def _carry_out(
    txn: Transaction, change: Change, transition: Transition, holds: Sequence[Hold]
) -> Entry:
    entry, open_payment = change.entry, change.open_payment
    if transition.claims is Claims.FREE and not open_payment.delivered:
        free_claims(txn, open_payment.claims, entry.id)
    if transition.holds is HoldAction.REVERSE:
        on_tab = load_entry(txn, entry.id)
        update_holds(txn, holds, transition.holds, entry.id, on_tab.charged if on_tab else ZERO)
    elif transition.holds and holds:
        return entry._replace(
            charged=update_holds(txn, holds, transition.holds, entry.id, entry.charged)
        )
    return entry
