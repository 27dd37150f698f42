from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError, SurgeEngine, match, schedule, surge, when, window
from x402_pricing.prices.demand import engine
from x402_pricing.prices.demand.engine import DEFAULT_CURVE
from x402_pricing.shop.edges.tool_catalogue import description_with_price

from ...support.operators import admin_of
from ...support.servers import eventually
from ...support.shops import amount, edited
from ...support.tools import TOOL_SERVERS

STEEP = {"alpha": 1, "tiers": [(0, 1), (100, 101)]}


def engines(shop):
    return shop.get("/pricing/status").json()["engines"]


def demand(shop, name=None):
    by_name = engines(shop)
    [only] = [name] if name else by_name
    return by_name[only]["demand"]


def test_status_shows_the_price_of_this_moment(clock):
    surging = SurgeEngine(clock=clock)
    surging.price()
    surging.record(1000)
    for smoothed, formatted in (("0.0022", "$0.002200"), ("0.00304", "$0.003040")):
        clock.now += 1
        status = surging.status()
        assert (status["smoothedPrice"], status["formattedPrice"]) == (Decimal(smoothed), formatted)
        assert status["rawPrice"] == Decimal("0.005")
    assert surging.price() == Decimal("0.00304")


def test_status_does_not_move_the_average(clock):
    watched, left_alone = SurgeEngine(clock=clock), SurgeEngine(clock=clock)
    assert watched.price() == left_alone.price()
    for count in (100, 1000, 4000):
        clock.now += 1
        watched.record(count)
        left_alone.record(count)
        watched.status()
    assert watched.price() == left_alone.price()


def test_the_status_path_and_the_dashboard_show_what_the_next_buyer_is_quoted(sell_on, clock):
    by_hour = schedule(window("$0.05", start_hour=13, end_hour=13), fallback="$0.01")
    shop = sell_on("asgi", {"GET /x": surge(by_hour, tiers=[(0, 1), (1, 5)])}, clock=clock)
    shop.get("/x")
    for seconds, units in ((1, 22_000), (1, 30_400), (3600, 50_000)):
        clock.now += seconds
        status = engines(shop)["GET /x"]
        assert admin_of(shop.pricing).get("/dashboard/live").json()["engines"] == [
            status | {"name": "GET /x"}
        ]
        assert round(status["smoothedPrice"] * 10**6) == amount(shop.get("/x")) == units


def test_after_the_clock_steps_back_demand_still_ages(clock):
    surging = SurgeEngine(clock=clock)
    surging.record(50)
    price = surging.price()
    clock.now -= 3600
    assert (surging.demand(), surging.price()) == (50, price)
    clock.now += 61
    assert surging.demand() == 0


@given(st.lists(st.tuples(st.floats(-100, 100), st.integers(0, 3000)), max_size=30))
def test_the_price_stays_on_the_curve_whatever_the_clock_does(moves):
    now = 1e9
    surging = SurgeEngine(clock=lambda: now)
    for seconds, count in moves:
        now += seconds
        surging.record(count)
        assert surging.demand() >= count
        assert Decimal("0.001") <= surging.price() <= Decimal("0.01")


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 2},
        {"window": 0},
        {"bucket": 61},
        {"tiers": []},
        {"tiers": [(0, 0)]},
        {"tiers": [(1, 1), (1, 2)]},
        {"name": ""},
    ],
)
def test_refuses_bad_settings(settings):
    with pytest.raises(ConfigError):
        surge("$1", **settings)


@pytest.mark.tools_too
def test_unpaid_and_paid_requests_each_count_once(sell, integration, clock):
    route = "TOOL x" if integration in TOOL_SERVERS else "GET /x"
    shop = sell({"GET /x": surge("$0.001")}, clock=clock)
    assert demand(shop) == 0
    shop.get("/x")
    assert shop.buy().status_code == 200
    status = engines(shop)[route]
    assert (status["demand"], status["rawPrice"], status["tier"]["name"]) == (3, 0.00103, "Base")
    assert status.keys() == {
        "demand",
        "rawPrice",
        "smoothedPrice",
        "formattedPrice",
        "tier",
        "config",
    }
    assert engines(shop)[route] == status


def test_routes_share_an_engine_by_name_over_any_base(sell_on, clock):
    by_size = match(when({"query.size": "large"}, "$0.01"), fallback="$0.002")
    routes = {"GET /y": surge(by_size, name="gpu"), "GET /x": surge("$0.001", name="gpu", **STEEP)}
    shop = sell_on("asgi", routes, clock=clock)
    shop.get("/x")
    clock.now += 1
    assert amount(shop.get("/y?size=large")) == 20_000
    assert demand(shop, "gpu") == 2


