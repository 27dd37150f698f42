"""Every way in which a response can go, and what each does to its sale, as one table.

Theory of operation
-------------------

A response's life begins when its sale is made. ASGI, WSGI and MCP each tell of it in their own way,
and their edges translate that into the events below. An event that has no row for the present state
changes nothing. `delivery.py` performs the actions, one at a time.

The table keeps the three rules:

1. Nobody is charged twice. A response passes at most one row that charges, and if it fails
   afterwards, it is flagged.
2. Nothing is given away. Goods may leave only in `GOODS_MAY_LEAVE`, which is reached only by
   charging, or by opening a stream that is charged for however it ends. Hanging up frees nobody from
   paying for work that has begun. Only the seller does, by a waiver, which turns a charge into a release.
3. Every payment is on record. Each ending leads out of every state in which the sale is open, and
   charges or releases it.
"""

from collections.abc import Mapping
from enum import IntEnum, auto

from ...values.structs import Struct


class State(IntEnum):
    FREE = auto()  # or sold by an outer integration: the response is not ours to watch
    ADMITTED = auto()  # the request may go to its handler
    WORKING = auto()  # and its framework has said that the handler runs
    PREPAID = auto()
    OWED = auto()  # prepaid, flagged since its handler failed, and now called again
    STARTED = auto()  # what the handler has given is held back
    OPENED = auto()  # a metered stream, none of whose goods have left
    STREAMING = auto()
    SENDING = auto()  # it has been charged for
    SENT = auto()
    DECLINED = auto()  # the app's answer is no goods, and passes free
    REFUSED = auto()  # the charge failed, and an error goes out in the response's place
    OVER = auto()  # nothing more may leave


class Event(IntEnum):
    # Before the response.
    HANDLER_BEGAN = auto()
    DUE_UP_FRONT = auto()  # the handler is next, and must be paid for first
    # From the response.
    DECLINED = auto()  # an error, or a redirect to the same resource
    STARTED = auto()  # any other status
    READY = auto()  # there are goods to send, and their charge is known
    STREAM_READY = auto()  # their charge will be known only at their end
    PART_SENT = auto()
    FINISHED = auto()
    # From the sale.
    CHARGE_FAILED = auto()
    EXPIRED = auto()  # a stream outlasted its authorization, and has been charged for
    # Endings.
    RAISED = auto()  # the app did, or the server would not take its response, or is stopping
    RETURNED = auto()
    CANCELLED = auto()  # by a timeout, for instance, and not by a buyer who is known to have gone
    HUNG_UP = auto()  # the buyer did, and the app stopped
    RAISED_AFTER_HANG_UP = auto()  # which may be why it raised


class Action(IntEnum):
    CHARGE = auto()
    CHARGE_FOR_PART = auto()  # a metered price for what has been reported, and never by default
    OPEN_STREAM = auto()
    RELEASE = auto()  # or flag it, if it has been paid for already
    FLAG = auto()
    UNFLAG = auto()


class Transition(Struct):
    to: State
    action: Action | None


_UNCHARGED = (State.ADMITTED, State.WORKING, State.STARTED)
PAID_UP = (State.PREPAID, State.OWED)
# The handler may still be at work, and nothing of its response has left.
AWAITED = (*_UNCHARGED, *PAID_UP)
STREAMS = (State.OPENED, State.STREAMING)
GOODS_MAY_LEAVE = (*STREAMS, State.SENDING, State.SENT)
_NOTHING_LEFT = (*AWAITED, State.OPENED)
_JUST_CHARGED = (State.PREPAID, State.OPENED, State.SENDING)

_GOODS = (Event.STARTED, Event.STREAM_READY)
FAILURES = (Event.RAISED, Event.RETURNED)  # returning is one, while the response is unfinished
HANG_UPS = (Event.HUNG_UP, Event.RAISED_AFTER_HANG_UP)
_INTERRUPTIONS = (Event.CANCELLED, *HANG_UPS)
ENDINGS = (*FAILURES, *_INTERRUPTIONS)

