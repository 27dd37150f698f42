"""Reading what an operator asks for. A filter works or is refused, and empty text, as a form sends it, is none."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from difflib import get_close_matches
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ...errors import ConfigError, excerpt, under
from ...ledger.entries import PAYMENT_ID, STATES
from ...ledger.search import Filter
from ...ledger.stored import PAYMENTS
from ...ledger.sums.reading import read_sums
from ...ledger.tags import tag_for
from ...values.hours import parse_zone
from ...web.patterns import ANY_METHOD
from ..shop import Shop

_IS_TEST = {"": None, "all": None, "real": False, "test": True}


class Times(NamedTuple):
    since: float | None
    until: float | None  # which is not included
    zone: tzinfo


def read_zone(time_zone: str | None) -> tzinfo:
    with under("time_zone"):
        name = parse_zone(time_zone or "UTC")
    return ZoneInfo(name) if name else UTC


def read_times(since: str | None, until: str | None, time_zone: str | None) -> Times:
    zone = read_zone(time_zone)
    with under("since"):
        start = _read_time(since, zone) if since else None
    with under("until"):
        end = _read_time(until, zone) if until else None
        if start is not None and end is not None and end < start:
            raise ConfigError(f"{excerpt(until)} is before since; give a later time")
    return Times(start, end, zone)


def _read_time(text: str, zone: tzinfo) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ConfigError(
            f"{excerpt(text)} is not a time; write 2026-01-31 or 2026-01-31T09:00"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def read_money(money: str | None) -> bool | None:
    """Whether only test money is wanted, or only real."""
    with under("money"):
        if (money or "") not in _IS_TEST:
            raise ConfigError(f"{excerpt(money)} is no kind of money; use real, test or all")
    return _IS_TEST[money or ""]


def read_filter(
    shop: Shop,
    *,
    state: str | None,
    route: str | None,
    payer: str | None,
    buyer: str | None,
    transaction: str | None,
    attention: bool | None,
    money: str | None,
    since: str | None,
    until: str | None,
    time_zone: str | None,
    before: str | None,
) -> tuple[Filter, list[str]]:
    """With warnings."""
    with under("state"):
        if state and state not in STATES:
            raise ConfigError(f"{excerpt(state)} is not a state; use one of {', '.join(STATES)}")
    with under("before"):
        if before and not re.fullmatch(PAYMENT_ID, before):
            raise ConfigError(f"{excerpt(before)} is not a payment's id; for a time, use until")
    times = read_times(since, until, time_zone)
    with under("route"):
        name, warnings = _read_route(shop, route) if route else (None, [])
    wanted = Filter(
        state=state or None,
        route=name,
        payer=(payer or "").strip() or None,
        buyer=(buyer or "").strip() or None,
        transaction=(transaction or "").strip() or None,
        attention=attention,
        since=times.since,
        before=before or None,
        until=times.until,
        is_test=read_money(money),
    )
    return wanted, warnings


def routes_on_record(shop: Shop) -> list[str]:
    """Every route that has an entry, in any state."""
    [sums] = read_sums(shop.store, ["route"], None, None)
    return sorted(sums.by(str))


def _read_route(shop: Shop, text: str) -> tuple[str, list[str]]:
    """Its name in the ledger. It may be written in any way that the settings take."""
    configured = {route.name for route in shop.routes.every()}
    tagged = shop.store.items(PAYMENTS, tag=tag_for("route", text))
    if text in configured or next((row["route"] for _, row in tagged), None) == text:
        return text, []
    known = sorted(configured.union(routes_on_record(shop)))
    meant = [text] if text in known else _routes_meant(text, known)
    if len(meant) == 1:
        return meant[0], []
    if meant:
        raise ConfigError(f"{excerpt(text)} may be {' or '.join(meant)}; give one of those")
    close = get_close_matches(text, known, 3)
    hint = f"did you mean {' or '.join(close)}?" if close else 'write one as "GET /weather"'
    problem = f"no payment is on the route {excerpt(text)}; {hint}"
    if not all(_method_and_path(text)):
        raise ConfigError(problem)
    return text, [problem]  # it may be priced in code that we do not see, and not be sold yet


def _routes_meant(text: str, known: Sequence[str]) -> list[str]:
    method, path = _method_and_path(text)
    on_the_path = [name for name in known if _method_and_path(name)[1] == path]
    same = [name for name in on_the_path if _method_and_path(name)[0] == (method or ANY_METHOD)]
    return same if same or method else on_the_path


def _method_and_path(text: str) -> tuple[str, str]:
    words = text.split(None, 1)
    method, path = words if len(words) == 2 else ("", text)
    return method.upper(), path.strip().rstrip("/") or "/"
