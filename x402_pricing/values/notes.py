"""What a seller's code adds to a payment's entry: a few short values, or the reason for a flag."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import TypeAlias
from uuid import UUID

from ..errors import excerpt

Note: TypeAlias = str | int | float | bool | None

MOST_NOTES, LONGEST_NAME, LONGEST_TEXT = 10, 40, 200
_LARGEST = 2**53  # beyond which a JSON number loses digits in a browser


def shortened(text: str) -> str:
    """Long text is cut and never refused, since a buyer may have chosen it."""
    return text if len(text) <= LONGEST_TEXT else text[: LONGEST_TEXT - 1] + "…"


def read_note(name: str, value: object, earlier: Mapping[str, Note]) -> Note:
    """Raises `TypeError` or `ValueError`."""
    if len(name) > LONGEST_NAME:
        raise ValueError(
            f"the note {excerpt(name)} has too long a name; use at most {LONGEST_NAME} characters"
        )
    if name not in earlier and len(earlier) >= MOST_NOTES:
        raise ValueError(
            f"a payment keeps {MOST_NOTES} notes, so {excerpt(name)} is one too many; "
            "keep the rest in your own records, under payment.id"
        )
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int) and abs(value) <= _LARGEST:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, str):
        return shortened(str.__str__(value))  # an enum's value, and not its name
    if isinstance(value, int | float | Decimal | UUID):
        return shortened(str(Decimal(value) if isinstance(value, int) else value))
    raise TypeError(
        f"the note {excerpt(name)} is a {type(value).__name__}; "
        "give text, a number, True, False or None"
    )
