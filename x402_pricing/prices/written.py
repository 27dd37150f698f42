"""From a price back to the data that a settings file would have for it."""

from collections.abc import Mapping
from decimal import Decimal
from enum import Enum

from ..values.hours import DAYS, WHOLE_WEEK
from ..values.money import format_money, plain
from .base import Price
from .fixed import Fixed
from .kinds.match import Match, Rule
from .kinds.schedule import Schedule, Window

CODE = "fn"  # the key under which all that is not data stands


def as_data(value: object) -> object:
    """Text, numbers, lists and mappings, the same in every process. Of code it has just the name."""
    if isinstance(value, Price | Rule | Window):
        return as_data(_as_given(value))
    if isinstance(value, Enum):
        return as_data(value.value)
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(as_data, value), key=repr)
    if isinstance(value, float | Decimal):
        exact = Decimal(str(value))
        return float(exact) if Decimal(repr(float(exact))) == exact else plain(exact)
    if hasattr(value, "total_seconds"):
        return f"{plain(Decimal(str(value.total_seconds())))}s"
    if value is None or isinstance(value, str | int):
        return value
    return {CODE: getattr(value, "__qualname__", type(value).__qualname__)}


def _as_given(part: Price | Rule | Window) -> object:
    if isinstance(part, Rule):
        return _present(where=part.where, price=part.price, pay_to=part.pay_to)
    if isinstance(part, Window):
        return _window(part)
    if isinstance(part, Fixed):
        return format_money(part.offer.amount)
    if part.written:
        return part.written()
    if isinstance(part, Match):
        return _present(match=part.rules, fallback=part.fallback)
    if isinstance(part, Schedule):
        return _present(schedule=part.windows, fallback=part.fallback, time_zone=part.zone or None)
    return {CODE: type(part).__qualname__}


def _window(window: Window) -> dict[str, object]:
    week = window.hours.of_week
    hours, days = {hour % 24 for hour in week}, sorted({hour // 24 for hour in week})
    start = next((hour for hour in hours if (hour - 1) % 24 not in hours), 0)
    is_daily = len(days) * 24 == len(WHOLE_WEEK)
    return _present(
        price=window.price,
        start_hour=start,
        end_hour=(start + len(hours) - 1) % 24,
        days=None if is_daily else [DAYS[day][:3] for day in days],
    )


def _present(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}
