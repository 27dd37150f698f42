"""Prices in `tools/list`, and prices that are attached wrongly."""

import pytest

from x402_pricing import (
    ConfigError,
    access_pass,
    free_tier,
    graduated,
    match,
    metered,
    per_unit,
    percentage,
    schedule,
    surge,
    tab,
    tokens,
    volume,
    when,
    window,
)
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.shop.edges.tool_catalogue import description_with_price

from ...support.operators import PRICES, admin_of, created, fee, metric

TIERS = [(100, "$0.01"), (None, "$0.005")]


def test_each_price_is_listed_after_the_description_every_time(sell_tools):
    shop = sell_tools({"render": per_unit("$0.01", "body.pages"), "bare": "$0.002"})
    shop.tool(lambda pages: "", name="render", description="Render a document.")
    shop.tool(lambda: "", name="bare")

    async def scenario():
        return [await shop.descriptions() for _ in range(2)]

    assert shop.run(scenario) == 2 * [
        {
            "render": "Render a document.\n\nPrice: $0.01 for each unit of `pages`. Paid over x402.",
            "bare": "Price: $0.002 per call. Paid over x402.",
        }
    ]


def words_for(loaded):
    words = description_with_price(None, loaded._shop.routes.tools["x"])
    return words.removeprefix("Price: ").removesuffix(". Paid over x402.")


@pytest.mark.parametrize(
    ("price", "words"),
    [
        (
            free_tier("$0.002", 10, "1d"),
            "free for your first 10 calls in 1 day, then $0.002 per call",
        ),
        (graduated(TIERS, "body.n"), "for each unit of `n`, $0.01 up to 100, and $0.005 beyond"),
        (
            volume(TIERS, len),
            "for each unit of the quantity, $0.01 up to 100, and $0.005 beyond (the total sets the rate of every unit)",
        ),
        (percentage("2.9%", "body.sum", min="$0.30"), "2.9% of `sum` ($0.30 or more)"),
        (access_pass("$5", "P1M2D"), "$5.00 for a pass that covers your calls for 1 month 2 days"),
        (access_pass("$5", "P0D"), "$5.00 for a pass that covers your calls for good"),
        (metered("$0.50"), "up to $0.50 per call, by what is used"),
        (tab("$0.01", "P1M", "$1"), "$0.01 per call; a known buyer pays later, on a tab"),
        (
            surge("$0.01", tiers=[(0, 1), (9, 2.5)]),
            "$0.01 per call, and up to 2.5 times that when demand is high",
        ),
        (
            tokens("openai", markup="20%"),
            "by the model's tokens, up to an amount that an unpaid call is told",
        ),
        (
            match(when({"headers.x-code": "secret"}, "$0.01"), fallback="$0.05"),
            "depending on the call, $0.01 per call; or $0.05 per call",
        ),
        (
            match(*(when({"body.n": n}, f"${n}") for n in range(1, 6)), fallback="$9"),
            "depending on the call, $1.00 to $9.00 per call",
        ),
        (
            schedule(window("$0.02", start_hour=9)),
            "depending on the time, $0.02 per call; or another amount",
        ),
        (lambda request: "$1", "an amount that an unpaid call is told"),
        ({"fn": lambda request: "$1", "min": "$1", "max": "$2"}, "$1.00 to $2.00 per call"),
    ],
)
def test_every_kind_of_price_has_words(pricing, price, words):
    assert words_for(pricing(tools={"x": price})) == words


def test_the_words_allow_for_the_least_charge(pricing):
    assert words_for(pricing(tools={"x": "$0.001"}, min_charge="$0.01")) == "$0.01 per call"
    by_page = pricing(tools={"x": per_unit("$0.001", "body.n")}, min_charge="$0.01")
    assert words_for(by_page).endswith("; the least charge is $0.01")


@pytest.mark.parametrize(
    ("price", "record", "words"),
    [
        ({"metric": "bm_pages", "quantity": "body.n"}, metric(), "$0.002 for each unit of `n`"),
        ({"metric": "bm_pages"}, metric(), "$0.002 per call"),
        ({"fee": "fee_pro"}, fee(), "$0.50 for a pass that covers your calls for 1 month"),
    ],
)
def test_the_words_follow_a_price_object(pricing, price, record, words):
    loaded = pricing(tools={"x": price})
    assert words_for(loaded) == "not set yet"
    created(admin_of(loaded), PRICES, record)
    assert words_for(loaded) == words


@pytest.mark.parametrize("first", ["list", "call"])
def test_a_name_that_matches_no_tool_gets_one_warning(sell_tools, caplog, first):
    shop = sell_tools({"rendr": "$0.01"})
    shop.tool(lambda: "", name="render")

    async def scenario():
        for _ in range(2):
            await (shop.descriptions() if first == "list" else shop.call("render"))

    shop.run(scenario)
    assert (
        caplog.text.count(
            "'rendr' has a price, but the server lists no such tool; if you meant 'render'"
        )
        == 1
    )


def test_a_tool_that_is_added_later_is_sold(sell_tools):
    shop = sell_tools({"late": "$0.01"})

    async def scenario():
        assert await shop.descriptions() == {}
        shop.tool(lambda: "the goods", name="late")
        return await shop.buy("late")

    assert (shop.run(scenario).content[0].text, shop.states) == ("the goods", ["settled"])


@pytest.mark.parametrize(
    ("tools", "problem"),
    [
        ({"render_*": "$0.01"}, "exact names"),
        ({"POST /render": "$0.01"}, "put it under routes"),
        ({" ": "$0.01"}, "as tools/list gives it"),
        ({"a": {"price": None}}, "tools > a > price: the price is empty"),
        ({"a": per_unit("$0.01", "query.pages")}, "write body.pages"),
        ({"a": match(when({"params.size": "large"}, "$1"))}, "write body.size"),
    ],
)
def test_a_bad_tool_is_refused_with_the_fix(pricing, tools, problem):
    with pytest.raises(ConfigError, match=problem):
        pricing(tools=tools)


@pytest.mark.parametrize("module", [starlette, wsgi])
def test_http_middleware_does_not_take_tools(module):
    with pytest.raises(ConfigError, match="would leave the tools free"):
        module.PricingMiddleware(lambda *_: None, tools={"a": "$0.01"})
