"""Prices by the hour and weekday."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError, under
from ...flow import Flow
from ...values.hours import (
    WHOLE_WEEK,
    DaysLike,
    HourLike,
    Hours,
    hidden_windows,
    pack_hours,
    parse_hours,
    parse_zone,
)
from ..base import Choice, Price
from ..context import PriceContext
from ..offer import Offer
from ..spelling import PriceLike, price_at, read_choice, read_each, spelling

NO_WINDOW = "outside every window"


class Window(NamedTuple):
    hours: Hours
    price: Price


class Schedule(Choice):
    def __init__(self, windows: Sequence[Window], fallback: Price | None, zone: str) -> None:
        self.windows = [Window(hours.in_zone(zone), price) for hours, price in windows]
        self.zone = zone
        super().__init__(((price, f"during {hours}") for hours, price in self.windows), fallback)

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        now = context.replay.moment if context.replay else context.now()
        for number, (hours, price) in enumerate(self.windows):
            if hours.include(now):
                offer = yield from price.resolve(context)
                return self._sold_in(number, offer.after(f"window {hours}"))
        offer = yield from self.otherwise(context, NO_WINDOW)
        return self._sold_in(len(self.windows), offer)

    def _sold_in(self, number: int, offer: Offer) -> Offer:
        """A pass notes the hours in which it is sold, so that one for the night opens nothing by day."""
        access = offer.access
        if access is None:
            return offer
        hours = set(WHOLE_WEEK)
        for earlier in self.windows[:number]:
            hours -= earlier.hours.of_week
        if number < len(self.windows):
            hours &= self.windows[number].hours.of_week
        packed = pack_hours(hours, self.zone, within=access.hours)
        return offer._replace(access=access._replace(hours=packed))

    def amount_at(self, now: float) -> Decimal | None:
        in_force = (price for hours, price in self.windows if hours.include(now))
        price = next(in_force, self.fallback)
        return None if price is None else price.amount_at(now)

    def warnings(self) -> Iterator[str]:
        return hidden_windows([window.hours for window in self.windows])


def window(
    price: PriceLike,
    *,
    start_hour: HourLike = 0,
    end_hour: HourLike = 23,
    days: DaysLike | None = None,
) -> Window:
    """A window for `schedule`, in its time zone. It may run past midnight.

    Args:
        price: The price during the window.
        start_hour: Its first hour, from 0 to 23.
        end_hour: Its last hour, which is included: with 17, it lasts until 17:59.
        days: Days such as `["sat", "sun"]`. By default it is every day.
    """
    return Window(parse_hours(start_hour, end_hour, days), price_at("price", price))


def schedule(*windows: Window, fallback: PriceLike | None = None, time_zone: str = "UTC") -> Price:
    """The price of the first window that holds now.

    Args:
        *windows: The windows, each made by `window`.
        fallback: The price if none does. By default it is the setting `defaults.price`.
        time_zone: The IANA name of the zone that the windows are in, such as `"Asia/Shanghai"`.
    """
    with under("windows"):
        if not all(isinstance(item, Window) for item in windows):
            raise ConfigError(
                'schedule takes windows, such as schedule(window("$0.02", start_hour=9, end_hour=17))'
            )
    with under("time_zone"):
        zone = parse_zone(time_zone)
    return Schedule(windows, None if fallback is None else price_at("fallback", fallback), zone)


@spelling("schedule")
def _read(given: Mapping[str, object], folder: Path | None) -> Price:
    return read_choice(schedule, "windows", partial(read_each, window, Window), given, folder)
