"""Giving each caller's first requests free."""

from datetime import timedelta
from decimal import Decimal

from ..errors import ConfigError, under
from ..flow import Flow
from ..values.bare_numbers import duration_in_doubt
from ..values.durations import Duration, parse_duration
from ..values.money import parse_whole
from .base import Price, parse_name
from .context import PriceContext
from .offer import FreeTierPolicy, Offer
from .spelling import PriceLike, price_at, spelled_by_arguments

_MOST_REQUESTS = 10**12


class FreeTier(Price):
    def __init__(
        self, price: Price, requests: int, period: Duration, name: str | None, total: int | None
    ) -> None:
        self.price, self.requests, self.period = price, requests, period
        self.name, self.total = name, total

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        offer = yield from self.price.resolve(context)
        name = self.name or f"{context.route.name} {self.period}"
        policy = FreeTierPolicy(name, self.requests, self.period, self.total)
        return offer._replace(free_tiers=(policy, *offer.free_tiers))

    def parts(self) -> list[Price]:
        return [self.price]

    def amount_at(self, now: float) -> Decimal | None:
        return self.price.amount_at(now)

    def describe(self) -> str:
        return f"the first {self.requests} in {self.period} free, then {self.price.describe()}"


@spelled_by_arguments
def free_tier(
    price: PriceLike,
    requests: int,
    period: str | int | timedelta,
    *,
    name: str | None = None,
    total: int | None = None,
) -> Price:
    """Each caller's first `requests` in a `period` are free, and then `price` applies.

    Routes that give the same `name` share the count. `total` caps what all callers get free in a period.
    """
    with under("requests"):
        each = parse_whole(requests, "requests", 0, _MOST_REQUESTS)
    with under("total"):
        cap = None if total is None else parse_whole(total, "total", 0, _MOST_REQUESTS)
    with under("period"):
        length = parse_duration(period)
        if length.endless:
            raise ConfigError('callers cannot be remembered for good; give a period such as "P1Y"')
    tier = FreeTier(price_at("price", price), each, length, parse_name(name), cap)
    return tier.doubting(duration_in_doubt("period", period))
