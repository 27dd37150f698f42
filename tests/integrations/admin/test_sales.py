"""The report, Home's periods, filters that work or are refused, and CSV."""

import csv
import io
import json
import os
import subprocess
from datetime import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path

import pytest

from x402_pricing.integrations.admin.operations import ApiCall, ApiError
from x402_pricing.integrations.admin.payments import PaymentFilter
from x402_pricing.integrations.admin.sales import Period, sales, total_of
from x402_pricing.ledger.entries import Entry, OpenPayment, id_at
from x402_pricing.ledger.writes import write_pending
from x402_pricing.shop.operations import reports
from x402_pricing.values.durations import iso_time

from ...support.commands import cli
from ...support.operators import KEYS, OVERRIDES, PRICES, admin_of
from ...support.servers import CLI

LOS_ANGELES = "America/Los_Angeles"


@pytest.fixture
def shop(pricing, new_store, clock, monkeypatch):
    """Three sales around the end of January in Los Angeles, of which the last is of test money."""
    monkeypatch.setenv("X402_STORE", new_store("sqlite"))
    selling = pricing({"routes": {"GET /new": "$1"}}, store=os.environ["X402_STORE"], clock=clock)
    shop = selling._shop
    shop.admin = admin_of(selling)

    def add(time, route, price, network="eip155:8453", **more):
        moment, amount = datetime.fromisoformat(time).timestamp(), Decimal(price)
        entry = Entry(id_at(moment) + "0" * 20, iso_time(moment), route, amount, [], "settled")
        entry = entry._replace(payer="0xab", charged=amount, network=network, **more)
        shop.store.transact(partial(write_pending, entry=entry, open_payment=OpenPayment()))

    shop.add = add
    add("2027-01-31T07:59:59.999Z", "POST /x", "10")
    add("2027-02-01T07:59:59.999Z", "GET /y", "0.5")
    add("2027-02-01T08:00:00.000Z", "POST /y", "9", "eip155:84532")
    return shop


@pytest.mark.parametrize(
    ("query", "revenue"),
    [
        ({}, {"2027-01-31": "10", "2027-02-01": "9.5"}),
        ({"by": "month", "time_zone": LOS_ANGELES}, {"2027-01": "10.5", "2027-02": "9"}),
        (
            {"since": "2027-01-31", "until": "2027-02-01", "time_zone": LOS_ANGELES},
            {"2027-01-31": "0.5"},
        ),
        ({"since": "2027-02-01T13:45+05:45", "time_zone": LOS_ANGELES}, {"2027-02-01": "9"}),
        ({"by": "route"}, {"POST /x": "10", "POST /y": "9", "GET /y": "0.5"}),
        ({"by": "price"}, {"0.5": "0.5", "9": "9", "10": "10"}),
        ({"by": "price", "money": "real"}, {"0.5": "0.5", "10": "10"}),
        ({"since": "0001-01-01", "until": "9999-12-31", "money": "test"}, {"2027-02-01": "9"}),
        ({"until": "1900-01-01"}, {}),
    ],
)
def test_the_api_and_the_command_give_one_report(shop, query, revenue):
    report = shop.admin.get("/api/report", params=query).json()
    assert [(row["key"], row["revenue"]) for row in report["rows"]] == list(revenue.items())
    assert Decimal(report["total"]["net"]) == sum(map(Decimal, revenue.values()))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in query.items()]
    assert json.loads(cli("report", "--format=json", *flags).out) == report
    as_text = [{name: str(value) for name, value in row.items()} for row in report["rows"]]
    file = shop.admin.get("/api/report", params=query | {"format": "csv"}).text
    for text in (file, cli("report", "--format=csv", *flags).out):
        assert list(csv.DictReader(io.StringIO(text))) == as_text


def test_test_money_is_never_in_a_total_unannounced(shop):
    assert shop.admin.get("/api/report").json()["total"]["test_revenue"] == "9"
    mixed = cli("report", "--by", "month")
    assert mixed.out.splitlines()[-1].split() == ["total", "$19.50", "$0.00", "$19.50", "3", "0"]
    assert "$9.00 of the revenue is test money" in mixed.err
    assert cli("report", "--money", "real").err == ""
    assert cli("report", "--money", "test").out.endswith("All of it is test money.\n")


