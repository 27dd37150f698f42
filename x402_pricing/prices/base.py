"""What every price is, and the two plainest kinds: an amount and a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ..errors import ConfigError, under
from ..flow import Flow
from ..values.money import ZERO, Money, format_money, parse_money
from ..web.price_request import PriceRequest, RequestFunction
from .offer import Offer
from .sources import Source

if TYPE_CHECKING:
    from ..checkout.inquiry import Inquiry

MAX_FUNCTION_DEPTH = 16


class Bounds(NamedTuple):
    least: Decimal = ZERO
    most: Decimal | None = None

    @classmethod
    def spanning(cls, prices: Iterable["Price"]) -> "Bounds":
        every = [price.bounds() for price in prices]
        tops = [bounds.most for bounds in every if bounds.most is not None]
        return cls(min(bounds.least for bounds in every), max(tops) if len(tops) == len(every) else None)


class Price(ABC):
    metered = False  # needs the upto scheme
    may_refuse = False  # may raise Unpriceable

    @abstractmethod
    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]: ...

    @abstractmethod
    def describe(self) -> str: ...

    def parts(self) -> Iterable["Price"]:
        return ()

    def bounds(self) -> Bounds:
        parts = list(self.parts())
        return Bounds.spanning(parts) if parts else Bounds()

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


PriceLike: TypeAlias = Price | Money | Callable[[PriceRequest], Any] | Mapping[str, Any]


class Fixed(Price):
    def __init__(self, amount: Decimal) -> None:
        self.offer = Offer(amount, (format_money(amount),))

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        yield from ()  # a flow with no steps
        return self.offer

    def describe(self) -> str:
        return self.offer.steps[0]

    def bounds(self) -> Bounds:
        return Bounds(self.offer.amount, self.offer.amount)

    def amount_at(self, now: float) -> Decimal:
        return self.offer.amount


class Function(Price):
    may_refuse = True

    def __init__(self, fn: Callable[[PriceRequest], Any], min: Money = 0, max: Money | None = None) -> None:
        self._function = RequestFunction(fn)
        self._step = f"function {self._function.name}"
        self._bounds = parse_bounds(min, max)

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        inquiry.function_calls += 1
        if inquiry.function_calls > MAX_FUNCTION_DEPTH:
            raise ConfigError(f"price functions were called {MAX_FUNCTION_DEPTH} times for one request")
        price = as_price((yield from self._function.call(inquiry)))
        offer = price.offer if type(price) is Fixed else (yield from price.resolve(inquiry))
        least, most = self._bounds
        if offer.amount < least or (most is not None and offer.amount > most):
            raise ConfigError(f"{self._step} gave {format_money(offer.amount)}, outside its declared min and max")
        return offer.after(self._step)

    def describe(self) -> str:
        return self._step

    def bounds(self) -> Bounds:
        return self._bounds


class Choice(Price):
    """Several prices, each with a condition in words, and a fallback; without one, the `defaults.price` setting."""

    def __init__(self, branches: Iterable[tuple[Price, str]], fallback: Price | None) -> None:
        self._branches, self.fallback = list(branches), fallback

    def otherwise(self, inquiry: "Inquiry", step: str) -> Flow[Offer]:
        return (yield from (self.fallback or inquiry.shop.settings.default_price).resolve(inquiry)).after(step)

    def parts(self) -> list[Price]:
        return [price for price, _ in self._branches] + ([self.fallback] if self.fallback else [])

    def bounds(self) -> Bounds:
        return super().bounds() if self.fallback else Bounds()

    def describe(self) -> str:
        branches = [f"{price.describe()} {condition}" for price, condition in self._branches]
        return "; ".join([*branches, f"else {self.fallback.describe() if self.fallback else 'the default price'}"])


def parse_bounds(least: object, most: object) -> Bounds:
    with under("min"):
        low = parse_money(least)
    with under("max"):
        high = None if most is None else parse_money(most)
        if high is not None and high < low:
            raise ConfigError(f"max {format_money(high)} is below min {format_money(low)}; swap them")
    return Bounds(low, high)


@lru_cache(maxsize=256)
def _written(text: str) -> Fixed:
    return Fixed(parse_money(text))


def as_price(value: object) -> Price:
    if isinstance(value, str):
        return _written(value)
    if isinstance(value, Price):
        return value
    if isinstance(value, Mapping):
        from ..config.prices import read_price

        return read_price(value, None)
    return Function(value) if callable(value) else Fixed(parse_money(value))


def price_at(key: str, value: object) -> Price:
    with under(key):
        return as_price(value)


def plain_offer(price: Price, inquiry: "Inquiry", user: str) -> Flow[Offer]:
    """Resolve a price that stands where only an amount makes sense."""
    offer = yield from price.resolve(inquiry)
    if offer.meter or offer.access or offer.tab:
        raise ConfigError(f"{user} needs an amount, not a metered price, a pass or a tab; put that one outside")
    return offer
