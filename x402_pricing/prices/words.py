"""A price in words for a buyer. Unlike `describe`, they keep a seller's rules and markup private."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..values.durations import Duration, parse_duration
from ..values.money import EXACT, format_money, plain
from ..values.tariff import Tariff
from .base import Bounds, Choice, Price
from .context import EngineMap
from .fixed import Fixed
from .kinds.access_pass import AccessPass
from .kinds.each import Each
from .kinds.fallback import WithFallback
from .kinds.free_tier import FreeTier
from .kinds.managed import Managed, tariff_of
from .kinds.metered import Metered
from .kinds.paid_to import PaidTo
from .kinds.quantity import ByQuantity
from .kinds.schedule import Schedule
from .kinds.surge import Surge
from .kinds.tab import Tab
from .kinds.tokens import Tokens
from .quantities import Quantity
from .sources import Source

_MOST_ALTERNATIVES = 4
_WHEN_CALLED = "an amount that an unpaid call is told"


class Known(NamedTuple):
    """What the words rest on, beside the price."""

    objects: Mapping[str, Mapping[str, Any]]  # the newest of each metric and fee
    engines: EngineMap


def price_in_words(price: Price, known: Known) -> str:
    bounds = price.bounds(known.engines)
    match price:
        case Fixed():
            return f"{price.describe()} per call" if price.offer.amount else "free"
        case FreeTier():
            calls = "call" if price.requests == 1 else f"{price.requests} calls"
            then = price_in_words(price.price, known)
            cap = "" if price.total is None else " while they last"
            return f"free for your first {calls} in {_length(price.period)}{cap}, then {then}"
        case ByQuantity():
            return _by_quantity(price, known.engines)
        case AccessPass():
            return _pass(_amount(bounds), price.duration, price.for_each)
        case Each():
            words = price_in_words(price.price, known).replace(" per call", "")
            items = f"`{price.over.key}`" if price.over.key else "the call"
            return f"for each item of {items}, {words}"
        case PaidTo():
            return price_in_words(price.price, known)
        case Tab():
            has_free_units = any(map(_has_free_units, price.walk()))
            return _on_a_tab(price_in_words(price.price, known), has_free_units)
        case Surge():
            tuning = price.tuning_in(known.engines)
            return f"{price_in_words(price.base, known)}, {tuning.for_buyers()}"
        case Metered():
            return _metered(bounds)
        case Tokens() if bounds.most is not None:
            return f"by the model's tokens, up to {format_money(bounds.most)}"
        case Tokens():
            return "by the model's tokens, up to an amount that an unpaid call is told"
        case Managed():
            return _managed(price, known.objects.get(price.subject))
        case Choice() | WithFallback():
            return _alternatives(price, known)
        case _:
            return _per_call(bounds)


def _has_free_units(price: Price) -> bool:
    is_tiered = isinstance(price, ByQuantity) and len(price.bands) > 1
    return is_tiered and next(iter(price.parts())).bounds().most == 0


def _on_a_tab(words: str, has_free_units: bool) -> str:
    alone = ", and only they get free units" if has_free_units else ""
    return f"{words}; a known buyer pays later, on a tab{alone}"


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


def _pass(amount: str, duration: Duration, for_each: Source | None = None) -> str:
    lasting = "for good" if duration.endless else f"for {_length(duration)}"
    calls = f"calls with the same `{for_each.key}`" if for_each else "calls"
    return f"{amount} for a pass that covers your {calls} {lasting}"


def _alternatives(price: Choice | WithFallback, known: Known) -> str:
    each = list(dict.fromkeys(price_in_words(part, known) for part in price.parts()))
    if price.fallback is None:
        each.append("another amount")
    if len(each) == 1:
        return each[0]
    by = "the call"
    if isinstance(price, Schedule):
        by = f"the time in {price.zone}" if price.zone else "the time"
    if len(each) > _MOST_ALTERNATIVES:
        each = [_per_call(price.bounds(known.engines))]
    return f"depending on {by}, {'; or '.join(each)}"


def _counted(quantity: Quantity | None) -> str:
    name = "the quantity"
    if quantity and isinstance(quantity.origin, Source) and quantity.origin.key:
        name = f"`{quantity.origin.key}`"
    if quantity and quantity.default is not None:
        name += f" ({quantity.default:,f} by default)"
    return name


def _by_quantity(price: ByQuantity, engines: EngineMap) -> str:
    if price.kind == "percentage":
        return _percentage(price.bands[0][1].bounds().least, price.limits, price.quantity)
    rates = [(up_to, _amount(rate.bounds(engines))) for up_to, rate in price.bands]
    return _bands(price.kind, rates, price.quantity, price.per)


def _percentage(rate: Decimal, limits: Bounds, quantity: Quantity | None) -> str:
    share = f"{plain(rate.scaleb(2, EXACT))}% of {_counted(quantity)}"
    return share if limits == Bounds() else f"{share} ({_amount(limits)})"


def _bands(
    kind: str, rates: Sequence[tuple[Decimal | None, str]], quantity: Quantity | None, per: int = 1
) -> str:
    *bounded, (_, last) = rates
    units = (quantity and quantity.count) or "units"
    each = f"started {per:,} {units}" if per > 1 else units.removesuffix("s")
    unit = f"for each {each} of {_counted(quantity)}"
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
    tariff = tariff_of(record)
    if record["paymentTerm"] == "in_arrears" and tariff.has_free_units:
        return _on_a_tab(_tariff(tariff.without_free_units(), price.quantity), has_free_units=True)
    return _tariff(tariff, price.quantity)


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
