"""What was earned: the report, the steps of a chart, and the total of a list. All come from the ledger."""

import time
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple

from ...errors import ConfigError, excerpt, under
from ...ledger.old_formats import Progress, no_progress
from ...ledger.search import Filter
from ...ledger.sums.blocks import FINE, QUARTER
from ...ledger.sums.cells import (
    Axis,
    Cell,
    Figures,
    add_up,
    cells_of,
    figures_by,
    figures_of,
)
from ...ledger.sums.reading import read_cells
from ...store.base import Store, in_pages
from ...values.money import plain
from ..shop import Shop
from .filters import Times

REPORT_FIELDS = ("key", *Figures().shown())
_AXES: Mapping[str, Axis] = {"day": "time", "month": "time", "route": "route", "price": "price"}
_PATIENCE = 3.0  # seconds for a total that the sums cannot give


class Report(NamedTuple):
    rows: list[dict[str, object]]
    total: Figures

    def shown(self) -> dict[str, object]:
        return {"rows": self.rows, "total": self.total.shown()}


def make_report(
    store: Store, by: str, times: Times, is_test: bool | None, progress: Progress = no_progress
) -> Report:
    with under("by"):
        if by not in _AXES:
            raise ConfigError(f"a report is not by {excerpt(by)}; use one of {', '.join(_AXES)}")
    axis = _AXES[by]
    cells = read_cells(store, [axis], times.since, times.until, progress=progress)[axis]
    earned = _earning(figures_by(_of_one_kind(cells, is_test), _naming(by, times.zone)))
    keys = _ranked(earned) if by == "route" else sorted(earned)
    rows = [{"key": plain(key) if by == "price" else key} | earned[key].shown() for key in keys]
    return Report(rows, add_up(earned.values()))


def _naming(by: str, zone: tzinfo) -> Callable[[Any], object]:
    if _AXES[by] != "time":
        return Decimal if by == "price" else str
    length = len("2026-01-31" if by == "day" else "2026-01")
    return lambda slot: datetime.fromtimestamp(slot, zone).date().isoformat()[:length]


def _of_one_kind(cells: list[Cell], is_test: bool | None) -> list[Cell]:
    return cells if is_test is None else [cell for cell in cells if cell[1] == is_test]


def _earning(figures: Mapping[Any, Figures]) -> dict[Any, Figures]:
    return {key: each for key, each in figures.items() if each.payments or each.refunds}


def _ranked(by_route: Mapping[str, Figures]) -> list[str]:
    return sorted(sorted(by_route), key=lambda route: by_route[route].revenue, reverse=True)


def steps_and_routes(
    store: Store, edges: Sequence[int], is_test: bool | None
) -> tuple[list[Figures], dict[str, Figures]]:
    """The figures between each two `edges`, and those of each route, highest revenue first."""
    grain = FINE if any(edge % QUARTER for edge in edges) else QUARTER
    cells = read_cells(store, ["time", "route"], edges[0], edges[-1], grain)
    steps = figures_by(
        _of_one_kind(cells["time"], is_test), lambda slot: bisect_right(edges, slot) - 1
    )
    routes = _earning(figures_by(_of_one_kind(cells["route"], is_test), str))
    every_step = [steps.get(step, Figures()) for step in range(len(edges) - 1)]
    return every_step, {route: routes[route] for route in _ranked(routes)}


def total_matching(shop: Shop, wanted: Filter) -> Figures | None:
    """None if that would take many seconds."""
    parties = (wanted.payer, wanted.buyer, wanted.transaction, wanted.attention, wanted.before)
    if wanted.state not in (None, "settled") or any(each is not None for each in parties):
        return _total_of_a_search(shop, wanted)
    cells = read_cells(shop.store, ["route"], wanted.since, wanted.until)["route"]
    on_the_route = [cell for cell in cells if wanted.route in (None, cell[0])]
    total = figures_of(_of_one_kind(on_the_route, wanted.is_test))
    return total._replace(entries=total.payments) if wanted.state else total


def _total_of_a_search(shop: Shop, wanted: Filter) -> Figures | None:
    give_up_at = time.monotonic() + _PATIENCE

    def check_the_time(what: str, rows: int) -> None:
        if time.monotonic() > give_up_at:
            raise TimeoutError

    cells: list[Cell] = []
    try:
        for rows in in_pages(shop.search(progress=check_the_time).rows(wanted)):
            refunded = {
                row["id"]: [
                    Decimal(refund["amount"])
                    for refund in row["refunds"]
                    if refund["state"] == "sent"
                ]
                for row in rows
                if row["refunds"]
            }
            cells += cells_of(rows, refunded, ["route"], QUARTER)["route"]
    except TimeoutError:
        return None
    return figures_of(cells)
