"""Quotes and declines over time, as Home reads them."""

import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from x402_pricing.shop.upkeep.stats import Stats, counted
from x402_pricing.store import open_store
from x402_pricing.store.base import Tally

DAY = 86_400
NOW = datetime(2026, 11, 20, 2, 7, 33, tzinfo=UTC).timestamp()


@pytest.fixture
def counts(store, stack):
    opened = open_store(store)
    stack.callback(opened.close)
    opened.prepare()
    return opened


def last(slots, step):
    return [(NOW // step + 1 - back) * step for back in range(slots, -1, -1)]


def local_days(zone, days):
    today = datetime.fromtimestamp(NOW, ZoneInfo(zone)).replace(hour=0, minute=0, second=0)
    return [(today + timedelta(1 - back)).timestamp() for back in range(days, -1, -1)]


def hours_from(start):
    return [start + 3600 * hour for hour in range(25)]


def count(store, moment, quotes=0, reason=None):
    stats = Stats(lambda: moment)
    for _ in range(quotes):
        stats.count_quote("GET /x")
    if reason:
        stats.count_decline("GET /x", reason)
    stats.flush(store)


def count_as_the_last_release(store, moment, quotes):
    for step in (10, 900, DAY):
        slot = int(moment // step)
        fields = {json.dumps([slot, "quotes", ""]): quotes}
        fields[json.dumps([slot, "revenue", "GET /x"])] = 10**7
        store.tally([Tally(f"series:{step}:{slot // 16}", fields, keep_for=600)])


def test_any_period_in_any_zone_has_what_was_counted_in_it(counts, monkeypatch):
    rng = random.Random(1)
    events = [
        (NOW - rng.uniform(0, reach), rng.randint(1, 3), rng.choice("abc"))
        for reach in (1000, 2 * DAY, 70 * DAY)
        for _ in range(60)
    ]
    for event in events:
        count(counts, *event)
    periods = [last(90, 10), last(96, 900)]
    for zone in ("UTC", "America/Los_Angeles", "Asia/Kathmandu", "Pacific/Kiritimati"):
        days = local_days(zone, 62)
        periods += [days, days[::31], hours_from(days[-2]), hours_from(days[-3])]
    asked, tally = [], counts.tally
    monkeypatch.setattr(counts, "tally", lambda each: asked.append(len(each)) or tally(each))
    for edges in periods:
        found = counted(counts, edges, NOW)
        assert found["quotes"] == [
            sum(quotes for moment, quotes, _ in events if start <= moment < end)
            for start, end in pairwise(edges)
        ]
        reasons = Counter(why for moment, _, why in events if edges[0] <= moment < edges[-1])
        assert {each["reason"]: each["count"] for each in found["declines"]} == reasons
        assert [each["count"] for each in found["declines"]] == sorted(reasons.values())[::-1]
    assert len(asked) == len(periods) and asked[0] <= 5 and max(asked) <= 14


def test_quotes_that_are_not_kept_are_not_shown_as_zero(counts):
    count(counts, NOW, 1, "quote_used")
    of_a_year = counted(counts, local_days("UTC", 360)[::30], NOW)
    assert of_a_year == {"quotes": None, "declines": [{"reason": "quote_used", "count": 1}]}
    assert counted(counts, [edge - DAY for edge in last(90, 10)], NOW)["quotes"] is None


def test_what_the_last_release_counted_still_shows(counts):
    for ago, quotes in ((0, 1), (3600, 10), (5 * DAY - 10 * 3600, 100)):
        count_as_the_last_release(counts, NOW - ago, quotes)
    count(counts, NOW, 2)
    assert counted(counts, last(90, 10), NOW)["quotes"] == [0] * 89 + [3]
    assert counted(counts, last(96, 900), NOW)["quotes"][-5:] == [10, 0, 0, 0, 3]
    days = local_days("America/Los_Angeles", 7)
    assert counted(counts, days, NOW)["quotes"] == [0, 0, 100, 0, 0, 0, 13]
    assert counted(counts, hours_from(days[2]), NOW)["quotes"] is None
