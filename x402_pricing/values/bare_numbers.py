"""Numbers written without a unit, where the one that we take may not be the one that was meant.

Each function gives a warning, or None if the value leaves no doubt.
"""

from .money import EXACT, format_units, plain, to_number

_MANY_DOLLARS = 10  # few requests cost so much, and many cost so many cents or atomic units
_FEW_BYTES = 1024


def money_in_doubt(name: str, value: object) -> str | None:
    if type(value) is not int or value < _MANY_DOLLARS:
        return None
    return (
        f'{name} {value} is read as ${value:,}; write "${value}" if that is meant, '
        f'"{format_units(value, 2)}" for cents, or "{format_units(value, 6)}" for atomic units of USDC'
    )


def share_in_doubt(name: str, value: object) -> str | None:
    number = to_number(value)
    if number is None or number < 1:
        return None
    percent = plain(number.scaleb(2, EXACT))
    return (
        f"{name} {plain(number)} is read as {percent}%; "
        f'write "{percent}%" if that is meant, or "{plain(number)}%"'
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