# fmt: off
_ROWS: list[tuple[tuple[State, ...], tuple[Event, ...], State, Action | None]] = [
    # from                     events                          to               action
    ((State.ADMITTED,),        (Event.HANDLER_BEGAN,),         State.WORKING,   None),
    ((State.ADMITTED,),        (Event.DUE_UP_FRONT,),          State.PREPAID,   Action.CHARGE),

    (_UNCHARGED,               (Event.STARTED,),               State.STARTED,   None),
    (_UNCHARGED,               (Event.READY,),                 State.SENDING,   Action.CHARGE),
    ((State.PREPAID,),         (Event.STARTED, Event.READY),   State.SENDING,   None),
    ((State.OWED,),            (Event.STARTED, Event.READY),   State.SENDING,   Action.UNFLAG),
    ((State.SENDING,),         (Event.FINISHED,),              State.SENT,      None),
    (_JUST_CHARGED,            (Event.CHARGE_FAILED,),         State.REFUSED,   None),

    (_UNCHARGED,               (Event.STREAM_READY,),          State.OPENED,    Action.OPEN_STREAM),
    ((State.OPENED,),          (Event.PART_SENT,),             State.STREAMING, None),
    (STREAMS,                  (Event.FINISHED,),              State.SENT,      Action.CHARGE),
    (STREAMS,                  (Event.EXPIRED,),               State.OVER,      None),

    (_NOTHING_LEFT,            (Event.DECLINED,),              State.DECLINED,  Action.RELEASE),
    ((State.STREAMING,),       (Event.DECLINED,),              State.DECLINED,  Action.CHARGE_FOR_PART),
    ((State.SENDING,),         (Event.DECLINED,),              State.DECLINED,  Action.FLAG),
    ((State.DECLINED,),        _GOODS,                         State.OVER,      None),

    (_NOTHING_LEFT,            FAILURES,                       State.OVER,      Action.RELEASE),
    ((State.STREAMING,),       FAILURES,                       State.OVER,      Action.CHARGE_FOR_PART),
    ((State.SENDING,),         (*FAILURES, Event.CANCELLED),   State.OVER,      Action.FLAG),
    ((State.SENT,),            (Event.RAISED,),                State.SENT,      Action.FLAG),

    (_NOTHING_LEFT,            (Event.CANCELLED,),             State.OVER,      Action.RELEASE),
    (AWAITED,                  (Event.RAISED_AFTER_HANG_UP,),  State.OVER,      Action.RELEASE),
    ((State.ADMITTED,),        (Event.HUNG_UP,),               State.OVER,      Action.RELEASE),
    (PAID_UP,                  (Event.HUNG_UP,),               State.OVER,      Action.RELEASE),
    ((State.WORKING,),         (Event.HUNG_UP,),               State.OVER,      Action.CHARGE_FOR_PART),
    ((State.STARTED,),         (Event.HUNG_UP,),               State.OVER,      Action.CHARGE),
    ((State.OPENED,),          HANG_UPS,                       State.OVER,      Action.CHARGE),
    ((State.STREAMING,),       _INTERRUPTIONS,                 State.OVER,      Action.CHARGE),
    ((State.SENDING,),         HANG_UPS,                       State.OVER,      None),
    ((State.REFUSED,),         ENDINGS,                        State.OVER,      None),
]
# fmt: on
TRANSITIONS: Mapping[tuple[State, Event], Transition] = {
    (origin, event): Transition(to, action)
    for origins, events, to, action in _ROWS
    for origin in origins
    for event in events
}


def ending_of(error: BaseException | None, has_hung_up: bool = False) -> Event:
    """For an app that has come to its end, with that error or with none."""
    if isinstance(error, Exception):
        return Event.RAISED_AFTER_HANG_UP if has_hung_up else Event.RAISED
    if has_hung_up:
        return Event.HUNG_UP
    return Event.CANCELLED if error else Event.RETURNED
