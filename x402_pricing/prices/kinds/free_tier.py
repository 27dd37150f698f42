"""Giving each caller's first requests free."""

from decimal import Decimal

from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import duration_in_doubt
from ...values.durations import Duration, DurationLike, parse_duration
from ...values.money import parse_whole
from ..base import Price, parse_name
from ..context import PriceContext
from ..offer import FreeTierPolicy, Offer
from ..spelling import PriceLike, price_at, spelled_by_arguments

_MOST_REQUESTS = 10**12


class FreeTier(Price):
    has_terms = True

    def __init__(
        self, price: Price, requests: int, period: Duration, name: str | None, total: int | None
    ) -> None:
        self.price, self.requests, self.period = price, requests, period
        self.name, self.total = name, total

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        offer = yield from self.price.resolve(context)
        # One that a function returns is told from its others by its settings.
        name = (
            self.name
            or context.route.free_tiers.get(self)
            or f"{context.route.name} {self.period} {self.requests}/{self.total}"
        )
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
    period: DurationLike,
    *,
    name: str | None = None,
    total: int | None = None,
) -> Price:
    """Each caller's first requests in a period are free.

    Args:
        price: What a request costs once the free ones are used.
        requests: How many requests each caller gets free.
        period: How long until they return, such as `"1d"`. It begins with the caller's first.
        name: Routes and tools that give the same name and period share one count.
        total: The most that all callers together get free in a period. By default there is no cap.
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
