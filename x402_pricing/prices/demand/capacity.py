"""A capacity as a seller writes it: how many requests can be served, and the most that one may cost."""

import re
from decimal import ROUND_DOWN, Context, Decimal
from typing import Annotated, NamedTuple, TypeAlias

from ...errors import ConfigError, excerpt, under
from ...values.money import EXACT, ONE, Money, format_money, parse_money, plain, to_number

CapacityLike: TypeAlias = Annotated[str, "Capacity"]
MaxLike: TypeAlias = Annotated[Money, "SurgeMax"]

UNITS = {
    **dict.fromkeys(("s", "sec", "second"), "s"),
    **dict.fromkeys(("min", "minute"), "min"),
    **dict.fromkeys(("h", "hr", "hour"), "h"),
}
_SECONDS = {"s": 1, "min": 60, "h": 3600}
_COUNT = r"[0-9]{1,12}(?:\.[0-9]{1,6})?"
FACTOR = rf"({_COUNT})\s*[xX\u00d7]"
_CAPACITY = re.compile(rf"({_COUNT})\s*/\s*([a-z]+)")
_MOST_A_SECOND = _HIGHEST_FACTOR = 10**6
_DOWNWARDS = Context(prec=12, rounding=ROUND_DOWN)


class Capacity(NamedTuple):
    requests: Decimal
    unit: str
    most: Decimal  # a factor, or else dollars
    is_factor: bool

    @property
    def period(self) -> int:
        """The seconds in its unit."""
        return _SECONDS[self.unit]

    @property
    def rate(self) -> float:
        """Requests a second."""
        return float(self.requests) / self.period

    @property
    def text(self) -> str:
        return f"{plain(self.requests)}/{self.unit}"

    @property
    def most_text(self) -> str:
        return f"{plain(self.most)}x" if self.is_factor else format_money(self.most)

    @property
    def range(self) -> tuple[float, float]:
        return 1, float(self.most if self.is_factor else _HIGHEST_FACTOR)

    def ceiling(self, base: Decimal) -> Decimal:
        """The highest multiplier of that base. Routes that share an engine may each have another."""
        if self.is_factor:
            return self.most
        if not 0 < base < self.most:
            return ONE
        return min(_DOWNWARDS.divide(self.most, base), Decimal(_HIGHEST_FACTOR))

    def cheapest(self, base: Decimal) -> Decimal:
        return base

    def dearest(self, base: Decimal) -> Decimal:
        return EXACT.multiply(base, self.most) if self.is_factor else max(base, self.most)

    def describe(self) -> str:
        return f"holding {self.text}, up to {self.most_text}"

    def for_buyers(self) -> str:
        most = f"{plain(self.most)} times that" if self.is_factor else self.most_text
        return f"and up to {most} when demand is high"


def parse_capacity(capacity: object, most: object, base: Decimal | None) -> Capacity:
    """`base` is None unless it is a fixed amount."""
    with under("capacity"):
        requests, unit = _parse_rate(capacity)
        if most is None:
            raise ConfigError(
                'a capacity needs max, the most that a request may cost; add one such as "$1" or "100x"'
            )
    with under("base"):
        if base == 0:
            raise ConfigError("a base of $0 cannot rise to hold a capacity; give one above zero")
    with under("max"):
        return Capacity(requests, unit, *_parse_most(most, base))


def _parse_rate(value: object) -> tuple[Decimal, str]:
    found = _CAPACITY.fullmatch(value.strip().lower()) if isinstance(value, str) else None
    if not found or found[2] not in UNITS:
        raise ConfigError(
            f"{excerpt(value)} is not a capacity; write the requests and their unit of time, "
            'as in "50/s", "1200/min" or "100/h"'
        )
    requests, unit = Decimal(found[1]), UNITS[found[2]]
    if not 1 <= EXACT.multiply(requests, 3600 // _SECONDS[unit]) <= _MOST_A_SECOND * 3600:
        raise ConfigError(
            f'the capacity {excerpt(value)} is out of range; write from "1/h" to "{_MOST_A_SECOND}/s"'
        )
    return requests, unit


def _parse_most(value: object, base: Decimal | None) -> tuple[Decimal, bool]:
    if isinstance(value, str) and (found := re.fullmatch(FACTOR, value.strip())):
        if not 1 <= (factor := Decimal(found[1])) <= _HIGHEST_FACTOR:
            raise ConfigError(
                f'max {excerpt(value)} is out of range; write from "1x" to "{_HIGHEST_FACTOR}x"'
            )
        return factor, True
    if base is None:
        raise ConfigError(
            f'max is {excerpt(value)}, but base is no fixed amount; write a factor, such as "100x"'
        )
    if to_number(value) is None and not str(value).lstrip().startswith("$"):
        raise ConfigError(
            f'max is {excerpt(value)}; write dollars, such as "$1", or a factor, such as "100x"'
        )
    dollars = parse_money(value)
    if not base <= dollars <= EXACT.multiply(base, _HIGHEST_FACTOR):
        raise ConfigError(
            f"max {format_money(dollars)} is out of range; write from the base, "
            f"{format_money(base)}, up to {_HIGHEST_FACTOR:,} times that"
        )
    return dollars, False
