"""Every way in which a payment's entry can change, as one table.

Theory of operation
-------------------

An entry is written as `pending` before the handler runs and before money moves. The same
transaction takes the payment's *claims*, which keep a copy of it from being served, and its
*holds* on a pass, an allowance or a tab. From then on it changes only by an event in the table
below, and the entry, its claims and its holds change together in one transaction.

Events come from three parties. The worker that serves the request reports what it saw.
Reconciling reports what the chain or the facilitator says later, about a payment whose end nobody
saw. An operator reports what they found.

The table keeps the three rules:

1. Nobody is charged twice. `settled` is final, and claims are freed only on the way to `released`
   or `refused`, where no money moved. While that is in doubt the entry stays `unknown`, and keeps
   them.
2. Nothing is given away. A claim is never freed once its goods are delivered, and if they then go
   unpaid the entry is flagged.
3. Every payment is on record. No event removes an entry. Reconciling cannot tell a dead worker
   from a slow one, so a worker's events are also taken from the states in which it was given up
   on: it alone knows whether it sent the settlement.

`advance` works out the next entry and touches nothing. `writes.py` puts it in the store.
"""

from collections.abc import Mapping
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from ..billing.holds import HoldAction
from ..values.money import ZERO
from .entries import UNFINISHED, Entry, OpenPayment, State

NOT_DELIVERED = "charged, but nothing was delivered; refund the payer"
APP_FAILED = "charged, and then the app failed; refund the buyer"
NOT_PAID = "delivered, but its settlement was refused"
CANNOT_TELL = "the facilitator cannot tell; look on the chain"
OTHER_AMOUNT = "another amount was transferred than was due; look on the chain"


class Event(IntEnum):
    # From the worker.
    HANDLER_FAILED = auto()
    STORE_FAILED = auto()  # the charge was not seen to be recorded, so the goods were withheld
    COVERED = auto()  # served on a pass or an allowance
    PUT_ON_TAB = auto()
    SETTLEMENT_SENT = auto()
    SETTLED = auto()
    SETTLEMENT_REFUSED = auto()
    SETTLEMENT_NOT_MADE = auto()  # through the fault of the facilitator or of the seller
    NO_VERDICT = auto()
    FAILED_AFTER_SETTLING = auto()  # and before it responded
    FAILED_LATE = auto()  # once its response had been charged for
    # From reconciling.
    ABANDONED = auto()  # it expired, and its worker never sent it to be settled
    WORKER_GONE = auto()  # before it charged anything, and others may be waiting for its holds
    FOUND_SPENT = auto()
    FOUND_OTHER_AMOUNT = auto()  # which buys nothing: a buyer can arrange it to be a single unit
    FOUND_UNSPENT = auto()
    FOUND_VOID = auto()  # cancelled, expired, or spent on another transfer
    STILL_UNKNOWN = auto()
    CANNOT_TELL = auto()
    EXPIRED_UNSPENT = auto()
    # From an operator.
    MARKED_CHARGED = auto()
    MARKED_NOT_CHARGED = auto()
    DEALT_WITH = auto()


class Claims(Enum):
    KEEP = auto()
    FREE = auto()  # unless the goods were delivered


class Flag(Enum):
    KEEP = auto()
    CLEAR = auto()
    REFUND = auto()  # set if nothing was delivered, and otherwise cleared
    UNPAID = auto()  # set if the goods were delivered, and otherwise cleared; a tab stays owed
    FAILED = auto()
    AMOUNT = auto()
    ASK = auto()  # set, for an operator to look on the chain


class Transition(NamedTuple):
    to: State
    claims: Claims
    holds: HoldAction | None
    flag: Flag


_EXTEND, _FREEZE = HoldAction.EXTEND, HoldAction.FREEZE
_CAPTURE, _VOID, _REVERSE = HoldAction.CAPTURE, HoldAction.VOID, HoldAction.REVERSE
# Where reconciling or an operator may have put the entry of a worker that is still alive.
_GIVEN_UP: tuple[State, ...] = ("unknown", "unspent", "released")
_UNSENT: tuple[State, ...] = ("pending", *_GIVEN_UP)
# A `direct` payment is sent to be settled straight from "pending".
_SENT: tuple[State, ...] = ("pending", "settling", *_GIVEN_UP)

