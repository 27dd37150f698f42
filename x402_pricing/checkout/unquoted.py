"""A payment that comes with no quote may be for any amount that its request could have been quoted lately.

The price is replayed for each quarter hour that `quote_ttl` touches, since some zone's hour then changes,
at the lowest and the highest multiplier that surge then quoted. Functions keep today's answer,
and the buyer's account is as it is now.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import TypeAlias

from x402.schemas import PaymentRequirements

from ..billing.applying import Way
from ..errors import ConfigError, RequestError
from ..flow import Blocking, Flow, Sleep
from ..prices.context import Replay
from ..prices.demand.registry import Engine
from ..prices.offer import Offer
from ..values.money import from_units, to_units
from .dues import due_for, resolve
from .outcomes import Visit

_QUARTER, _WEEK = 900, 7 * 86_400
# Another worker's quote takes a round of its upkeep to reach the store.
_PAUSES = (0, 0.35, 0.35, 0.5)
_STEP = "quoted a moment ago"

# An engine's lowest and highest multiplier between two times, if it had any.
_Range: TypeAlias = Callable[[Engine, float, float], tuple[float, float] | None]


class _NeverQuoted(Exception):
    pass


def offer_paid_for(visit: Visit, due: Offer, accepted: PaymentRequirements) -> Flow[Offer]:
    """The recent offer that `accepted` meets, or else today's, `due`. The context has kept its answers."""
    if due.bill or (yield from _Search(visit, accepted).paid_between(due, due)):
        return due
    return (yield from recent_offer(visit, accepted)) or due


def recent_offer(visit: Visit, accepted: PaymentRequirements) -> Flow[Offer | None]:
    """The one that `accepted` meets, of those that the visit's price has made lately."""
    search, context = _Search(visit, accepted), visit.context
    try:
        found = yield from search.run(_as_quoted)
        engines: set[Engine] = set()
        if found or not (yield from search.run(partial(_on_the_curve, engines))):
            return found
        for pause in _PAUSES:
            yield from visit.services.store_health.check(write=False)
            yield Sleep(pause)
            yield Blocking(partial(visit.services.learn_recent_quotes, engines, context.now()))
            if found := (yield from search.run(_as_quoted)):
                break
        return found
    finally:
        context.replay = None


def _as_quoted(engine: Engine, start: float, end: float) -> tuple[float, float] | None:
    return engine.recent.between(start, end)


def _on_the_curve(
    asked: set[Engine], engine: Engine, start: float, end: float
) -> tuple[float, float]:
    """All that another worker may have quoted. It adds the engine to `asked`."""
    asked.add(engine)
    return engine.tuning.range


class _Search:
    def __init__(self, visit: Visit, accepted: PaymentRequirements) -> None:
        self._visit, self._accepted = visit, accepted

    def run(self, range_of: _Range) -> Flow[Offer | None]:
        now = self._visit.context.now()
        for start, end in _quarters_back(now, self._visit.services.quote_ttl):
            replay = partial(self._replay, range_of, start, end)
            try:
                lowest, highest = (yield from replay(0)), (yield from replay(1))
                paid = yield from self.paid_between(lowest, highest)
                if paid is None:
                    continue
                if paid in (lowest.amount, highest.amount):
                    return lowest if paid == lowest.amount else highest
                # Its steps name the multiplier, and a metered charge is scaled by it.
                share = (paid - lowest.amount) / (highest.amount - lowest.amount)
                between = yield from replay(float(share))
                return between._replace(amount=paid, tariff=lowest.tariff)
            except (_NeverQuoted, RequestError, ConfigError):
                continue
        return None

    def paid_between(self, lowest: Offer, highest: Offer) -> Flow[Decimal | None]:
        """The amount that was paid, if it is within these."""
        amount = self._accepted.amount
        if not (amount.isascii() and amount.isdigit() and len(amount) < 80):
            return None
        option = (yield from self._visit.route.accepts_for(lowest)).chosen_by(self._accepted)
        if option is None:
            return None
        units = int(amount)
        for offer in (lowest, highest):
            if units == to_units(offer.amount, option.decimals):
                return offer.amount
        paid = from_units(units, option.decimals)
        return paid if lowest.amount < paid < highest.amount else None

    def _replay(self, range_of: _Range, start: float, end: float, share: float) -> Flow[Offer]:
        """`share` is how far each multiplier is from its lowest to its highest."""

        def multiplier(engine: Engine) -> float:
            found = range_of(engine, start, end)
            if found is None:
                raise _NeverQuoted
            return found[0] * (1 - share) + found[1] * share

        self._visit.context.replay = Replay(start, multiplier)
        due, _ = yield from due_for(self._visit, (yield from resolve(self._visit)))
        if due.way is not Way.PAY or due.bill:
            raise _NeverQuoted
        return due.offer.after(_STEP)


def _quarters_back(now: float, seconds: float) -> Iterator[tuple[float, float]]:
    """That stretch of the past, newest first, cut on the quarter hour. Schedules repeat after a week."""
    earliest, end = now - min(seconds, _WEEK), now
    while end >= earliest:
        start = max(earliest, end // _QUARTER * _QUARTER)
        yield start, end
        end = start - 0.001
