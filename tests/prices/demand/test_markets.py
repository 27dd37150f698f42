"""A capacity in seeded markets. Each prints what it measured, which `pytest -rP` shows."""

from statistics import mean

import pytest

from x402_pricing import access_pass, surge, tab

from ...support.servers import STORES
from .markets import Market, payment_for

RUSH_BEGINS, RUSH_ENDS = 5, 45


def rush(market, capacity):
    market.arrivals("buyer", capacity / 2, 0, RUSH_BEGINS)
    market.arrivals("buyer", capacity * 10, RUSH_BEGINS, RUSH_ENDS)
    return market.arrivals("buyer", capacity / 2, RUSH_ENDS, RUSH_ENDS + 35)


def check_it_was_held(market, capacity):
    peak = market.most_served_in(1) / capacity
    used = market.served_between(RUSH_BEGINS, RUSH_ENDS) / (RUSH_ENDS - RUSH_BEGINS) / capacity
    level = mean(market.prices_between(RUSH_ENDS - 15, RUSH_ENDS))
    unsettled = (at for at, times in market.prices if not 0.8 < times / level < 1.25)
    settled = max(at for at in unsettled if at < RUSH_ENDS) - RUSH_BEGINS
    back = min(at for at, times in market.prices if at > RUSH_ENDS and times == 1) - RUSH_ENDS
    refused = market.share_turned_away()
    print(f"{peak=:.2f} {used=:.1%} {level=:.1f} {settled=:.1f} {back=:.1f} {refused=:.0%}")
    assert peak <= 1.55
    assert used >= 0.9
    assert settled <= 20
    assert back <= 30
    assert {status for _, status in market.answers} == {200, 503}


@pytest.mark.parametrize(
    ("seed", "buyers"),
    [
        (1, {}),
        (2, {"pay": lambda m: m**-2}),
        (3, {"delay": 1.5}),
        (4, {"pay": lambda m: 1 - m / 20, "delay": 1}),
        (5, {"pay": lambda m: m <= 5}),
    ],
    ids=["usual", "thrifty", "slow", "limits up to 20x", "one limit"],
)
def test_ten_times_the_capacity_is_held(seller, clock, seed, buyers):
    worker = seller()
    market = rush(Market([worker], clock, seed, **buyers), 50).run()
    check_it_was_held(market, 50)
    assert len(list(worker.pricing.payments())) == len(market.served)


def test_a_flood_of_unpaid_requests_moves_nothing(seller, clock):
    market = Market([seller()], clock, seed=4).arrivals("onlooker", 1000, 0, 15)
    market.arrivals("buyer", 20, 0, 15).run()
    print(f"{len(market.prices)} requests, {dict(market.answers)}")
    assert set(market.prices_between(0, 15)) == {1}
    assert set(market.answers) == {("buyer", 200)}


@pytest.mark.parametrize("seed", [5, 6])
def test_steady_traffic_at_70_percent_is_left_alone(seller, clock, seed):
    market = Market([seller()], clock, seed).arrivals("buyer", 35, 0, 120).run()
    highest = max(market.prices_between(0, 120))
    print(f"{highest=:.3f} turned away {market.share_turned_away():.2%}")
    assert market.share_turned_away() <= 0.005
    assert highest <= 1.1


def test_buyers_who_offer_the_calm_price_neither_raise_it_nor_crowd_others_out(seller, clock):
    market = Market([seller()], clock, seed=7).arrivals("buyer", 25, 0, RUSH_BEGINS)
    market.arrivals("buyer", 333, RUSH_BEGINS, RUSH_ENDS)
    market.arrivals("haggler", 167, RUSH_BEGINS, RUSH_ENDS)
    unsettled = market.run(until=RUSH_BEGINS + 20).answers.copy()
    late = market.run().answers - unsettled
    share = late["buyer", 200] / (late["buyer", 200] + late["haggler", 200])
    refused = late["buyer", 503] / (late["buyer", 200] + late["buyer", 503])
    highest = max(market.prices_between(0, RUSH_ENDS))
    print(f"{highest=:.1f}; the others got {share:.1%} of the room, and {refused:.1%} a 503")
    assert highest < 10  # those who pay it ask for the capacity at 7 times the base
    assert share > 0.85
    assert refused < 0.05
    assert market.most_served_in(1) <= 1.55 * 50


