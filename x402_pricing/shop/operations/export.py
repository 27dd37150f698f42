"""Payments as CSV."""

import csv
import io
import json
from collections.abc import Iterable, Iterator

from ...errors import printable
from ...ledger.stored import FIELDS, Row
from ...store.base import in_pages
from ...values.money import to_number


def as_csv(rows: Iterable[Row]) -> Iterator[str]:
    """Many lines at a time."""
    yield ",".join(FIELDS) + "\n"
    for page in in_pages(rows):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([_cell(value) for value in row.values()] for row in page)
        yield text.getvalue()


def _cell(value: object) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = "; ".join(value)
    elif isinstance(value, dict | list | bool):
        value = json.dumps(value)
    text = printable(value)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and to_number(text) is None
    return f"'{text}" if is_formula else text
