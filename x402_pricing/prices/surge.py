"""Prices by demand."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..errors import ConfigError, under
from ..flow import Flow
from ..values.money import EXACT, parse_whole
from .base import Bounds, Fixed, Price, PriceLike, price_at
from .engine import DEFAULT_TIERS, Curve, TiersLike, clean, parse_curve
from .offer import Offer

if TYPE_CHECKING:
    from ..checkout.inquiry import Inquiry

DEFAULT_CURVE = parse_curve(60, 1, 0.3, DEFAULT_TIERS)


class Surge(Price):
    def __init__(self, base: Price, curve: Curve, name: str | None, per_client: int | None) -> None:
        self.base, self.curve, self.name, self.per_client = base, curve, name, per_client

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        offer = self.base.offer if type(self.base) is Fixed else (yield from self.base.resolve(inquiry))
        engine = inquiry.route.engines.get(self) or inquiry.shop.engines.adopt(self, inquiry.route.name)
        engine.base, engine.last_base = self.base, offer.amount
        multiplier = engine.demand.multiplier(move=inquiry.live)
        return offer.scaled(clean(multiplier), f"surge x{multiplier:.4g} at demand {engine.demand.seen}", engine.name)

    def parts(self) -> list[Price]:
        return [self.base]

    def bounds(self) -> Bounds:
        least, most = self.base.bounds()
        low, high = clean(min(self.curve.multipliers)), clean(max(self.curve.multipliers))
        return Bounds(EXACT.multiply(least, low), most and EXACT.multiply(most, high))

    def describe(self) -> str:
        return f"surge on {self.base.describe()}, up to x{max(self.curve.multipliers):g}"

    def warnings(self) -> Iterator[str]:
        if self.curve.alpha == 0:
            yield "with alpha 0 the surge price never moves; raise alpha"


def surge(
    base: PriceLike = "$0.001",
    *,
    window: float | str = 60,
    bucket: float | str = 1,
    alpha: float = 0.3,
    tiers: TiersLike = DEFAULT_TIERS,
    name: str | None = None,
    per_client: int | None = None,
) -> Price:
    """`base` times a multiplier that follows demand. Routes that give the same `name` share their demand."""
    with under("per_client"):
        cap = None if per_client is None else parse_whole(per_client, "per_client", 0, 10**9)
    return Surge(price_at("base", base), parse_curve(window, bucket, alpha, tiers), parse_name(name), cap)


def parse_name(name: object) -> str | None:
    with under("name"):
        if name is not None and not (isinstance(name, str) and 0 < len(name.strip()) <= 200):
            raise ConfigError("a name is text of 1 to 200 characters")
    return None if name is None else str(name).strip()
