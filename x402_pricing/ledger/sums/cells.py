"""Adding up entries, by time, route or price."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

from ...protocol.networks import is_test_money
from ...values.money import EXACT, ZERO, exact, plain
from ..stored import Row

Axis: TypeAlias = Literal["time", "route", "price"]
# The amounts that have been sent back, by a payment's id.
Refunded: TypeAlias = Mapping[str, Sequence[Decimal]]
# As it is stored: a key, whether it is test money, and then the entries in any state, the settled
# ones, their revenue, their refunds, and what those come to. Several may have the same key.
Cell: TypeAlias = tuple[Any, bool | None, int, int, str, int, str]

_amount = lru_cache(maxsize=1024)(Decimal)  # most shops charge the same few


class Figures(NamedTuple):
    entries: int = 0  # in any state
    payments: int = 0  # settled
    revenue: Decimal = ZERO
    refunds: int = 0  # sent
    refunded: Decimal = ZERO
    uncollected: Decimal = ZERO  # a part of the revenue, which is still in channels
    test_revenue: Decimal = ZERO  # another part

    def shown(self) -> dict[str, object]:
        return {
            "revenue": plain(self.revenue),
            "refunded": plain(self.refunded),
            "net": plain(EXACT.subtract(self.revenue, self.refunded)),
            "payments": self.payments,
            "refunds": self.refunds,
            "test_revenue": plain(self.test_revenue),
            "collected": plain(EXACT.subtract(self.revenue, self.uncollected)),
            "uncollected": plain(self.uncollected),
        }


def milliseconds_of(payment_id: str) -> int:
    return int(payment_id[4:16], 16)


def cells_of(entries: Sequence[Row], refunded: Refunded, axis: Axis, grain: int) -> list[Cell]:
    """The key of a time is the start of its slot of `grain` seconds."""
    by_network: defaultdict[str | None, list[Row]] = defaultdict(list)
    for entry in entries:
        by_network[entry.get("network")].append(entry)
    return [
        cell
        for network, group in by_network.items()
        for cell in _cells(group, _keys(group, axis, grain), is_test_money(network), refunded)
    ]


@exact
def _cells(
    entries: Sequence[Row], keys: list[Any], is_test: bool | None, refunded: Refunded
) -> list[Cell]:
    charges: defaultdict[object, list[str]] = defaultdict(list)
    refunds: defaultdict[object, list[Decimal]] = defaultdict(list)
    for key, entry in zip(keys, entries, strict=True):
        if entry["state"] == "settled":
            charges[key].append(entry["charged"])
        if entry["id"] in refunded:
            refunds[key] += refunded[entry["id"]]
    cells: list[Cell] = []
    for key, count in Counter(keys).items():
        paid, sent = charges[key], refunds[key]
        revenue = sum(map(_amount, paid))
        cells.append((key, is_test, count, len(paid), str(revenue), len(sent), str(sum(sent))))
    return cells


def _keys(entries: Sequence[Row], axis: Axis, grain: int) -> list[Any]:
    if axis == "time":
        return [milliseconds_of(entry["id"]) // (1000 * grain) * grain for entry in entries]
    field = "route" if axis == "route" else "charged"
    return [entry[field] for entry in entries]


class Sums:
    """Cells, added up as they come."""

    def __init__(self) -> None:
        self._totals: dict[tuple[Any, bool | None], list[Any]] = {}

    @exact
    def add(self, cells: Iterable[Cell]) -> None:
        totals = self._totals
        for key, is_test, entries, payments, revenue, refunds, refunded in cells:
            total = totals.get((key, is_test))
            if total is None:
                total = totals[key, is_test] = [0, 0, ZERO, 0, ZERO, ZERO]
            total[0] += entries
            total[1] += payments
            total[2] += Decimal(revenue)
            if refunds:
                total[3] += refunds
                total[4] += Decimal(refunded)

    @exact
    def add_uncollected(self, entries: Sequence[Row], axis: Axis, grain: int) -> None:
        """Of entries whose cells have been added."""
        for key, entry in zip(_keys(entries, axis, grain), entries, strict=True):
            is_test = is_test_money(entry["network"])
            total = self._totals.setdefault((key, is_test), [0, 0, ZERO, 0, ZERO, ZERO])
            total[5] += _amount(entry["uncollected"])

    def by(self, name_of: Callable[[Any], Any], is_test: bool | None = None) -> dict[Any, Figures]:
        """Of test money, of real money, or of both. The keys that have one name are added up."""
        groups: defaultdict[object, list[Figures]] = defaultdict(list)
        for (key, of_tests), total in self._totals.items():
            if is_test in (None, of_tests):
                figures = Figures._make([*total, total[2] if of_tests else ZERO])
                groups[name_of(key)].append(figures)
        return {name: add_up(group) for name, group in groups.items()}


@exact
def add_up(figures: Iterable[Figures]) -> Figures:
    return Figures._make(map(sum, zip(Figures(), *figures, strict=True)))
