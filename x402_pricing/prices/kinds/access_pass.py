"""Paying in advance: one payment opens a route for a while."""

from collections.abc import Iterator

from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import duration_in_doubt
from ...values.durations import Duration, DurationLike, parse_duration
from ..base import Price, parse_name, plain_offer
from ..context import PriceContext
from ..offer import Offer, PassPolicy
from ..spelling import PriceLike, price_at, spelled_by_arguments
from .function import Function
from .match import Match
from .quantity import ByQuantity
from .tab import Tab


def pass_step(duration: Duration) -> str:
    return "a pass for good" if duration.endless else f"a pass for {duration}"


def _varies_by_request(price: Price) -> bool:
    least, most = price.bounds()
    return isinstance(price, Match | ByQuantity | Function) and least != most


class AccessPass(Price):
    def __init__(self, price: Price, duration: Duration, name: str | None) -> None:
        self.price, self.duration, self.name = price, duration, name

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        offer = yield from plain_offer(self.price, context, "access_pass")
        name, rule = context.route.passes.get(self) or (self._own_name(context), None)
        steps = (*offer.steps, pass_step(self.duration))
        policy = PassPolicy(name, self.duration, rule)
        return offer._replace(steps=steps, access=policy, tariff=None)

    def _own_name(self, context: PriceContext) -> str:
        """A function may return passes of different worth, and the cheap one must not open what the dear one does."""
        return self.name or f"{context.route.name} {self.describe()}"

    def parts(self) -> list[Price]:
        return [self.price]

    def warnings(self) -> Iterator[str]:
        if any(map(_varies_by_request, self.price.walk())):
            yield (
                "the price of its pass depends on the request, so the cheapest request buys a pass "
                "that opens them all; put an access_pass inside each rule"
            )

    def describe(self) -> str:
        return f"{pass_step(self.duration)} at {self.price.describe()}"


@spelled_by_arguments
def access_pass(price: PriceLike, duration: DurationLike, *, name: str | None = None) -> Price:
    """One payment opens the route for a while.

    Args:
        price: What the pass costs. It cannot be metered, a tab or another pass.
        duration: How long it lasts: `"30m"`, `"7d"`, ISO 8601 such as `"P1M"`, or a `timedelta`.
            `"P0D"` is for good.
        name: Routes that give the same name share the pass. By default, each has its own.
    """
    inner = price_at("price", price)
    with under("price"):
        if any(part.metered or isinstance(part, Tab | AccessPass) for part in inner.walk()):
            raise ConfigError(
                "a pass is sold for an amount, not for a metered price, a tab or another pass"
            )
    with under("duration"):
        length = parse_duration(duration)
    sold = AccessPass(inner, length, parse_name(name))
    return sold.doubting(duration_in_doubt("duration", duration))
