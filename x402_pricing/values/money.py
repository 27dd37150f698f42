"""Dollars and other exact numbers: reading them, printing them, and rounding them to an asset's units."""

import re
from collections.abc import Callable, Iterable
from decimal import ROUND_HALF_UP, Context, Decimal, localcontext
from functools import lru_cache, wraps
from typing import Annotated, ParamSpec, TypeAlias, TypeVar

from ..errors import ConfigError, excerpt

Money: TypeAlias = Annotated[str | int | float | Decimal, "Money"]
ShareLike: TypeAlias = Annotated[str | int | float | Decimal, "Share"]

ZERO, ONE = Decimal(0), Decimal(1)
MAX_DOLLARS = Decimal(10) ** 12
# The host app may have changed its thread's decimal context, so money never uses that one.
EXACT = Context(prec=100, rounding=ROUND_HALF_UP)

_NUMBER = re.compile(r"[+-]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:,\d{3}){1,12}(?:\.\d+)?", re.ASCII)

P = ParamSpec("P")
T = TypeVar("T")


def exact(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function's arithmetic in our own decimal context."""

    @wraps(function)
    def in_context(*args: P.args, **kwargs: P.kwargs) -> T:
        with localcontext(EXACT):
            return function(*args, **kwargs)

    return in_context


@exact
def add_money(amounts: Iterable[Decimal]) -> Decimal:
    return sum(amounts, ZERO)


def to_number(value: object) -> Decimal | None:
    """Read a finite number or its text; anything else gives None."""
    if isinstance(value, str):
        text = value.strip()
        return Decimal(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, float):
        value = Decimal(f"{value:.15g}")  # a float holds 15 true digits; the rest is noise
    if isinstance(value, Decimal):
        return value if value.is_finite() else None
    if isinstance(value, int) and not isinstance(value, bool):
        return Decimal(value)
    return None


def parse_money(value: object) -> Decimal:
    amount = _parse_text(value) if isinstance(value, str) else to_number(value)
    if amount is None:
        raise ConfigError(f'{excerpt(value)} is not a price; write dollars, such as "$0.01"')
    if amount < 0:
        raise ConfigError(f'the price {excerpt(value)} is negative; write "$0" for a free request')
    if amount > MAX_DOLLARS or (amount and amount.adjusted() < -40):
        raise ConfigError(
            f"the price {excerpt(value)} is out of range; the limits are $1e-40 and $1e12"
        )
    return amount if amount else ZERO


def _parse_text(value: str) -> Decimal | None:
    text = value.strip()
    digits = text.removeprefix("$").lstrip()
    if "," in digits:
        if not _GROUPED.fullmatch(digits) or (digits == text and "." not in digits):
            raise ConfigError(
                f'the comma in {excerpt(value)} is ambiguous; write "$0.01" or "$1,000.00"'
            )
        digits = digits.replace(",", "")
    amount = to_number(digits)
    if amount and text.isdigit():
        raise ConfigError(
            f"{excerpt(value)} could mean dollars or atomic units; write "
            f'"${text}" for dollars, or "{format_units(int(text), 6)}" for {text} units of USDC'
        )
    return amount


def parse_fraction(value: object, name: str) -> Decimal:
    """Read `0.2` or `"20%"`."""
    percent = isinstance(value, str) and value.strip().endswith("%")
    number = to_number(str(value).strip()[:-1] if percent else value)
    if number is None or number < 0:
        raise ConfigError(
            f'{name} {excerpt(value)} is not a fraction of zero or more; write 0.2 or "20%"'
        )
    return number.scaleb(-2, EXACT) if percent else number


def parse_whole(value: object, name: str, least: int, most: int) -> int:
    number = to_number(value)
    if number is None or not least <= number <= most or number != int(number):
        raise ConfigError(
            f"{name} is {excerpt(value)}; write a whole number from {least} to {most:,}"
        )
    return int(number)


def to_units(dollars: Decimal, decimals: int) -> int:
    """The one rounding: half up, and never down to zero."""
    units = int(dollars.scaleb(decimals, EXACT).to_integral_value(ROUND_HALF_UP, EXACT))
    return units or (1 if dollars > 0 else 0)


def from_units(units: int, decimals: int) -> Decimal:
    return Decimal(units).scaleb(-decimals, EXACT)


@lru_cache(maxsize=256)  # a shop prints the same few amounts for every payment
def plain(number: Decimal) -> str:
    """Decimal text with no exponent and no trailing zeros."""
    text = f"{number:f}" if number else "0"
    return text.rstrip("0").rstrip(".") if "." in text else text


def trimmed(number: Decimal) -> Decimal:
    """The same number, as `plain` prints it."""
    return Decimal(plain(number))


def format_units(units: int, decimals: int) -> str:
    """`format_money(from_units(...))`, without the cost of a `Decimal` on the way."""
    whole, fraction = divmod(units, 10**decimals)
    return f"${whole}.{str(fraction).zfill(decimals).rstrip('0').ljust(2, '0')}"


def format_money(dollars: Decimal) -> str:
    whole, _, fraction = f"{dollars:f}".partition(".")
    return f"${whole}.{fraction.rstrip('0').ljust(2, '0')}"


def format_rounded(dollars: Decimal, decimals: int) -> str:
    """The price as a buyer pays it, in an asset with so many decimals."""
    return format_units(to_units(dollars, decimals), decimals)
