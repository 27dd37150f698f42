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

1. Nobody is charged twice. `settled` is final, unless it rests on an operator's word. Claims are
   freed only on the way to `released` or `refused`, where no money moved. While that is in doubt
   the entry stays `unknown`, and keeps them.
2. Nothing is given away. A claim is never freed once its goods are delivered, and if they then go
   unpaid the entry is flagged.
3. Every payment is on record. Only a spare try for which nothing was sent to be settled loses its
   entry (see `wallets.py`). Reconciling cannot tell a dead worker from a slow one, so a worker's
   events are also taken from the states in which it was given up on: it alone knows whether it
   sent the settlement.

`advance` works out the next entry and touches nothing. `flags.py` derives its flag, and
`writes.py` puts it in the store.
"""

from collections.abc import Mapping
from enum import Enum, IntEnum, auto

from ..billing.holds import HoldAction
from ..values.money import ZERO
from ..values.structs import Struct
from .entries import UNFINISHED, Answer, Concern, Entry, Facts, OpenPayment, State
from .flags import goes_unpaid, with_flag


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
    STILL_RUNNING = auto()  # it was settled at its deadline, and its handler has not responded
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
    UNDONE = auto()  # one of those two, to put another in its place
    DEALT_WITH = auto()

    @property
    def is_the_workers(self) -> bool:
        return self < Event.ABANDONED


class Claims(Enum):
    KEEP = auto()
    FREE = auto()  # unless the goods were delivered


class Transition(Struct):
    to: State
    claims: Claims
    holds: HoldAction | None
    fact: Answer | Concern | None  # whether the buyer was served, or something to note


_SERVED, _NOT_SERVED = Answer.YES, Answer.NO
_EXTEND, _FREEZE = HoldAction.EXTEND, HoldAction.FREEZE
_CAPTURE, _VOID, _REVERSE = HoldAction.CAPTURE, HoldAction.VOID, HoldAction.REVERSE
# Where reconciling or an operator may have put the entry of a worker that is still alive.
_GIVEN_UP: tuple[State, ...] = ("unknown", "unspent", "released")
_UNSENT: tuple[State, ...] = ("pending", *_GIVEN_UP)
# A `direct` payment is sent to be settled straight from "pending".
_SENT: tuple[State, ...] = ("pending", "settling", *_GIVEN_UP)

# fmt: off
_ROWS: list[tuple[tuple[State, ...], Event, State, Claims, HoldAction | None, Answer | Concern | None]] = [
    # from          event                        to          claims       holds     fact
    (_UNSENT,       Event.HANDLER_FAILED,        "released", Claims.FREE, _VOID,    None),
    (UNFINISHED,    Event.STORE_FAILED,          "released", Claims.FREE, _VOID,    _NOT_SERVED),
    (("tab",),      Event.STORE_FAILED,          "released", Claims.FREE, _REVERSE, _NOT_SERVED),
    (_UNSENT,       Event.COVERED,               "covered",  Claims.KEEP, _CAPTURE, _SERVED),
    (_UNSENT,       Event.PUT_ON_TAB,            "tab",      Claims.KEEP, _CAPTURE, _SERVED),
    (_UNSENT,       Event.SETTLEMENT_SENT,       "settling", Claims.KEEP, _EXTEND,  None),
    (_SENT,         Event.SETTLED,               "settled",  Claims.KEEP, _CAPTURE, _SERVED),
    (("settled",),  Event.SETTLED,               "settled",  Claims.KEEP, None,     _SERVED),
    (_SENT,         Event.SETTLEMENT_REFUSED,    "refused",  Claims.FREE, _VOID,    None),
    (_SENT,         Event.SETTLEMENT_NOT_MADE,   "released", Claims.FREE, _VOID,    None),
    (_SENT,         Event.NO_VERDICT,            "unknown",  Claims.KEEP, _FREEZE,  None),
    (("settled",),  Event.STILL_RUNNING,         "settled",  Claims.KEEP, None,     Answer.UNKNOWN),
    (("settled",),  Event.FAILED_AFTER_SETTLING, "settled",  Claims.KEEP, None,     _NOT_SERVED),
    (("settled",),  Event.FAILED_LATE,           "settled",  Claims.KEEP, None,     Concern.APP_FAILED),
    (("tab",),      Event.FAILED_LATE,           "tab",      Claims.KEEP, None,     Concern.APP_FAILED),

    (("pending",),  Event.ABANDONED,             "released", Claims.FREE, _VOID,    None),
    (("pending",),  Event.WORKER_GONE,           "released", Claims.KEEP, _VOID,    None),
    (UNFINISHED,    Event.FOUND_SPENT,           "settled",  Claims.KEEP, _CAPTURE, None),
    (("settled",),  Event.FOUND_SPENT,           "settled",  Claims.KEEP, None,     None),
    (UNFINISHED,    Event.FOUND_OTHER_AMOUNT,    "settled",  Claims.KEEP, _VOID,    Concern.OTHER_AMOUNT),
    (UNFINISHED,    Event.FOUND_UNSPENT,         "unspent",  Claims.KEEP, _VOID,    None),
    (UNFINISHED,    Event.FOUND_VOID,            "released", Claims.FREE, _VOID,    None),
    (UNFINISHED,    Event.STILL_UNKNOWN,         "unknown",  Claims.KEEP, _FREEZE,  None),
    (UNFINISHED,    Event.CANNOT_TELL,           "unknown",  Claims.KEEP, _FREEZE,  Concern.CANNOT_TELL),
    (("unspent",),  Event.EXPIRED_UNSPENT,       "released", Claims.FREE, None,     None),

    (UNFINISHED,    Event.MARKED_CHARGED,        "settled",  Claims.KEEP, _CAPTURE, None),
    (("settled",),  Event.MARKED_CHARGED,        "settled",  Claims.KEEP, None,     None),
    (UNFINISHED,    Event.MARKED_NOT_CHARGED,    "released", Claims.FREE, _VOID,    None),
    (("settled",),  Event.UNDONE,                "unknown",  Claims.KEEP, _REVERSE, None),
    (("released",), Event.UNDONE,                "unknown",  Claims.KEEP, None,     None),
    (("settled",),  Event.DEALT_WITH,            "settled",  Claims.KEEP, None,     None),
    (("refused",),  Event.DEALT_WITH,            "refused",  Claims.KEEP, None,     None),
    (("released",), Event.DEALT_WITH,            "released", Claims.KEEP, None,     None),
    (("covered",),  Event.DEALT_WITH,            "covered",  Claims.KEEP, None,     None),
    (("tab",),      Event.DEALT_WITH,            "tab",      Claims.KEEP, None,     None),
]
# fmt: on
TRANSITIONS: Mapping[tuple[State, Event], Transition] = {
    (origin, event): Transition(to, claims, holds, fact)
    for origins, event, to, claims, holds, fact in _ROWS
    for origin in origins
}


class IllegalChange(Exception):
    def __init__(self, payment_id: str, state: State, event: Event) -> None:
        super().__init__(f"payment {payment_id} is {state}, so it cannot take {event.name}")
        self.state = state


class Change(Struct):
    """An event, with the records as it leaves them."""

    origin: State
    event: Event
    entry: Entry
    open_payment: OpenPayment


def advance(entry: Entry, open_payment: OpenPayment, event: Event) -> Change:
    """`entry` already holds what was learned, such as the charge or the reason. Raises `IllegalChange`."""
    transition = TRANSITIONS.get((entry.state, event))
    undoes_a_certainty = event is Event.UNDONE and open_payment.before_resolving is None
    if transition is None or undoes_a_certainty:
        raise IllegalChange(entry.id, entry.state, event)
    after = entry._replace(state=transition.to)
    if goes_unpaid(after, open_payment) and after.charged:
        after = after._replace(shortfall=after.charged)
    if transition.to in ("released", "refused"):
        after = after._replace(charged=ZERO)
    if transition.fact:
        open_payment = open_payment._replace(facts=_learning(open_payment.facts, transition.fact))
    return Change(entry.state, event, with_flag(after, open_payment), open_payment)


def _learning(facts: Facts, fact: Answer | Concern) -> Facts:
    return facts.noting(fact) if isinstance(fact, Concern) else facts._replace(served=fact)
