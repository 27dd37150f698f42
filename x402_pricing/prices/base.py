"""What every price is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple, Self

from ..errors import ConfigError, log, under
from ..flow import Flow
from ..values.money import ZERO, format_money, parse_money
from .context import NO_ENGINES, EngineMap, PriceContext
from .offer import Offer
from .sources import Source


class Bounds(NamedTuple):
    least: Decimal = ZERO
    most: Decimal | None = None

    @classmethod
    def spanning(cls, prices: Iterable["Price"], engines: EngineMap = NO_ENGINES) -> "Bounds":
        every = [price.bounds(engines) for price in prices]
        tops = [bounds.most for bounds in every if bounds.most is not None]
        return cls(
            min(bounds.least for bounds in every), max(tops) if len(tops) == len(every) else None
        )


class Price(ABC):
    metered = False  # needs the upto scheme
    has_terms = False  # is a pass, a tab or a free tier
    may_refuse = False  # may raise Unpriceable
    doubts: tuple[str, ...] = ()  # of the units of its bare numbers
    written: Callable[[], Mapping[str, object]] | None = None  # gives what it was made from

    def doubting(self, *doubts: str | None) -> Self:
        self.doubts = tuple(filter(None, doubts))
        return self

    def warn_of_doubts(self, place: str) -> None:
        for doubt in dict.fromkeys(doubt for part in self.walk() for doubt in part.doubts):
            log.warning("%s: %s", place, doubt)

    @abstractmethod
    def resolve(self, context: PriceContext) -> Flow[Offer]: ...

    @abstractmethod
    def describe(self) -> str: ...

    def parts(self) -> Iterable["Price"]:
        return ()

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        """`engines` are a route's. One that is shared may have another route's curve."""
        parts = list(self.parts())
        return Bounds.spanning(parts, engines) if parts else Bounds()

    def amount_at(self, now: float) -> Decimal | None:
        """What every request costs at that time, or None if that depends on the request."""
        return None

    def warnings(self) -> Iterable[str]:
        return ()

    def sources(self) -> Iterable[Source]:
        return ()

    def walk(self) -> Iterator["Price"]:
        yield self
        for part in self.parts():
            yield from part.walk()

    def __repr__(self) -> str:
        return f"<price {self.describe()}>"


class Choice(Price):
    """Several prices, each with a condition in words, and a fallback; without one, the `defaults.price` setting."""

    def __init__(self, branches: Iterable[tuple[Price, str]], fallback: Price | None) -> None:
        self._branches, self.fallback = list(branches), fallback

    def otherwise(self, context: PriceContext, step: str) -> Flow[Offer]:
        resolve = self.fallback.resolve if self.fallback else context.shared.default_price
        offer = yield from resolve(context)
        return offer.after(step)

    def parts(self) -> list[Price]:
        return [price for price, _ in self._branches] + ([self.fallback] if self.fallback else [])

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return super().bounds(engines) if self.fallback else Bounds()

    def describe(self) -> str:
        branches = [f"{price.describe()} {condition}" for price, condition in self._branches]
        return "; ".join(
            [
                *branches,
                f"else {self.fallback.describe() if self.fallback else 'the default price'}",
            ]
        )


def parse_bounds(least: object, most: object) -> Bounds:
    with under("min"):
        low = parse_money(least)
    with under("max"):
        high = None if most is None else parse_money(most)
        if high is not None and high < low:
            raise ConfigError(
                f"max {format_money(high)} is below min {format_money(low)}; swap them"
            )
    return Bounds(low, high)


def plain_offer(price: Price, context: PriceContext, user: str) -> Flow[Offer]:
    """Resolve a price that stands where only an amount makes sense."""
    offer = yield from price.resolve(context)
    if offer.meter or offer.access or offer.tab or offer.free_tiers:
        raise ConfigError(
            f"{user} needs an amount, not a metered price, a pass, a tab or a free tier; put that one outside"
        )
    return offer


def parse_name(name: object) -> str | None:
    with under("name"):
        if name is not None and not (isinstance(name, str) and 0 < len(name.strip()) <= 200):
            raise ConfigError("a name is text of 1 to 200 characters")
    return None if name is None else str(name).strip()
