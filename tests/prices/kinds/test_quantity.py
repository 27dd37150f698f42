from decimal import Decimal

import pytest

from x402_pricing import ConfigError, graduated, match, per_unit, percentage, volume, when

from ...support.commands import price_of
from ...support.shops import amount, reason

TIERS = [(10, "$1"), (100, "$0.50"), (None, "$0.10")]


@pytest.mark.parametrize(
    ("price", "costs"),
    [
        (per_unit("$0.002", "body.n"), {0: "$0.00", 3: "$0.006", 2.5: "$0.005", "7": "$0.014"}),
        (volume(TIERS, "body.n"), {10: "$10.00", 11: "$5.50", 100: "$50.00", 101: "$10.10"}),
        (graduated(TIERS, "body.n"), {10: "$10.00", 11: "$10.50", 101: "$55.10"}),
        (
            percentage("0.029", "body.n", min="$0.30", max="$100"),
            {10: "$0.30", 1000: "$29.00", 10_000: "$100.00"},
        ),
        (per_unit("$1", lambda request: request.body["n"] * 2), {2: "$4.00"}),
        (
            per_unit(match(when({"body.n": {"gt": 5}}, "$2"), fallback="$1"), "body.n"),
            {5: "$5.00", 6: "$12.00"},
        ),
    ],
    ids=["per_unit", "volume", "graduated", "percentage", "function", "any price for a unit"],
)
def test_arithmetic(pricing, price, costs):
    shop = pricing({"routes": {"POST /x": price}})
    assert {n: price_of(shop, body={"n": n}) for n in costs} == costs


@pytest.mark.tools_too
def test_a_list_counts_its_items(sell):
    shop = sell({"POST /x": per_unit("$0.01", "body.pages")})
    assert shop.buy(method="POST", json={"pages": ["a", "b", "c"]}).status_code == 200
    assert shop.spent == Decimal("0.03")


def test_a_bad_quantity_is_400(sell):
    shop = sell({"POST /x": per_unit("$0.01", "body.pages")})
    bodies = [
        '{"other": 1}',
        *(
            f'{{"pages": {v}}}'
            for v in ("-1", "NaN", "1e999", "true", '"many"', "{}", "null", "1e15")
        ),
    ]
    assert [shop.post("/x", content=body).status_code for body in bodies] == [400] * len(bodies)
    assert "body.pages is missing" in shop.post("/x", json={"other": 1}).json()["message"]


@pytest.mark.tools_too
def test_a_probe_sees_the_least_price_which_buys_nothing_dearer(sell):
    shop = sell({"POST /x": per_unit("$0.01", "body.pages")})
    assert [amount(shop.post("/x", content=body)) for body in (b"", b"{}", b"{ }\n")] == [
        10_000
    ] * 3
    cheap = shop.sign(method="POST")
    assert shop.post("/x", headers=cheap).status_code == 400
    assert reason(shop.post("/x", headers=cheap, json={"pages": 50})) == "price_mismatch"
    assert not shop.calls


@pytest.mark.parametrize(
    "tiers",
    [[], [(10, "$1")], [(10, "$1"), (5, "$1"), (None, "$1")], [(None, "$1"), (None, "$1")], [5]],
)
def test_refuses_bad_tiers(tiers):
    with pytest.raises(ConfigError):
        volume(tiers, "body.n")


def test_a_missing_quantity_setting_shows_on_load(pricing):
    with pytest.raises(ConfigError, match="needs a quantity"):
        pricing({"routes": {"POST /x": per_unit("$1")}})


def test_a_percentage_above_one_is_taken_for_a_slip():
    with pytest.raises(ConfigError, match=r'"2\.9%"'):
        percentage(2.9, "body.n")
