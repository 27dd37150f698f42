"""A payment that comes with no quote may be for any amount that its request could have been quoted lately.

The price is replayed for each hour that `quote_ttl` touches, since schedules change on the hour,
at the lowest and the highest multiplier that surge then quoted. Functions keep today's answer.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import TypeAlias

from x402.schemas import PaymentRequirements

from ..errors import ConfigError, RequestError
from ..flow import Flow, Sleep
from ..prices.context import PriceContext, Replay
from ..prices.engine_registry import Engine
from ..prices.offer import Offer
from ..values.money import from_units, to_units
from .route import Route

_HOUR, _WEEK = 3600, 7 * 86_400
# Another worker's quote takes a round of its upkeep, and one of ours, to be known here.
_PAUSES = (0.35, 0.35, 0.5)
_STEP = "quoted a moment ago"

# An engine's lowest and highest multiplier between two times, if it had any.
_Range: TypeAlias = Callable[[Engine, float, float], tuple[float, float] | None]


class _NeverQuoted(Exception):
    pass


def offer_paid_for(
    route: Route, context: PriceContext, due: Offer, accepted: PaymentRequirements
) -> Flow[Offer]:
    """The recent offer that `accepted` meets, or else today's, `due`. `context` has kept its answers."""
    amount = accepted.amount
    if due.bill or not (amount.isascii() and amount.isdigit() and len(amount) < 80):
        return due
    search = _Search(route, context, due, accepted)
    try:
        found = yield from search.between(due, due)
        found = found or (yield from search.run(_as_quoted))
        if found or not (yield from search.run(partial(_on_the_curve, context.now()))):
            return found or due
        for pause in _PAUSES:
            yield Sleep(pause)
            if found := (yield from search.run(_as_quoted)):
                break
        return found or due
    finally:
        context.replay = None


def _as_quoted(engine: Engine, start: float, end: float) -> tuple[float, float] | None:
    return engine.recent.between(start, end)


def _on_the_curve(now: float, engine: Engine, start: float, end: float) -> tuple[float, float]:
    """All that another worker may have quoted. It also asks upkeep to find out."""
    engine.recent.wanted_at = now
    multipliers = engine.demand.curve.multipliers
    return min(multipliers), max(multipliers)


class _Search:
    def __init__(
        self, route: Route, context: PriceContext, due: Offer, accepted: PaymentRequirements
    ) -> None:
        self._route, self._context, self._due, self._accepted = route, context, due, accepted

    def run(self, range_of: _Range) -> Flow[Offer | None]:
        for start, end in _hours_back(self._context.now(), self._route.services.quote_ttl):
            replay = partial(self._replay, range_of, start, end)
            try:
                lowest, highest = (yield from replay(0)), (yield from replay(1))
                found = yield from self.between(lowest, highest)
                if found and found.meter and lowest.amount < highest.amount:
                    # Its charge is scaled too, so the very multiplier must be found.
                    share = (found.amount - lowest.amount) / (highest.amount - lowest.amount)
                    found = (yield from replay(float(share)))._replace(amount=found.amount)
            except (_NeverQuoted, RequestError, ConfigError):
                continue
            if found:
                return found
        return None

    def between(self, lowest: Offer, highest: Offer) -> Flow[Offer | None]:
        """An offer for the amount that was paid, if that is within these."""
        if lowest.probe or not lowest.amount:
            return None
        option = (yield from self._route.accepts_for(lowest)).chosen_by(self._accepted)
        if option is None:
            return None
        units, decimals = int(self._accepted.amount), option.decimals
        for offer in (lowest, highest):
            if units == to_units(offer.amount, decimals):
                return offer
        paid = from_units(units, decimals)
        if not lowest.amount < paid < highest.amount:
            return None
        # The steps of either end would name a multiplier that was not paid.
        steps = tuple(step for step in lowest.steps if not step.startswith("surge x"))
        return lowest._replace(amount=paid, steps=steps)

    def _replay(self, range_of: _Range, start: float, end: float, share: float) -> Flow[Offer]:
        """`share` is how far each multiplier is from its lowest to its highest."""

        def multiplier(engine: Engine) -> float:
            found = range_of(engine, start, end)
            if found is None:
                raise _NeverQuoted
            return found[0] * (1 - share) + found[1] * share

        self._context.replay = Replay(start, multiplier)
        offer = yield from self._route.price.resolve(self._context)
        return self._route.lift(_less_included(offer, self._due).after(_STEP))


def _less_included(offer: Offer, due: Offer) -> Offer:
    """What is left of the buyer's allowance comes off it, as it does off today's."""
    if not (due.included and offer.tariff and offer.feature == due.feature):
        return offer
    amount = offer.tariff.cost(due.quantity or Decimal(0))
    return offer._replace(amount=amount, quantity=due.quantity, included=due.included)


def _hours_back(now: float, seconds: float) -> Iterator[tuple[float, float]]:
    """That stretch of the past, newest first, cut on the hour. Schedules repeat after a week."""
    earliest, end = now - min(seconds, _WEEK), now
    while end >= earliest:
        start = max(earliest, end // _HOUR * _HOUR)
        yield start, end
        end = start - 0.001
