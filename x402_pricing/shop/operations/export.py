"""Payments and reports as CSV: plain for a program, or as a file that a spreadsheet opens rightly."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, tzinfo

from ...errors import printable
from ...ledger.stored import FIELDS, Row
from ...store.base import in_pages
from ...values.money import to_number
from .reports import REPORT_FIELDS, Report

_UTF8_MARK = "\ufeff"  # without it, Excel reads the machine's own code page
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
# Where a comma is the decimal mark, a spreadsheet begins a new cell at each semicolon.
_BEFORE_A_FORMULA = re.compile(rf'(?<=;)(?=[ "]*[{re.escape("".join(_FORMULA_STARTS))}])')
_SAFE_NUMBER = re.compile(r"[1-9][0-9]{0,10}")  # a longer one is shown as 1.23E+11
_NAMES = ("payer", "buyer", "transaction", "reason")  # text, even if it looks like a number


def payments_as_csv(rows: Iterable[Row], zone: tzinfo | None, is_a_file: bool) -> Iterator[str]:
    """Many lines at a time. With a `zone`, a last column has the time as a spreadsheet reads one."""
    fields: Sequence[str] = FIELDS
    if zone:
        fields = (*FIELDS, "local_time")
        rows = (row | {"local_time": local_time(row["time"], zone)} for row in rows)
    if is_a_file:
        yield _UTF8_MARK
    yield from _lines(rows, fields, is_a_file)


def report_as_csv(report: Report, is_a_file: bool) -> str:
    """It has no row for the total, which would double the sum of a column."""
    text = "".join(_lines(report.rows, REPORT_FIELDS, is_a_file))
    return _UTF8_MARK + text if is_a_file and not text.isascii() else text


def local_time(iso_time: str, zone: tzinfo) -> str:
    return f"{datetime.fromisoformat(iso_time).astimezone(zone):%Y-%m-%d %H:%M:%S}"


def _lines(rows: Iterable[Row], fields: Sequence[str], is_a_file: bool) -> Iterator[str]:
    ending = "\r\n" if is_a_file else "\n"  # on Windows, standard output adds its own \r
    cell_of: Callable[[str, object], str] = _cell_in_a_file if is_a_file else _cell
    yield ",".join(fields) + ending
    for page in in_pages(rows):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator=ending)
        writer.writerows([cell_of(field, row[field]) for field in fields] for row in page)
        yield text.getvalue()


def _cell(field: str, value: object) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = "; ".join(value)
    elif isinstance(value, dict | list | bool):
        readable = json.dumps(value, ensure_ascii=False)
        value = readable if readable.isprintable() else json.dumps(value)
    text = printable(value)
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) and to_number(text) is None
    return f"'{text}" if is_formula else text


def _cell_in_a_file(field: str, value: object) -> str:
    text = _cell(field, value)
    if field in _NAMES and to_number(text) is not None and not _SAFE_NUMBER.fullmatch(text):
        return f"'{text}"  # it would lose a sign, zeros or digits
    return _BEFORE_A_FORMULA.sub("'", text) if ";" in text else text
