"""Paying in arrears: a known buyer's charges add up, and are paid together."""

from decimal import Decimal

from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import duration_in_doubt, money_in_doubt
from ...values.durations import Duration, DurationLike, parse_duration
from ...values.money import Money, format_money, parse_money
from ..base import Price, parse_name
from ..context import PriceContext
from ..offer import Offer, TabPolicy
from ..spelling import PriceLike, price_at, spelled_by_arguments


class Tab(Price):
    has_terms = True

    def __init__(self, price: Price, period: Duration, limit: Decimal, line: str | None) -> None:
        self.price, self.period, self.limit, self.line = price, period, limit, line

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        offer = yield from self.price.resolve(context)
        policy = TabPolicy(self.period, self.limit, self.line or context.route.name)
        return offer._replace(tab=policy)

    def parts(self) -> list[Price]:
        return [self.price]

    def describe(self) -> str:
        return (
            f"{self.price.describe()}, on a tab of {self.period} up to {format_money(self.limit)}"
        )


@spelled_by_arguments
def tab(price: PriceLike, period: DurationLike, limit: Money, *, line: str | None = None) -> Price:
    """Serve a known buyer at once, and ask for their balance later. Others pay for each request.

    Args:
        price: What a request costs.
        period: How long the tab runs before it is due, such as `"7d"` or `"P1M"`.
        limit: The dollars at which it is due sooner.
        line: The charge's name on the buyer's statement. By default it is the route's.
    """
    with under("period"):
        length = parse_period(period)
    with under("limit"):
        credit = parse_money(limit)
    on_credit = Tab(price_at("price", price), length, credit, parse_name(line))
    return on_credit.doubting(duration_in_doubt("period", period), money_in_doubt("limit", limit))


def parse_period(value: object) -> Duration:
    period = parse_duration(value)
    if period.endless:
        raise ConfigError('a tab must come due; give it a period such as "P1M"')
    return period