def test_zones_need_no_database_on_the_machine(shop):
    command = [*CLI, "report", "--by=month", "--format=csv", f"--time-zone={LOS_ANGELES}"]
    done = subprocess.run(command, env=os.environ | {"PYTHONTZPATH": ""}, capture_output=True)
    assert done.stdout.splitlines()[1].startswith(b"2027-01,10.5,")


@pytest.mark.parametrize(
    ("period", "step", "steps", "first", "last"),
    [
        ({}, "10s", 90, "2027-03-14 04:45:10", "2027-03-14 05:00:00"),
        ({"span": "24h"}, "15m", 96, "2027-03-13 04:15:00", "2027-03-14 05:00:00"),
        ({"span": "today"}, "hour", 23, "2027-03-14 00:00:00", "2027-03-14 23:00:00"),
        ({"span": "30d"}, "day", 30, "2027-02-13 00:00:00", "2027-03-14 00:00:00"),
        (
            {"span": "period", "since": "2027-01-01", "until": "2027-02-01"},
            *("day", 31, "2027-01-01 00:00:00", "2027-01-31 00:00:00"),
        ),
        (
            {"span": "period", "since": "2026-06-15"},
            *("month", 10, "2026-06-15 00:00:00", "2027-03-01 00:00:00"),
        ),
        (  # it has no midnight
            {"span": "period", "since": "2027-03-14", "time_zone": "America/Havana"},
            *("hour", 23, "2027-03-14 01:00:00", "2027-03-14 23:00:00"),
        ),
    ],
)
def test_the_steps_of_a_period_follow_the_local_clock(
    shop, clock, period, step, steps, first, last
):
    clock.set("2027-03-14T12:00:00")
    home = sales(shop, Period(**{"time_zone": LOS_ANGELES} | period))
    assert (home["step"], home["times"][0], home["times"][-1]) == (step, first, last)
    assert len(home["edges"]) - 1 == len(home["times"]) == len(home["revenue"]) == steps


@pytest.mark.parametrize(
    ("period", "param"),
    [
        ({"time_zone": "Mars/Olympus"}, "time_zone"),
        ({"span": "today", "since": "2027-01-01"}, "since"),
        ({"span": "period"}, "since"),
        ({"span": "period", "since": "0001-01-01"}, "since"),
        ({"span": "period", "since": "2027-01-01T09:01"}, "since"),
        ({"span": "period", "since": "2027-01-01", "until": "2027-01-01"}, "until"),
        ({"span": "period", "since": "2027-01-01", "until": "9999-12-31"}, "until"),
    ],
)
def test_a_wrong_period_names_its_key(shop, period, param):
    with pytest.raises(ApiError) as refusal:
        sales(shop, Period(**period))
    assert (refusal.value.status, refusal.value.param) == (400, param)


def test_a_total_that_would_take_long_is_left_out(shop, monkeypatch):
    monkeypatch.setattr(reports, "_PATIENCE", -1)
    assert total_of(ApiCall(shop, "", PaymentFilter(payer="0xab"), None, "")) is None
    assert total_of(ApiCall(shop, "", PaymentFilter(route="/x"), None, ""))["net"] == "10"