# fmt: off
_ROWS: list[tuple[tuple[State, ...], Event, State, Claims, HoldAction | None, Flag]] = [
    # from          event                        to          claims       holds     flag
    (_UNSENT,       Event.HANDLER_FAILED,        "released", Claims.FREE, _VOID,    Flag.KEEP),
    (UNFINISHED,    Event.STORE_FAILED,          "released", Claims.FREE, _VOID,    Flag.KEEP),
    (("tab",),      Event.STORE_FAILED,          "released", Claims.FREE, _REVERSE, Flag.KEEP),
    (_UNSENT,       Event.COVERED,               "covered",  Claims.KEEP, _CAPTURE, Flag.KEEP),
    (_UNSENT,       Event.PUT_ON_TAB,            "tab",      Claims.KEEP, _CAPTURE, Flag.KEEP),
    (_UNSENT,       Event.SETTLEMENT_SENT,       "settling", Claims.KEEP, _EXTEND,  Flag.KEEP),
    (_SENT,         Event.SETTLED,               "settled",  Claims.KEEP, _CAPTURE, Flag.KEEP),
    (("settled",),  Event.SETTLED,               "settled",  Claims.KEEP, None,     Flag.KEEP),
    (_SENT,         Event.SETTLEMENT_REFUSED,    "refused",  Claims.FREE, _VOID,    Flag.UNPAID),
    (_SENT,         Event.SETTLEMENT_NOT_MADE,   "released", Claims.FREE, _VOID,    Flag.UNPAID),
    (_SENT,         Event.NO_VERDICT,            "unknown",  Claims.KEEP, _FREEZE,  Flag.KEEP),
    (("settled",),  Event.FAILED_AFTER_SETTLING, "settled",  Claims.KEEP, None,     Flag.REFUND),
    (("settled",),  Event.FAILED_LATE,           "settled",  Claims.KEEP, None,     Flag.FAILED),
    (("tab",),      Event.FAILED_LATE,           "tab",      Claims.KEEP, None,     Flag.FAILED),

    (("pending",),  Event.ABANDONED,             "released", Claims.FREE, _VOID,    Flag.CLEAR),
    (("pending",),  Event.WORKER_GONE,           "released", Claims.KEEP, _VOID,    Flag.CLEAR),
    (UNFINISHED,    Event.FOUND_SPENT,           "settled",  Claims.KEEP, _CAPTURE, Flag.REFUND),
    (UNFINISHED,    Event.FOUND_OTHER_AMOUNT,    "settled",  Claims.KEEP, _VOID,    Flag.AMOUNT),
    (UNFINISHED,    Event.FOUND_UNSPENT,         "unspent",  Claims.KEEP, _VOID,    Flag.CLEAR),
    (UNFINISHED,    Event.FOUND_VOID,            "released", Claims.FREE, _VOID,    Flag.UNPAID),
    (UNFINISHED,    Event.STILL_UNKNOWN,         "unknown",  Claims.KEEP, _FREEZE,  Flag.KEEP),
    (UNFINISHED,    Event.CANNOT_TELL,           "unknown",  Claims.KEEP, _FREEZE,  Flag.ASK),
    (("unspent",),  Event.EXPIRED_UNSPENT,       "released", Claims.FREE, None,     Flag.CLEAR),

    (UNFINISHED,    Event.MARKED_CHARGED,        "settled",  Claims.KEEP, _CAPTURE, Flag.CLEAR),
    (UNFINISHED,    Event.MARKED_NOT_CHARGED,    "released", Claims.FREE, _VOID,    Flag.CLEAR),
    (("settled",),  Event.DEALT_WITH,            "settled",  Claims.KEEP, None,     Flag.CLEAR),
    (("refused",),  Event.DEALT_WITH,            "refused",  Claims.KEEP, None,     Flag.CLEAR),
    (("released",), Event.DEALT_WITH,            "released", Claims.KEEP, None,     Flag.CLEAR),
    (("covered",),  Event.DEALT_WITH,            "covered",  Claims.KEEP, None,     Flag.CLEAR),
    (("tab",),      Event.DEALT_WITH,            "tab",      Claims.KEEP, None,     Flag.CLEAR),
]
# fmt: on
TRANSITIONS: Mapping[tuple[State, Event], Transition] = {
    (origin, event): Transition(to, claims, holds, flag)
    for origins, event, to, claims, holds, flag in _ROWS
    for origin in origins
}


class IllegalChange(Exception):
    def __init__(self, payment_id: str, state: State, event: Event) -> None:
        super().__init__(f"payment {payment_id} is {state}, so it cannot take {event.name}")
        self.state = state


class Change(NamedTuple):
    """An event, with the records as it leaves them."""

    origin: State
    event: Event
    entry: Entry
    open_payment: OpenPayment


def advance(entry: Entry, open_payment: OpenPayment, event: Event) -> Change:
    """`entry` already holds what was learned, such as the charge or the reason. Raises `IllegalChange`."""
    transition = TRANSITIONS.get((entry.state, event))
    if transition is None:
        raise IllegalChange(entry.id, entry.state, event)
    after = entry._replace(state=transition.to)
    if transition.flag is not Flag.KEEP:
        after = _flagged(after, open_payment, transition.flag)
    if transition.to in ("released", "refused"):
        after = after._replace(charged=ZERO)
    return Change(entry.state, event, after, open_payment)


def _flagged(entry: Entry, open_payment: OpenPayment, flag: Flag) -> Entry:
    if flag is Flag.REFUND:
        return entry._replace(attention=None if open_payment.delivered else NOT_DELIVERED)
    if flag is Flag.UNPAID and open_payment.delivered and not open_payment.pays_a_tab:
        return entry._replace(attention=NOT_PAID, shortfall=entry.charged)
    if flag is Flag.FAILED:
        return entry._replace(attention=APP_FAILED)
    if flag is Flag.ASK:
        return entry._replace(attention=CANNOT_TELL)
    if flag is Flag.AMOUNT:
        return entry._replace(attention=OTHER_AMOUNT)
    return entry._replace(attention=None)
