"""What a model's usage cost, as a sum that a person can check."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from ...values.money import ZERO, exact, format_money
from ...values.tariff import TIMES, counted
from .card import Card, Line
from .fields import MULTIPLIER

_MOST_TERMS = 6
_FILLER = re.compile(r"_cost|_per(?=_)|_tokens?")


class _Term(NamedTuple):
    model: str
    field: str
    rate: Decimal | None  # None if it has tiers


# Each term's units and cost. It is replaced whole, so that another thread may read it.
Workings: TypeAlias = Mapping[_Term, tuple[Decimal, Decimal]]


@exact
def with_lines(workings: Workings, card: Card, lines: Iterable[Line]) -> Workings:
    more = dict(workings)
    for field, units, cost in lines:
        rate = card.rates[field]
        term = _Term(card.model, field, rate if isinstance(rate, Decimal) else None)
        units_before, cost_before = more.get(term, (ZERO, ZERO))
        more[term] = units_before + units, cost_before + cost
    return more


@exact
def total_of(workings: Workings) -> Decimal:
    return sum((cost for _, cost in workings.values()), ZERO)


@exact
def in_words(workings: Workings) -> str:
    """Each model, and its counts times their rates. Those of tokens are for a million."""
    terms, model = [], None
    for term, (units, cost) in list(workings.items())[:_MOST_TERMS]:
        lead = "" if term.model == model else f"{term.model}: "
        terms.append(lead + _term_in_words(term, units, cost))
        model = term.model
    if rest := dict(list(workings.items())[_MOST_TERMS:]):
        terms.append(f"{format_money(total_of(rest))} for the rest")
    summed = " + ".join(terms).replace("+ $-", "- $") or "nothing"
    return f"{summed} = {format_money(total_of(workings))}"


def _term_in_words(term: _Term, units: Decimal, cost: Decimal) -> str:
    if term.field.startswith(MULTIPLIER):
        return f"{format_money(cost)} for {term.field.removeprefix(MULTIPLIER)}"
    name, is_of_tokens = _read_field(term.field)
    if term.rate is None:
        return f"{format_money(cost)} for {counted(units)} {name} in tiers"
    rate = f"{format_money(term.rate.scaleb(6))}/M" if is_of_tokens else format_money(term.rate)
    return f"{counted(units)} {name} {TIMES} {rate}"


@lru_cache(maxsize=256)
def _read_field(field: str) -> tuple[str, bool]:
    """Its unit in few words, and whether that is a token."""
    name = _FILLER.sub("", field).replace("_", " ")
    return name.replace("read input", "read"), "_token" in field.replace("_tokens", "")