@pytest.mark.parametrize(
    ("url", "param", "words"),
    [
        ("/api/payments?status=refused", "status", "did you mean state?"),
        ("/api/payments?offset=100", "offset", "did you mean before?"),
        ("/api/payments?state=settled&state=refused", "state", "twice"),
        ("/api/payments?since=2027-02-01&until=2027-01-01", "until", "before since"),
        ("/api/payments?route=/y", "route", "GET /y or POST /y"),
        ("/api/payments?route=/z", "route", "no payment is on the route"),
        ("/api/report?timezone=UTC", "timezone", "did you mean time_zone?"),
        ("/api/report?route=/x", "route", "use one of by, since"),
        ("/api/report?time_zone=../x", "time_zone", "IANA"),
        ("/api/report?until=May", "until", "not a time"),
        ("/api/report?money=fake", "money", "real, test or all"),
        ("/api/buyers?q=acme", "q", "did you mean search?"),
        (f"{KEYS}?team_id=1", "team_id", "use one of"),
        (f"{OVERRIDES}?scope=global", "scope", "scope_kind"),
        (f"{PRICES}?fee_id=fee_pro", "fee_id", "feeId"),
        ("/api/governance/audit?page=2", "page", "did you mean offset?"),
    ],
)
def test_a_filter_that_cannot_work_is_refused(shop, url, param, words):
    answer = shop.admin.get(url)
    error = answer.json()["error"]
    assert (answer.status_code, error["param"], words in error["message"]) == (400, param, True)


def test_keys_that_ask_for_nothing_are_let_through(shop):
    for url in ("/api/payments", KEYS, PRICES):
        query = "_=1767225600&0.123&from_memory=true&offset=0&limit=5&limit=5"
        assert shop.admin.get(f"{url}?{query}").json() == shop.admin.get(f"{url}?limit=5").json()


def test_a_route_is_found_however_the_settings_would_take_it(shop):
    listed = lambda route: shop.admin.get("/api/payments", params={"route": route}).json()  # noqa: E731
    for route in ("POST /x", "post /x", "/x", " POST  /x/ "):
        assert [row["route"] for row in listed(route)["payments"]] == ["POST /x"]
        assert "1 of 1" in cli("payments", "--route", route).out
    assert listed("GET /new") == {"payments": [], "has_more": False}
    assert "did you mean GET /y" in listed("GET /x")["warnings"][0]
    assert "did you mean GET /y" in cli("payments", "--route", "GET /x").err
    shop.add("2027-01-01T00:00Z", "* /y", "1")
    assert [row["route"] for row in listed("/y")["payments"]] == ["* /y"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("payments --state settled --state refused", "--state is given 2 times"),
        ("payments --since 2027-01-01 reconcile", "--since is for the list"),
        ("payments --since 2027-02-01 --until 2027-01-01", "--until: "),
        ("payments --output a.csv", "add --format csv"),
        ("report --time-zone PST", "--time-zone: "),
        ("report --by week", "--by: "),
        ("report --by day --by route", "--by is given 2 times"),
        ("report --format csv --output no/a.csv", "cannot write"),
    ],
)
def test_an_option_that_cannot_work_is_refused(shop, command, words):
    result = cli(*command.split())
    assert (result.code, result.out, words in result.err) == (1, "", True)


def test_a_file_is_for_a_spreadsheet_and_a_pipe_for_a_program(shop):
    more = {"buyer": "0012345", "steps": ["7 \u00d7 $1", "=1+1"], "reason": "@SUM(A1)"}
    shop.add("2027-03-01T08:00Z", "GET /łódź", "7", usage={"model": "模型"}, **more)
    flags = ("payments", "--format=csv", "--since=2027-03-01")
    [piped] = csv.DictReader(io.StringIO(cli(*flags).out))
    assert (piped["id"][:4], piped["buyer"], piped["reason"]) == ("pay_", "0012345", "'@SUM(A1)")

    assert cli(*flags, f"--time-zone={LOS_ANGELES}", "--output=a.csv").out == ""
    file = Path("a.csv").read_bytes()
    assert (file[:6], file.count(b"\r\n"), file.count(b"\n")) == (b"\xef\xbb\xbfid,", 2, 2)
    [row] = csv.DictReader(io.StringIO(file.decode("utf-8-sig")))
    changed = {"buyer": "'0012345", "steps": "7 \u00d7 $1;' =1+1"}
    assert row == piped | changed | {"local_time": "2027-03-01 00:00:00"}
    assert row["usage"] == '{"model": "模型"}'
    assert shop.admin.get("/api/report?by=route&format=csv").content[:6] == b"\xef\xbb\xbfkey"