def test_a_route_publishes_the_curve_of_the_engine_that_it_shares(sell_on, integration):
    routes = {"GET /y": surge("$0.01", name="gpu"), "GET /x": surge("$1", name="gpu", **STEEP)}
    shop = sell_on(integration, routes)
    published = shop.get("/openapi.json").json()["paths"]["/y"]["get"]["x-payment-info"]["price"]
    assert (published["min"], published["max"]) == ("0.01", "1.01")
    route = next(each for each in shop.pricing._shop.routes.sellers if each.name == "GET /y")
    assert "up to x101" in route.bound.describe()
    assert "up to 101 times" in description_with_price(None, route)
    route.set_price(surge("$0.01", name="dear", tiers=[(0, 2), (9, 4)]))
    assert "times 2 to 4" in description_with_price(None, route)


def test_each_route_of_one_engine_keeps_its_own_cap_on_a_client(sell_on):
    routes = {
        "GET /x": surge("$0.01", name="gpu", per_client=2),
        "GET /y": surge("$0.01", name="gpu", per_client=50),
    }
    shop = sell_on("asgi", routes)
    for path, counted in (("/x", 2), ("/y", 7)):
        for _ in range(5):
            shop.get(path)
        assert demand(shop) == counted


def test_one_name_cannot_have_two_curves(pricing):
    with pytest.raises(ConfigError, match="two sets of settings"):
        pricing(
            {
                "routes": {
                    "GET /a": surge(name="gpu", alpha=0.5),
                    "GET /b": surge(name="gpu", alpha=0.6),
                }
            }
        )


def test_a_function_may_return_a_new_surge_each_time(sell_on):
    shop = sell_on("flask", {"GET /x": lambda request: surge("$0.001", **STEEP)})
    assert [amount(shop.get("/x")) for _ in range(3)] == [1000, 2000, 3000]


def test_the_status_path_can_be_moved_or_turned_off(sell):
    moved, off = (sell({"GET /x": surge()}, status_path=path) for path in ("/load", None))
    assert "GET /x" in moved.get("/load").json()["engines"]
    assert [shop.get("/pricing/status").status_code for shop in (moved, off)] == [404, 404]


@pytest.mark.tools_too
def test_per_client_caps_unpaid_requests_only(sell):
    shop = sell({"GET /x": surge("$0.001", per_client=2)})
    forged = edited(shop.sign(), lambda payload: payload["payload"].update(signature="0x00"))
    for number in range(5):
        shop.get("/x", headers={"x-forwarded-for": f"127.0.1.{number}"})
        shop.get("/x", headers=forged)
    assert demand(shop) == 2
    shop.buy()
    assert demand(shop) == 3


@pytest.mark.tools_too
def test_behind_a_trusted_proxy_clients_are_told_apart(sell):
    shop = sell({"GET /x": surge("$0.001")}, per_client=1, trusted_proxies=["127.0.0.1"])
    for chain in ("127.0.1.1", "127.0.9.9, 127.0.1.1", "127.0.1.2", "2001:db8::1", "2001:db8::2"):
        shop.get("/x", headers={"x-forwarded-for": chain})
    assert demand(shop) == 3


def test_clients_are_remembered_in_bounded_memory(clock):
    counted = engine.Demand(DEFAULT_CURVE, clock)
    for number in range(engine.MAX_CLIENTS + 500):
        counted.record(1, str(number), 1)
    assert len(counted._clients) == engine.MAX_CLIENTS


def test_workers_share_demand_and_let_it_expire(sell_on, store, clock):
    first, second = (
        sell_on(kind, {"GET /x": surge()}, store=store, clock=clock) for kind in ("asgi", "django")
    )
    for shop in (first, first, first, second):
        shop.get("/x")
    eventually(lambda: (demand(first), demand(second)) == (4, 4))
    clock.now += 60
    assert (demand(first), demand(second)) == (0, 0)


@pytest.mark.parametrize(
    "spell", [lambda config: surge(**config), lambda config: {"surge": config}]
)
def test_the_config_that_status_prints_is_a_price(sell_on, spell):
    def printed(price):
        return engines(sell_on("asgi", {"GET /x": price}))["GET /x"]["config"]

    config = printed(surge("$0.02", window=30, bucket=5, alpha=0.5, tiers=[(0, 1), (9, 3)]))
    assert printed(spell(config)) == config
    with pytest.raises(ConfigError, match="keep one"):
        printed(spell(config | {"window": 10}))
