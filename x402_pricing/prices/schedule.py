"""Prices by UTC hour and weekday."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from ..errors import ConfigError, under
from ..flow import Flow
from ..values.hours import Hours, hidden_windows, parse_hours
from .base import Choice, Price, PriceLike, price_at
from .offer import Offer

if TYPE_CHECKING:
    from ..checkout.inquiry import Inquiry


class Window(NamedTuple):
    hours: Hours
    price: Price


class Schedule(Choice):
    def __init__(self, windows: Sequence[Window], fallback: Price | None) -> None:
        super().__init__(((price, f"during {hours}") for hours, price in windows), fallback)
        self.windows = windows

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        now = inquiry.shop.clock()
        for hours, price in self.windows:
            if hours.include(now):
                return (yield from price.resolve(inquiry)).after(f"window {hours}")
        return (yield from self.otherwise(inquiry, "outside every window"))

    def amount_at(self, now: float) -> Decimal | None:
        in_force = (price for hours, price in self.windows if hours.include(now))
        price = next(in_force, self.fallback)
        return None if price is None else price.amount_at(now)

    def warnings(self) -> Iterator[str]:
        return hidden_windows([window.hours for window in self.windows])


def window(
    price: PriceLike, *, start_hour: int = 0, end_hour: int = 23, days: Iterable[str] | str | None = None
) -> Window:
    """A window for `schedule`. Hours are UTC, include both ends and may wrap midnight."""
    return Window(parse_hours(start_hour, end_hour, days), price_at("price", price))


def schedule(*windows: Window, fallback: PriceLike | None = None) -> Price:
    """The price of the first window that holds now, else `fallback`, else the `defaults.price` setting."""
    with under("windows"):
        if not all(isinstance(item, Window) for item in windows):
            raise ConfigError('schedule takes windows, such as schedule(window("$0.02", start_hour=9, end_hour=17))')
    return Schedule(windows, None if fallback is None else price_at("fallback", fallback))
