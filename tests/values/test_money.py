import decimal
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError, Rates, Usage, per_unit, surge
from x402_pricing.values.money import format_money, format_units, from_units, parse_money, to_units

from ..support.commands import price_of, tried


@pytest.mark.parametrize(
    ("written", "dollars"),
    [
        *[
            (text, "0.01")
            for text in ("$0.01", "0.01", " $ 0.01\xa0", 0.01, Decimal("0.01"), "1e-2")
        ],
        *[
            ("$1", "1"),
            (1, "1"),
            ("$1,000.00", "1000"),
            ("$1,000", "1000"),
            ("0", "0"),
            (-0.0, "0"),
        ],
        *[(0.1 + 0.2, "0.3"), (1.1 * 3, "3.3")],
    ],
)
def test_reads_dollars(written, dollars):
    assert parse_money(written) == Decimal(dollars)


@pytest.mark.parametrize(
    "written",
    [
        "",
        "$",
        "$0,01",
        "$0,001",
        "1,000",
        "$1.000,00",
        "€1",
        "-1.0",
        "NaN",
        "$1_0",
        "$\u0661",
        "1e99",
        True,
        None,
        [1],
    ]
    + [float(text) for text in ("nan", "inf")],
)
def test_refuses_what_is_not_plainly_dollars(written):
    with pytest.raises(ConfigError):
        parse_money(written)


def test_digits_alone_get_both_spellings():
    with pytest.raises(ConfigError, match=r'"\$10000" for dollars, or "\$0.01" for 10000 units'):
        parse_money("10000")


@given(st.decimals(0, 10**9, places=24), st.sampled_from([0, 2, 6, 18]))
def test_rounds_half_up_and_never_to_zero(dollars, decimals):
    assert to_units(dollars, decimals) == max(
        int(Fraction(dollars) * 10**decimals + Fraction(1, 2)), dollars > 0
    )


@given(st.decimals(0, 10**9, places=12))
def test_what_is_printed_reads_back(dollars):
    assert parse_money(format_money(dollars)) == dollars


@given(st.integers(0, 10**30), st.sampled_from([0, 1, 2, 6, 18]))
def test_units_print_as_their_dollars_do(units, decimals):
    assert format_units(units, decimals) == format_money(from_units(units, decimals))


@given(st.text("$0123456789.,eE+- _²٣", max_size=14) | st.text())
def test_any_text_is_a_price_or_a_config_error(text):
    try:
        dollars = parse_money(text)
    except ConfigError as error:
        assert str(error)
    else:
        assert dollars == Decimal(text.strip().lstrip("$").replace(",", "")) >= 0


def test_rounds_once_to_each_assets_decimals(pricing):
    accepts = [{"network": "base"}, {"network": "megaeth"}]
    shop = pricing({"routes": {"POST /x": per_unit("$0.0000004", "body.n")}}, accepts=accepts)
    assert [each["amount"] for each in tried(shop, body={"n": 4})["accepts"]] == [
        "2",
        "1600000000000",
    ]


def test_min_charge_lifts_small_prices_but_not_free_ones(pricing):
    shop = pricing({"routes": {"POST /x": per_unit("$0.0001", "body.n")}}, min_charge="$0.001")
    assert [price_of(shop, body={"n": n}) for n in (0, 1, 20)] == ["$0.00", "$0.001", "$0.002"]


def test_the_apps_decimal_context_does_not_touch_money(pricing):
    shop = pricing({"routes": {"POST /x": surge(per_unit("$0.123457", "body.n"))}})
    with decimal.localcontext(prec=2):
        assert price_of(shop, body={"n": 1001}) == "$123.580457"
        assert Rates().cost("gpt-4o", Usage(input_tokens=12_345, output_tokens=678)) == Decimal(
            "0.0376425"
        )
