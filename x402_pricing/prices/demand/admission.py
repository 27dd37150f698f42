"""Admitting a request to the capacities behind its price, in the transaction that opens its sale.

So all workers draw on one bucket, and a sale that does not open has taken nothing from it.
"""

import math
import time
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ...errors import RequestError
from ...store.drafts import Values
from ..offer import Room
from .capacity import Capacity
from .load import Load
from .registry import Engines

# Seconds, in which the smallest capacity's price falls back from the highest.
_KEPT_FOR = 30 * 86_400
_TRIES = 3  # of one payment whose handler keeps failing, before it gets only spare room


class Standing(Enum):
    """What a request brings, which decides its share of the room and whether it moves the price."""

    PAYING = "paying"  # it counts even if it is turned away
    # By a pass, an allowance or a tab. Trying is free, and its buyer sees no price. So it counts
    # only if it is served.
    COVERED = "covered"
    FREE = "free"  # it leaves half of the bucket to payments, and does not count
    SPARE = "spare"  # it gets only what would go to waste, and does not count


# The share of the bucket that a request leaves to others, by whether payments come first.
_PAYMENTS_FIRST = {
    Standing.PAYING: 0,
    Standing.COVERED: 0.25,
    Standing.FREE: 0.5,
    Standing.SPARE: 1,
}
_COVERED_FIRST = {
    Standing.COVERED: 0,
    Standing.PAYING: 0.25,
    Standing.FREE: 0.75,
    Standing.SPARE: 1,
}


class Ticket(NamedTuple):
    """Tells a payment from its copies, so that it counts once."""

    mark: str
    expires: float


class Full(NamedTuple):
    """No exception, since that would undo the count."""

    wait: float  # seconds

    def error(self) -> RequestError:
        seconds = max(1, math.ceil(self.wait - 1e-4))
        message = (
            "The service is at its capacity, so this request was not served or charged for. "
            f"Send it again in {seconds} s."
        )
        return RequestError(503, "over_capacity", message, seconds)


def admit(
    txn: Values,
    engines: Engines,
    rooms: Sequence[Room],
    standing: Standing,
    ticket: Ticket | None = None,
) -> Full | None:
    """It takes room in all of them, or in none."""
    tries: int | None = txn.get(f"counted:{ticket.mark}") if ticket else None
    if tries and tries >= _TRIES:
        standing = Standing.SPARE
    places = [_place_in(txn, engines, room, standing) for room in rooms]
    wait = max(each.wait for each in places)
    if wait and standing is Standing.FREE:  # uncounted, since it is usually asked to pay instead
        return Full(wait)
    for room, rate, load, its_standing, its_wait in places:
        if tries is None and its_standing is Standing.PAYING:
            load = load.counting(rate, room.ceiling)
        elif tries is None and its_standing is Standing.COVERED and not wait:
            load = load.counting_covered(rate, room.ceiling)
        if not wait:
            load = load.serving()
        elif its_wait:
            load = load.turning_away()
        engines.loads.write(txn, room.engine, load, time.time() + _KEPT_FOR)
    if ticket and (tries is None or not wait):
        txn.set(f"counted:{ticket.mark}", (tries or 0) + (not wait), ticket.expires)
    return Full(wait) if wait else None


class _Place(NamedTuple):
    room: Room
    rate: float
    load: Load
    standing: Standing
    wait: float  # seconds, until the request fits


def _place_in(txn: Values, engines: Engines, room: Room, standing: Standing) -> _Place:
    # A capacity may have changed since the quote, or be a function's that this worker has not met.
    engine = engines.by_name.get(room.engine)
    rate = room.rate
    if engine and isinstance(tuning := engine.tuning, Capacity):
        rate = tuning.rate
        engines.drawn_on.add(engine)
    load = engines.loads.up_to_date(engines.loads.read(txn, room.engine), rate)
    # Those who keep to an old price would otherwise drive today's to its ceiling.
    if standing is Standing.PAYING and room.multiplier < min(load.multiplier, room.ceiling) / 2:
        standing = Standing.SPARE
    if standing is Standing.COVERED:
        load = load.expecting_covered(rate)
    kept_from = _COVERED_FIRST if load.favours_covered(rate) else _PAYMENTS_FIRST
    return _Place(room, rate, load, standing, load.wait(rate, kept_from[standing]))
