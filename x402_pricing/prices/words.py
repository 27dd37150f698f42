"""A price in words for a buyer. Unlike `describe`, they keep a seller's rules and markup private."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

from ..values.durations import Duration, parse_duration
from ..values.money import EXACT, format_money, plain
from ..values.tariff import Tariff
from .access_pass import AccessPass
from .base import Bounds, Choice, Price
from .fallback import WithFallback
from .fixed import Fixed
from .free_tier import FreeTier
from .managed import Managed, tariff_of
from .metered import Metered
from .quantity import ByQuantity, Quantity
from .schedule import Schedule
from .sources import Source
from .surge import Surge
from .tab import Tab
from .tokens import Tokens

PriceObjects: TypeAlias = Mapping[str, Mapping[str, Any]]

_MOST_ALTERNATIVES = 4
_WHEN_CALLED = "an amount that an unpaid call is told"


def price_in_words(price: Price, objects: PriceObjects) -> str:
    """`objects` are the newest of each metric and fee."""
    match price:
        case Fixed():
            return f"{price.describe()} per call" if price.offer.amount else "free"
        case FreeTier():
            calls = "call" if price.requests == 1 else f"{price.requests} calls"
            then = price_in_words(price.price, objects)
            return f"free for your first {calls} in {_length(price.period)}, then {then}"
        case ByQuantity():
            return _by_quantity(price)
        case AccessPass():
            return _pass(_amount(price.price.bounds()), price.duration)
        case Tab():
            return f"{price_in_words(price.price, objects)}; a known buyer pays later, on a tab"
        case Surge():
            most = max(price.curve.multipliers)
            return f"{price_in_words(price.base, objects)}, and up to {most:g} times that when demand is high"
        case Metered():
            return _metered(price.bounds())
        case Tokens():
            return "by the model's tokens, up to an amount that an unpaid call is told"
        case Managed():
            return _managed(price, objects.get(price.subject))
        case Choice() | WithFallback():
            return _alternatives(price, objects)
        case _:
            return _per_call(price.bounds())


def _amount(bounds: Bounds) -> str:
    least, most = bounds
    if most is None:
        return f"{format_money(least)} or more" if least else _WHEN_CALLED
    if least == most:
        return format_money(least)
    return (
        f"{format_money(least)} to {format_money(most)}" if least else f"up to {format_money(most)}"
    )


def _per_call(bounds: Bounds) -> str:
    return _WHEN_CALLED if bounds == Bounds() else f"{_amount(bounds)} per call"


def _metered(bounds: Bounds) -> str:
    return f"{_per_call(bounds)}, by what is used"


def _pass(amount: str, duration: Duration) -> str:
    lasting = "for good" if duration.endless else f"for {_length(duration)}"
    return f"{amount} for a pass that covers your calls {lasting}"


def _alternatives(price: Choice | WithFallback, objects: PriceObjects) -> str:
    each = list(dict.fromkeys(price_in_words(part, objects) for part in price.parts()))
    if price.fallback is None:
        each.append("another amount")
    if len(each) == 1:
        return each[0]
    by = "the time" if isinstance(price, Schedule) else "the call"
    listed = "; or ".join(each) if len(each) <= _MOST_ALTERNATIVES else _per_call(price.bounds())
    return f"depending on {by}, {listed}"


def _counted(quantity: Quantity | None) -> str:
    if quantity and isinstance(quantity.origin, Source) and quantity.origin.key:
        return f"`{quantity.origin.key}`"
    return "the quantity"


def _by_quantity(price: ByQuantity) -> str:
    if price.kind == "percentage":
        return _percentage(price.bands[0][1].bounds().least, price.limits, price.quantity)
    rates = [(up_to, _amount(rate.bounds())) for up_to, rate in price.bands]
    return _bands(price.kind, rates, price.quantity)


def _percentage(rate: Decimal, limits: Bounds, quantity: Quantity | None) -> str:
    share = f"{plain(rate.scaleb(2, EXACT))}% of {_counted(quantity)}"
    return share if limits == Bounds() else f"{share} ({_amount(limits)})"


def _bands(
    kind: str, rates: Sequence[tuple[Decimal | None, str]], quantity: Quantity | None
) -> str:
    *bounded, (_, last) = rates
    unit = f"for each unit of {_counted(quantity)}"
    if not bounded:
        return f"{last} {unit}"
    steps = ", ".join(f"{rate} up to {plain(up_to)}" for up_to, rate in bounded if up_to)
    whole = " (the total sets the rate of every unit)" if kind == "volume" else ""
    return f"{unit}, {steps}, and {last} beyond{whole}"


def _managed(price: Managed, record: Mapping[str, Any] | None) -> str:
    if record is None:
        return "not set yet"
    properties = record["properties"]
    if record["feeId"] and record["billingCadence"]:
        fee = format_money(Decimal(properties["unitPrice"]))
        return _pass(fee, parse_duration(record["billingCadence"]))
    if record["model"] == "dynamic":
        return _metered(Bounds(Decimal(properties["minPrice"]), Decimal(properties["maxPrice"])))
    return _tariff(tariff_of(record), price.quantity)


def _tariff(tariff: Tariff, quantity: Quantity | None) -> str:
    if quantity is None:
        return f"{format_money(tariff.cost(Decimal(1)))} per call"
    if tariff.kind == "percentage":
        return _percentage(tariff.bands[0][1], Bounds(tariff.least, tariff.most), quantity)
    rates = [(up_to, format_money(rate)) for up_to, rate in tariff.bands]
    return _bands(tariff.kind, rates, quantity)


def _length(duration: Duration) -> str:
    years, months = divmod(duration.months, 12)
    minutes, seconds = divmod(duration.seconds, 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    counts = (years, months, days, hours, minutes, seconds)
    units = ("year", "month", "day", "hour", "minute", "second")
    return " ".join(
        f"{count} {unit}{'' if count == 1 else 's'}"
        for count, unit in zip(counts, units, strict=True)
        if count
    )
