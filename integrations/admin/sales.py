"""What was earned: the report of the admin API, and the figures of the dashboard."""

from datetime import date, datetime, time, timedelta, tzinfo
from typing import Literal

from pydantic import BaseModel, ConfigDict

from x402_pricing.shop.for_operators import (
    Shop,
    Times,
    add_up,
    counted,
    latest_transfers,
    list_channels,
    make_report,
    plain,
    read_money,
    read_times,
    report_as_csv,
    steps_and_routes,
    total_matching,
    total_of_channels,
)
from x402_pricing.shop.for_operators import routes_on_record as routes_on_record

from .operations import ApiCall, ApiError, Operation, Page, csv_file, refusing

_HOUR = 3600
# A step's name and seconds, and how many of them.
_UP_TO_NOW = {"15m": ("10s", 10, 90), "24h": ("15m", 900, 96)}
_MOST_DAYS_BY_HOUR, _MOST_DAYS_BY_DAY = 3, 100
_FIRST_YEAR, _LAST_YEAR = 1980, 2200


class ReportQuery(BaseModel):
    model_config = ConfigDict(defer_build=True)
    by: Literal["day", "month", "route", "price"] = "day"
    since: str = ""
    until: str = ""
    time_zone: str = ""
    money: str = ""
    format: Literal["json", "csv"] = "json"


class Period(BaseModel):
    """`since` and `until` are for the span "period", which ends today if it has no `until`."""

    model_config = ConfigDict(defer_build=True)
    span: Literal["15m", "24h", "today", "30d", "period"] = "15m"
    since: str = ""
    until: str = ""
    time_zone: str = ""
    money: str = ""


def _report(call: ApiCall) -> object:
    query = call.query
    with refusing():
        times = read_times(query.since, query.until, query.time_zone)
        report = make_report(call.shop.store, query.by, times, read_money(query.money))
    if query.format == "json":
        return report.shown()
    return csv_file(f"report-by-{query.by}.csv", [report_as_csv(report, is_a_file=True)])


def sales(shop: Shop, period: Period) -> dict[str, object]:
    """Raises `ApiError` for a period that is wrong."""
    with refusing():
        times = read_times(period.since, period.until, period.time_zone)
        is_test = read_money(period.money)
    now = shop.settings.clock()
    step, edges = _steps(period.span, times, now)
    steps, routes = steps_and_routes(shop.store, edges, is_test)
    total = add_up(steps).shown()
    starts = (datetime.fromtimestamp(edge, times.zone) for edge in edges[:-1])
    return {
        "edges": edges,
        "times": [f"{start:%Y-%m-%d %H:%M:%S}" for start in starts],
        "step": step,
        "revenue": [plain(each.revenue) for each in steps],
        "refunded": [plain(each.refunded) for each in steps],
        "payments": [each.payments for each in steps],
        "totalRevenue": total["revenue"],
        "totalRefunded": total["refunded"],
        "totalNet": total["net"],
        "totalCollected": total["collected"],
        "totalUncollected": total["uncollected"],
        "totalPayments": total["payments"],
        "totalTestRevenue": total["test_revenue"],
        "routes": [{"route": route} | figures.shown() for route, figures in routes.items()],
        **counted(shop.store, edges, now),
    }


def _steps(span: str, times: Times, now: float) -> tuple[str, list[int]]:
    """What a step is called, and the edges."""
    for name, moment in (("since", times.since), ("until", times.until)):
        if moment is not None and span != "period":
            raise ApiError(400, f"{name}: it is only for a period; add span=period", name)
    if span in _UP_TO_NOW:
        step, seconds, count = _UP_TO_NOW[span]
        end = (int(now) // seconds + 1) * seconds
        return step, list(range(end - count * seconds, end + 1, seconds))
    zone = times.zone
    end_day = datetime.fromtimestamp(now, zone).date() + timedelta(1)
    if span != "period":
        return _steps_between(end_day - timedelta(1 if span == "today" else 30), end_day, zone)
    if times.since is None:
        raise ApiError(400, "since: a period needs its first day, such as 2026-01-31", "since")
    first_day = _day_at(times.since, zone, "since")
    if times.until is not None:
        end_day = _day_at(times.until, zone, "until")
    if end_day <= first_day:
        raise ApiError(400, "until: it is not included; give a day after since", "until")
    return _steps_between(first_day, end_day, zone)


def _day_at(moment: float, zone: tzinfo, param: str) -> date:
    earliest, latest = (_start_of(date(year, 1, 1), zone) for year in (_FIRST_YEAR, _LAST_YEAR))
    if not earliest <= moment <= latest:
        raise ApiError(400, f"{param}: give a day from {_FIRST_YEAR} to {_LAST_YEAR}", param)
    day = datetime.fromtimestamp(moment, zone).date()
    if _start_of(day, zone) != moment:
        raise ApiError(400, f"{param}: give a day with no time, such as {day}", param)
    return day


def _steps_between(first_day: date, end_day: date, zone: tzinfo) -> tuple[str, list[int]]:
    start, end, length = _start_of(first_day, zone), _start_of(end_day, zone), end_day - first_day
    if length.days <= _MOST_DAYS_BY_HOUR:
        return "hour", [*range(start, end, _HOUR), end]
    days = [first_day + timedelta(number) for number in range(1, length.days)]
    if length.days <= _MOST_DAYS_BY_DAY:
        return "day", [start, *(_start_of(day, zone) for day in days), end]
    return "month", [start, *(_start_of(day, zone) for day in days if day.day == 1), end]


def _start_of(day: date, zone: tzinfo) -> int:
    return int(datetime.combine(day, time(), zone).timestamp())


def total_of(call: ApiCall) -> dict[str, object] | None:
    """Of all the payments that a list's filters keep. None if that would take many seconds."""
    wanted, _ = call.query.read(call.shop)
    total = total_matching(call.shop, wanted._replace(before=None))
    return None if total is None else {"count": total.entries} | total.shown()


def _channels(call: ApiCall) -> dict[str, object]:
    rows, query = list_channels(call.shop.store), call.query
    page: dict[str, object] = query.listing("channels", query.of(rows), len(rows))
    transfers = latest_transfers(call.shop.store, query.limit)
    return page | {"total": total_of_channels(rows), "transfers": transfers}


OPERATIONS = (
    Operation("GET", "/api/channels", "List payment channels", _channels, query=Page),
    Operation(
        "GET", "/api/report", "Report what was earned", _report, query=ReportQuery, may_be_csv=True
    ),
)
