from decimal import Decimal

import pytest

from x402_pricing import ConfigError, access_pass, schedule, window

from ...support.commands import price_of, tried
from ...support.shops import without_quote


def office_hours(zone, price="$2", fallback="$1"):
    by_day = window(price, start_hour=9, end_hour=16, days="mon,tue,wed,thu,fri")
    return schedule(by_day, fallback=fallback, time_zone=zone)


@pytest.mark.parametrize(
    ("zone", "last_outside", "first_inside"),
    [
        ("Asia/Shanghai", "2027-01-04T00:59:59", "2027-01-04T01:00:00"),
        ("Asia/Kathmandu", "2027-01-04T03:14:59", "2027-01-04T03:15:00"),
        ("Pacific/Auckland", "2027-01-03T19:59:59", "2027-01-03T20:00:00"),  # Sunday in UTC
        ("America/New_York", "2027-03-12T13:59:59", "2027-03-12T14:00:00"),
        ("America/New_York", "2027-03-15T12:59:59", "2027-03-15T13:00:00"),  # summer time
        ("utc", "2027-01-04T08:59:59", "2027-01-04T09:00:00"),
    ],
)
def test_windows_go_by_the_zones_clock(pricing, clock, zone, last_outside, first_inside):
    shop, prices = pricing({"routes": {"POST /x": office_hours(zone)}}, clock=clock), []
    for moment in (last_outside, first_inside):
        clock.set(moment)
        prices.append(price_of(shop))
    assert prices == ["$1.00", "$2.00"]


@pytest.mark.parametrize("is_nested", [False, True])
def test_in_a_file(pricing, clock, is_nested):
    windows, more = [{"price": "$2", "start_hour": 20}], {"timeZone": "Asia/Shanghai"}
    given = (
        {"schedule": {"windows": windows, **more}} if is_nested else {"schedule": windows, **more}
    )
    shop = pricing({"routes": {"POST /x": {"price": given}}}, clock=clock)
    assert tried(shop)["steps"] == ["window 20:00-23:59 Asia/Shanghai", "$2.00"]


@pytest.mark.parametrize("zone", ["Shanghai", "+08:00", "../etc/passwd", "", "Asia", 8])
def test_an_unknown_zone_is_refused(zone):
    with pytest.raises(ConfigError, match="IANA"):
        office_hours(zone)


def test_a_payment_with_no_quote_crosses_an_hour_that_begins_at_a_quarter_past(sell_on, clock):
    clock.set("2027-01-04T11:14:50")
    shop = sell_on("asgi", {"GET /x": office_hours("Asia/Kathmandu", "$1", "$2")}, clock=clock)
    clock.set("2027-01-04T03:14:50")
    paid = without_quote(shop.sign())
    clock.set("2027-01-04T03:15:10")
    assert (shop.get("/x", headers=paid).status_code, shop.spent) == (200, Decimal(2))


def test_a_pass_for_the_zones_night_opens_nothing_by_its_day(sell_on, clock):
    price = office_hours("Asia/Shanghai", "$2", access_pass("$0.50", "7d"))
    clock.set("2027-01-04T12:00:00")
    shop = sell_on("asgi", {"GET /x": price}, clock=clock)
    token = {"payment-pass": shop.buy().headers["payment-pass"]}
    statuses = []
    for moment in ("2027-01-05T02:00:00", "2027-01-05T13:00:00"):
        clock.set(moment)
        statuses.append(shop.get("/x", headers=token).status_code)
    assert statuses == [402, 200]
