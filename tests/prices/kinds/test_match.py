import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError, match, schedule, when, window
from x402_pricing.errors import RequestError
from x402_pricing.prices.kinds.conditions import glob

from ...support.commands import price_of, tried
from ...support.shops import OTHER_SELLER


@given(st.text("ab*?[\n", max_size=8), st.text("ab*?[\n", max_size=10))
def test_a_glob_agrees_with_a_regular_expression(pattern, text):
    reference = re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), text, re.DOTALL)
    assert glob(pattern)(text) == bool(reference)


def test_a_glob_that_would_make_a_regular_expression_backtrack_for_ever():
    assert not glob("*a" * 50 + "*b*")("a" * 1_000_000)


@pytest.mark.parametrize(
    ("expected", "hits", "misses"),
    [
        ("*", ["", 0, False, [], {}], [None]),
        (5, [5, 5.0, "5", "5.0"], [6, "five", [5], True]),
        ("5", [5, "5", 5.0], ["05", 55]),
        (True, [True, "true"], [1, "yes", False]),
        (["a", "b*", 3], ["a", "bc", 3], ["c", None]),
        ({"gt": 10, "lte": 20}, [10.5, "11", 20, " 1_5 "], [10, 21, "x", None, True]),
        ({"gte": 100}, [100, float("inf"), "1e400", "Infinity"], [99, float("-inf")]),
    ],
)
def test_conditions(pricing, expected, hits, misses):
    shop = pricing({"routes": {"POST /x": match(when({"body.v": expected}, "$2"), fallback="$1")}})
    assert [price_of(shop, body={"v": v}) for v in hits + misses] == ["$2.00"] * len(hits) + [
        "$1.00"
    ] * len(misses)


def test_nan_does_not_slip_past_a_limit(pricing):
    shop = pricing({"routes": {"POST /x": match(when({"body.v": {"gt": 1}}, "$2"), fallback="$1")}})
    with pytest.raises(RequestError, match="NaN"):
        price_of(shop, body={"v": float("nan")})


def test_a_rule_can_have_its_own_wallet_and_says_that_it_matched(pricing):
    shop = pricing(
        {"routes": {"POST /x": match(when({"query.a": 1}, "$2", pay_to=OTHER_SELLER))}},
        defaults={"price": "$3"},
    )
    priced = tried(shop, "/x?a=1")
    assert (priced["accepts"][0]["payTo"], priced["steps"]) == (
        OTHER_SELLER,
        ["rule 1: query.a is 1", "$2.00"],
    )
    assert price_of(shop) == "$3.00"


@pytest.mark.parametrize(
    "where",
    [{"body.v": None}, {"body.v": []}, {"body.v": {"above": 1}}, {"body.": 1}, {"query": 1}, []],
)
def test_refuses_a_rule_it_cannot_read(where):
    with pytest.raises(ConfigError):
        when(where, "$1")


@pytest.mark.parametrize(
    ("moment", "price"),
    [
        ("2027-01-04T08:59:59", "$1.00"),
        ("2027-01-04T09:00:00", "$3.00"),
        ("2027-01-04T17:59:59", "$3.00"),
        ("2027-01-04T18:00:00", "$1.00"),
        ("2027-01-04T23:30:00", "$4.00"),
        ("2027-01-05T05:59:00", "$4.00"),
        ("2027-01-09T10:00:00", "$2.00"),
    ],
)
def test_a_schedule_goes_by_utc_hour_and_weekday(pricing, clock, moment, price):
    weekend, day = window("$2", days=["Sat", "sunday"]), window("$3", start_hour=9, end_hour=17)
    prices = schedule(
        weekend, day, window(lambda request: "$4", start_hour=22, end_hour=5), fallback="$1"
    )
    clock.set(moment)
    assert price_of(pricing({"routes": {"POST /x": prices}}, clock=clock)) == price


@pytest.mark.parametrize(
    "arguments", [{"end_hour": 24}, {"start_hour": 9.5}, {"days": ["someday"]}, {"days": []}]
)
def test_refuses_a_bad_window(arguments):
    with pytest.raises(ConfigError):
        window("$1", **arguments)