@pytest.mark.parametrize(
    ("way", "capacity", "most", "asked", "least_share"),
    [
        ("pass", 50, "$1", 0.4, 0.37),
        ("tab", 50, "2x", 0.4, 0.37),
        ("pass", 50, "2x", 3, 0.45),
        ("tab", 50, "$1", 3, 0.45),
        ("pass", 10, "2x", 0.4, 0.28),
    ],
)
def test_passes_and_tabs_get_up_to_half_in_a_rush(
    seller, clock, way, capacity, most, asked, least_share
):
    price = surge("$0.001", capacity=f"{capacity}/s", max=most, name="shared")
    held = access_pass(price, "1h") if way == "pass" else tab(price, "1d", "$1000")
    routes = {"GET /x": price, "GET /held": held}
    worker = seller(routes, identify=lambda request: request.headers.get("customer"))
    market = Market([worker], clock, seed=11)
    market.holders_headers = {"customer": "acme"}
    if way == "pass":
        bought = worker.get("/held", payment_for(worker.terms("/held")))
        market.holders_headers = {"payment_pass": bought.headers["payment-pass"]}
    seconds = 1000 / capacity
    market.arrivals("buyer", 10 * capacity, 0, seconds)
    market.arrivals("holder", asked * capacity, 0, seconds).run()
    share = market.answers["holder", 200] / len(market.served)
    print(f"{share=:.0%}, and {market.share_turned_away('holder'):.1%} of holders got a 503")
    assert least_share <= share <= 0.55
    assert len(market.served) >= 0.9 * capacity * seconds
    assert market.most_served_in(1) <= 1.55 * capacity


@pytest.mark.usefixtures("no_thread")
@pytest.mark.parametrize(
    ("kind", "shares"), [("sqlite", (1, 1, 1, 1)), *((kind, (94, 3, 2, 1)) for kind in STORES)]
)
def test_four_workers_hold_one_capacity(seller, clock, new_store, kind, shares):
    store = new_store(kind)
    workers = [seller(store=store) for _ in shares]
    check_it_was_held(rush(Market(workers, clock, seed=8, shares=shares), 50).run(), 50)
    assert len({worker.price() for worker in workers}) == 1


def test_a_large_capacity_is_held(seller, clock):
    market = Market([seller("2000/s")], clock, seed=9).arrivals("buyer", 5000, 0, 2).run()
    assert market.most_served_in(1) <= 1.55 * 2000
    assert market.served_between(1, 2) >= 0.9 * 2000
    assert max(market.prices_between(0, 2)) > 1.2


def test_a_small_capacity_is_held_over_minutes(seller, clock):
    market = Market([seller("30/min")], clock, seed=10).arrivals("buyer", 5, 0, 1200)
    market.arrivals("onlooker", 1, 1200, 1400).run()
    used, level = market.served_between(0, 1200) / 600, mean(market.prices_between(300, 1200))
    rises = min(at for at, times in market.prices if times > 0.8 * level)
    back = min(at for at, times in market.prices if at > 1200 and times == 1) - 1200
    print(f"{used=:.1%} {level=:.1f} {rises=:.0f} {back=:.0f} {market.share_turned_away():.1%}")
    assert market.most_served_in(60) <= 35
    assert used >= 0.85
    assert 7 < level < 14
    assert back < 120


@pytest.mark.parametrize(("capacity", "rate"), [("10/s", 10), ("5/s", 5), ("30/min", 0.5)])
def test_chance_shows_at_70_percent_of_a_small_capacity(seller, clock, capacity, rate):
    seconds = 4000 / rate
    market = Market([seller(capacity)], clock, seed=1).arrivals("buyer", 0.7 * rate, 0, seconds)
    highest = max(market.run().prices_between(0, seconds))
    print(f"{highest=:.2f} turned away {market.share_turned_away():.2%}")
    assert market.share_turned_away() <= 0.025
    assert highest <= 1.3
