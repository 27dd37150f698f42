"""Finding passes without knowing their names: by who holds them, and by the routes that they open."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..store.drafts import Values
from .marks import mark_changed

HOLDERS = "passes:"
_ROUTES = "routes_with_passes"
_KEPT_FOR = 400 * 86_400  # after its end, since the tab that it went on may be paid late
_SLACK = 86_400  # so that a route's entry is written once a day, not by every purchase


class Indexed(NamedTuple):
    key: str
    name: str
    until: float | None  # a wallet may renew it, and that renewal is not a known buyer's

    def is_open(self, now: float) -> bool:
        return now < _end(self.until)


def passes_of(txn: Values, holder: str) -> list[Indexed]:
    return [Indexed(*entry) for entry in txn.get(HOLDERS + holder) or ()]


def index_pass(
    txn: Values, holder: str, key: str, name: str, until: float | None, now: float
) -> None:
    listed = passes_of(txn, holder)
    if any(each.key == key and _end(each.until) >= _end(until) for each in listed):
        return
    kept = [each for each in listed if each.key != key and each.is_open(now - _KEPT_FOR)]
    txn.set(HOLDERS + holder, [*kept, Indexed(key, name, until)])
    mark_changed(txn, holder)


def note_routes(txn: Values, routes: Iterable[str], until: float | None) -> None:
    noted = txn.get(_ROUTES) or {}
    later = [each for each in routes if each not in noted or _end(noted[each]) < _end(until)]
    if later:
        txn.set(_ROUTES, noted | dict.fromkeys(later, until and until + _SLACK))


def routes_with_passes(txn: Values, now: float) -> set[str]:
    """Those that a pass may still open, whatever they sell today."""
    return {route for route, until in (txn.get(_ROUTES) or {}).items() if now < _end(until)}


def _end(until: float | None) -> float:
    return math.inf if until is None else until
