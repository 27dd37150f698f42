"""Numbers written without a unit, where the one that we take may not be the one that was meant.

Each function gives a warning, or None if the value leaves no doubt.
"""

from collections.abc import Sequence
from decimal import Decimal

from .money import EXACT, format_units, plain, to_number

_MANY_DOLLARS = 10  # few requests cost so much, and many cost so many cents or atomic units
_LARGE_SHARE = Decimal("0.25")  # few fees are a quarter of the value, and many are 0.25%
_FEW_BYTES = 1024


def money_in_doubt(name: str, value: object) -> str | None:
    if type(value) is not int or value < _MANY_DOLLARS:
        return None
    return (
        f'{name} {value} is read as ${value:,}; write "${value}" if that is meant, '
        f'"{format_units(value, 2)}" for cents, or "{format_units(value, 6)}" for atomic units of USDC'
    )


def markup_in_doubt(value: object) -> str | None:
    number = to_number(value)
    if number is None or number < 1:
        return None
    doubt = _as_a_share("markup", number)
    if number < 2:
        added = plain(EXACT.subtract(number, 1).scaleb(2, EXACT))
        doubt += f', or "{added}%" for {plain(number)} times the cost'
    return doubt


def rate_in_doubt(value: object) -> str | None:
    number = to_number(value)
    return _as_a_share("rate", number) if number and number >= _LARGE_SHARE else None


def _as_a_share(name: str, number: Decimal) -> str:
    percent = plain(number.scaleb(2, EXACT))
    return (
        f"{name} {plain(number)} is read as {percent}%; "
        f'write "{percent}%" if that is meant, or "{plain(number)}%"'
    )


def multipliers_in_doubt(multipliers: Sequence[float]) -> str | None:
    """A curve that stays far from 1 was probably written in dollars, or in percent."""
    if max(multipliers) >= 0.5 and min(multipliers) < 10:
        return None
    return (
        f"a tier's {multipliers[0]:g} is read as so many times the base, and not as a price or a "
        "percentage; put the usual price in base, and give its tier the multiplier 1"
    )


def duration_in_doubt(name: str, value: object) -> str | None:
    """For the length of a pass or a period, which people count in anything from seconds to months."""
    number = to_number(value)
    if number is None:
        return None
    count = plain(number)
    return (
        f'{name} {count} is read as seconds; write "{count}s" if that is meant, '
        f'or give the unit, as in "{count}m", "{count}h" or "{count}d"'
    )


def seconds_in_doubt(name: str, value: object) -> str | None:
    """For timeouts and windows, which JavaScript's tools count in milliseconds."""
    number = to_number(value)
    if number is None or not 1000 <= number <= 10**12 or EXACT.remainder(number, 500):
        return None
    return (
        f'{name} {plain(number)} is read as seconds; write "{plain(number)}s" if that is meant, '
        f"or {plain(number.scaleb(-3, EXACT))} for so many milliseconds"
    )


def size_in_doubt(name: str, value: object) -> str | None:
    number = to_number(value)
    if number is None or not 0 < number < _FEW_BYTES:
        return None
    count = plain(number)
    return f'{name} {count} is read as bytes; write "{count}B" if that is meant, or "{count}MiB"'
