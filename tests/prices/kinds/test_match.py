import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError, access_pass, free_tier, match, schedule, when, window
from x402_pricing.errors import RequestError
from x402_pricing.prices.kinds.conditions import glob

from ...support.commands import price_of, tried
from ...support.shops import OTHER_SELLER, amount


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
        (5, [5, 5.0, "5", "5.0"], [6, "five", [6], True]),
        ("5", [5, "5", 5.0], ["5.0", 55]),
        (True, [True, "true"], [0, False, "", None]),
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


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (True, [1, 2, "1", "yes", " On", "maybe", "false", [0], {"a": 1}]),
        (False, [0, "no", "", "maybe", []]),
        ("true", [1, "1", "yes", "True"]),
        (1, [True, 1.5, "on"]),
        ("1024", ["01024", "+1024", "1_024", " 1024"]),
        ("large-*", [" large-1", ["small", "large-1"]]),
        ({"gte": 1, "lte": 100}, [True, 100.5, [500, 50]]),
    ],
)
def test_a_spelling_that_a_handler_may_take_for_a_dearer_value_is_refused(
    pricing, expected, spellings
):
    dear, cheap = (match(when({"body.v": expected}, each), fallback="$1") for each in ("$2", "$0"))
    shop = pricing({"routes": {"POST /x": dear, "POST /discount": cheap}})
    for spelling in spellings:
        with pytest.raises(RequestError) as refusal:
            price_of(shop, body={"v": spelling})
        assert (refusal.value.status, "body.v" in refusal.value.message) == (400, True)
        assert price_of(shop, "/discount", {"v": spelling}) == "$1.00"


def test_text_is_the_only_way_to_say_false_in_a_query_and_a_named_text_is_no_doubt(pricing):
    price = match(
        when({"query.hd": True}, "$2"), when({"query.hd": "auto"}, "$0.50"), fallback="$1"
    )
    shop = pricing({"routes": {"POST /x": price}})
    prices = [price_of(shop, f"/x?hd={each}") for each in ("false", "0", "No", "", "auto")]
    assert prices == ["$1.00"] * 4 + ["$0.50"]


@pytest.mark.parametrize(
    "fallback", [free_tier("$5", 10, "1d"), access_pass("$5", "1h")], ids=["free tier", "pass"]
)
def test_a_doubtful_spelling_does_not_ride_on_what_may_be_free(pricing, fallback):
    shop = pricing(
        {"routes": {"POST /x": match(when({"query.hd": True}, "$2"), fallback=fallback)}}
    )
    with pytest.raises(RequestError, match="two prices"):
        price_of(shop, "/x?hd=1")


def test_a_list_with_an_item_that_a_rule_would_match_is_refused(sell):
    rules = when({"body.method": "trace"}, "$0.05"), when({"body.calls.hd": True}, "$0")
    shop = sell({"POST /x": match(*rules, fallback="$0.01")})
    trace = {"method": "trace"}
    for body in ([{}, trace], [[trace]], [{"method": "trace "}], {"calls": [{"hd": True}]}):
        response = shop.buy(method="POST", json=body)
        assert (response.status_code, response.json()["error"]) == (400, "batch_not_priced")
    assert amount(shop.post("/x", json=[{"method": "ping"}, 5])) == 10_000
    assert shop.post("/x", json=[0] * 1001).json()["error"] == "too_many_items"
    assert not shop.calls


def test_the_log_names_each_once(pricing, logged):
    shop = pricing({"routes": {"POST /logged": match(when({"body.a": 1}, "$1"))}})
    for _ in range(2):
        with pytest.raises(RequestError):
            price_of(shop, "/logged", [{"a": 1}])
    assert ["each(...)" in text for text in logged()] == [True]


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
