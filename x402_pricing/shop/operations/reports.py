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
from ...ledger.sums.cells import Axis, Figures, Sums, add_up, cells_of
from ...ledger.sums.reading import read_sums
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
    [sums] = read_sums(store, [_AXES[by]], times.since, times.until, progress=progress)
    earned = _earning(sums.by(_naming(by, times.zone), is_test))
    keys = _ranked(earned) if by == "route" else sorted(earned)
    rows = [{"key": plain(key) if by == "price" else key} | earned[key].shown() for key in keys]
    return Report(rows, add_up(earned.values()))


def _naming(by: str, zone: tzinfo) -> Callable[[Any], object]:
    if _AXES[by] != "time":
        return Decimal if by == "price" else str
    length = len("2026-01-31" if by == "day" else "2026-01")
    return lambda slot: datetime.fromtimestamp(slot, zone).date().isoformat()[:length]


def _earning(figures: Mapping[Any, Figures]) -> dict[Any, Figures]:
    return {key: each for key, each in figures.items() if each.payments or each.refunds}


def _ranked(by_route: Mapping[str, Figures]) -> list[str]:
    return sorted(sorted(by_route), key=lambda route: by_route[route].revenue, reverse=True)


def steps_and_routes(
    store: Store, edges: Sequence[int], is_test: bool | None
) -> tuple[list[Figures], dict[str, Figures]]:
    """The figures between each two `edges`, and those of each route, highest revenue first."""
    grain = FINE if any(edge % QUARTER for edge in edges) else QUARTER
    by_time, by_route = read_sums(store, ["time", "route"], edges[0], edges[-1], grain, polls=True)
    steps = by_time.by(lambda slot: bisect_right(edges, slot) - 1, is_test)
    routes = _earning(by_route.by(str, is_test))
    every_step = [steps.get(step, Figures()) for step in range(len(edges) - 1)]
    return every_step, {route: routes[route] for route in _ranked(routes)}


def total_matching(shop: Shop, wanted: Filter) -> Figures | None:
    """None if that would take many seconds."""
    parties = (wanted.payer, wanted.buyer, wanted.transaction, wanted.attention, wanted.before)
    if wanted.state not in (None, "settled") or any(each is not None for each in parties):
        return _total_of_a_search(shop, wanted)
    [sums] = read_sums(shop.store, ["route"], wanted.since, wanted.until)
    by_route = sums.by(str, wanted.is_test)
    total = by_route.get(wanted.route, Figures()) if wanted.route else add_up(by_route.values())
    return total._replace(entries=total.payments) if wanted.state else total


def _total_of_a_search(shop: Shop, wanted: Filter) -> Figures | None:
    give_up_at = time.monotonic() + _PATIENCE

    def check_the_time(what: str, rows: int) -> None:
        if time.monotonic() > give_up_at:
            raise TimeoutError

    sums = Sums()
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
            sums.add(cells_of(rows, refunded, "route", QUARTER))
            sums.add_uncollected([row for row in rows if row["uncollected"]], "route", QUARTER)
    except TimeoutError:
        return None
    return add_up(sums.by(str).values())
