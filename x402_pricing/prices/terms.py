"""Paying in advance and in arrears."""

from decimal import Decimal
from typing import TYPE_CHECKING

from ..errors import ConfigError, under
from ..flow import Flow
from ..values.durations import Duration, parse_duration
from ..values.money import Money, format_money, parse_money
from .base import Price, PriceLike, plain_offer, price_at
from .offer import Offer, PassTerm, TabTerm
from .surge import parse_name

if TYPE_CHECKING:
    from datetime import timedelta

    from ..checkout.inquiry import Inquiry


def pass_step(duration: Duration) -> str:
    return "a pass for good" if duration.endless else f"a pass for {duration}"


class AccessPass(Price):
    def __init__(self, price: Price, duration: Duration, name: str | None) -> None:
        self.price, self.duration, self.name = price, duration, name

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        offer = yield from plain_offer(self.price, inquiry, "access_pass")
        # A function may return passes of different worth, and the cheap one must not open what the dear one does.
        name = self.name or inquiry.route.passes.get(self) or f"{inquiry.route.name} {self.describe()}"
        steps = (*offer.steps, pass_step(self.duration))
        return offer._replace(steps=steps, access=PassTerm(name, self.duration), tariff=None)

    def parts(self) -> list[Price]:
        return [self.price]

    def describe(self) -> str:
        return f"{pass_step(self.duration)} at {self.price.describe()}"


class Tab(Price):
    def __init__(self, price: Price, period: Duration, limit: Decimal, line: str | None) -> None:
        self.price, self.period, self.limit, self.line = price, period, limit, line

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        offer = yield from self.price.resolve(inquiry)
        return offer._replace(tab=TabTerm(self.period, self.limit, self.line or inquiry.route.name))

    def parts(self) -> list[Price]:
        return [self.price]

    def describe(self) -> str:
        return f"{self.price.describe()}, on a tab of {self.period} up to {format_money(self.limit)}"


def access_pass(price: PriceLike, duration: "str | int | timedelta", *, name: str | None = None) -> Price:
    """One payment opens the route for `duration`; `"P0D"` is for good. Routes that give the same `name` share it."""
    inner = price_at("price", price)
    with under("price"):
        if any(part.metered or isinstance(part, Tab | AccessPass) for part in inner.walk()):
            raise ConfigError("a pass is sold for an amount, not for a metered price, a tab or another pass")
    with under("duration"):
        return AccessPass(inner, parse_duration(duration), parse_name(name))


def tab(price: PriceLike, period: "str | int | timedelta", limit: Money, *, line: str | None = None) -> Price:
    """Serve a known buyer at once, and ask for the balance after `period` or at `limit`. Others pay per request.

    `line` names the charge on the buyer's statement.
    """
    with under("period"):
        length = parse_period(period)
    with under("limit"):
        credit = parse_money(limit)
    return Tab(price_at("price", price), length, credit, parse_name(line))


def parse_period(value: object) -> Duration:
    period = parse_duration(value)
    if period.endless:
        raise ConfigError('a tab must come due; give it a period such as "P1M"')
    return period
