"""Adding up entries, by time, route or price."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias

from ...protocol.networks import TEST_NETWORKS
from ...values.money import EXACT, ZERO, exact, plain
from ..stored import Row

Axis: TypeAlias = Literal["time", "route", "price"]
# The amounts that have been sent back, by a payment's id.
Refunded: TypeAlias = Mapping[str, Sequence[Decimal]]
# As it is stored: a key, whether it is test money, and then the entries in any state, the settled
# ones, their revenue, their refunds, and what those come to. Several may have the same key.
Cell: TypeAlias = tuple[Any, bool, int, int, str, int, str]
Cells: TypeAlias = dict[Axis, list[Cell]]

_TEST_NETWORKS = frozenset(TEST_NETWORKS)


class Figures(NamedTuple):
    entries: int = 0  # in any state
    payments: int = 0  # settled
    revenue: Decimal = ZERO
    refunds: int = 0  # sent
    refunded: Decimal = ZERO
    test_revenue: Decimal = ZERO  # a part of the revenue

    def shown(self) -> dict[str, object]:
        return {
            "revenue": plain(self.revenue),
            "refunded": plain(self.refunded),
            "net": plain(EXACT.subtract(self.revenue, self.refunded)),
            "payments": self.payments,
            "refunds": self.refunds,
            "test_revenue": plain(self.test_revenue),
        }


def is_test_money(entry: Row) -> bool:
    return entry.get("network") in _TEST_NETWORKS


def milliseconds_of(payment_id: str) -> int:
    return int(payment_id[4:16], 16)


@exact
def cells_of(entries: Sequence[Row], refunded: Refunded, axes: Iterable[Axis], grain: int) -> Cells:
    """The key of a time is the start of its slot of `grain` seconds."""
    are_tests = [is_test_money(entry) for entry in entries]
    cells: Cells = {}
    for axis in axes:
        groups: defaultdict[tuple[object, bool], list[Row]] = defaultdict(list)
        keys = zip(_keys(entries, axis, grain), are_tests, strict=True)
        for key, entry in zip(keys, entries, strict=True):
            groups[key].append(entry)
        cells[axis] = [_cell(*key, group, refunded) for key, group in groups.items()]
    return cells


def _keys(entries: Sequence[Row], axis: Axis, grain: int) -> list[Any]:
    if axis == "time":
        return [milliseconds_of(entry["id"]) // (1000 * grain) * grain for entry in entries]
    field = "route" if axis == "route" else "charged"
    return [entry[field] for entry in entries]


def _cell(key: object, is_test: bool, entries: Sequence[Row], refunded: Refunded) -> Cell:
    charges = [entry["charged"] for entry in entries if entry["state"] == "settled"]
    revenue = sum(map(Decimal, charges))
    refunds: list[Decimal] = []
    if refunded:
        refunds = [amount for entry in entries for amount in refunded.get(entry["id"], ())]
    return key, is_test, len(entries), len(charges), str(revenue), len(refunds), str(sum(refunds))


@exact
def figures_of(cells: Sequence[Cell]) -> Figures:
    if not cells:
        return Figures()
    _, are_tests, entries, payments, revenues, refunds, refunded = zip(*cells, strict=True)
    amounts = list(map(Decimal, revenues))
    of_tests = (amount for amount, is_test in zip(amounts, are_tests, strict=True) if is_test)
    return Figures(
        entries=sum(entries),
        payments=sum(payments),
        revenue=sum(amounts, ZERO),
        refunds=sum(refunds),
        refunded=sum((Decimal(amount) for amount in refunded if amount != "0"), ZERO),
        test_revenue=sum(of_tests, ZERO),
    )


@exact
def add_up(figures: Iterable[Figures]) -> Figures:
    totals: list[Any] = [sum(column) for column in zip(Figures(), *figures, strict=True)]
    return Figures(*totals)


def figures_by(cells: Iterable[Cell], name_of: Callable[[Any], Any]) -> dict[Any, Figures]:
    """The cells whose keys have the same name are added up."""
    by_key: defaultdict[object, list[Cell]] = defaultdict(list)
    for cell in cells:
        by_key[cell[0]].append(cell)
    by_name: defaultdict[object, list[Cell]] = defaultdict(list)
    for key, group in by_key.items():
        by_name[name_of(key)] += group
    return {name: figures_of(group) for name, group in by_name.items()}
