"""A number whose unit is in doubt keeps its meaning, and gets a warning."""

import json
import re
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import pytest
import yaml

from x402_pricing import Rates, access_pass, metered, tokens

from ..support.commands import cli, price_of
from ..support.shops import SELLER

OVERRIDE = (
    "overrides: [{scope_kind: global, match_type: exact, pattern: m, "
    "request_types: [responses], patch: {input_cost_per_token: %s}}]"
)


def route(price):
    return "routes: {POST /x: {price: " + price + "}}"


def warnings_of(text):
    Path("pricing.yaml").write_text(f"pay_to: {SELLER}\ntools: {{t: $1}}\n{text}\n")
    result = cli("check", "pricing.yaml")
    assert result.code == 0, result.err
    return re.findall("(?m)^warning: (.*)", result.out)


@pytest.mark.parametrize(
    ("text", "bare", "reading"),
    [
        (route("%s"), "10000", "$10,000"),
        (route("{per_unit: {price: %s, quantity: body.n}}"), "25", "$25"),
        (route("{volume: {tiers: [[null, %s]], quantity: body.n}}"), "500", "$500"),
        (route("{match: [{where: {query.a: b}, price: $1}], fallback: %s}"), "1000", "$1,000"),
        (route("{metered: {max: %s}}"), "50000", "$50,000"),
        (route("{tokens: {markup: %s}}"), "20", "2000%"),
        (route("{tokens: {markup: %s, fallback: $1}}"), "1.2", "120%"),
        (route("{free_tier: {price: {metered: {max: $1, markup: %s}}, requests: 1, period: 1d}}"), "'5'", "500%"),
        (route("{percentage: {rate: %s, quantity: body.n}}"), "1", "100%"),
        (route("{percentage: {rate: %s, quantity: body.n}}"), "0.5", "50%"),
        (route("{percentage: {rate: 1%%, quantity: body.n, min: %s}}"), "30", "$30"),
        (route("{access_pass: {price: $5, duration: %s}}"), "30", "seconds"),
        (route("{free_tier: {price: $5, requests: 1, period: %s}}"), "1", "seconds"),
        (route("{tab: {price: $1, period: %s, limit: $5}}"), "7", "seconds"),
        (route("{tab: {price: $1, period: 7d, limit: %s}}"), "5000000", "$5,000,000"),
        (route("{surge: {window: %s, bucket: 60, per_client: 1}}"), "60000", "seconds"),
        ("routes: {GET /x: {pricing: {model: time, duration: %s, price: $1}}}", "24", "seconds"),
        ("routes: {GET /x: {timeout: %s}}", "30000", "seconds"),
        ("defaults: {price: %s}", "1000", "$1,000"),
        ("min_charge: %s", "1000", "$1,000"),
        ("tabs: {period: %s}", "30", "seconds"),
        ("tabs: {limit: %s}", "100", "$100"),
        ("quote_ttl: %s", "60000", "seconds"),
        ("facilitator: {url: 'http://127.0.0.1:9', timeout: %s}", "5000", "seconds"),
        ("max_body: %s", "10", "bytes"),
    ],
)  # fmt: skip
def test_the_warning_gives_the_reading_and_a_spelling_that_ends_it(text, bare, reading):
    [warning] = warnings_of(text % bare)
    assert f"is read as {reading};" in warning
    assert warnings_of(text % re.search('write ("[^"]+") if that is meant', warning)[1]) == []


@pytest.mark.parametrize(
    "text",
    [
        route("0.01"),
        route("2"),
        route("$10000"),
        route("{tokens: {markup: 0.2}}"),
        route("{tokens: {markup: 200%}}"),
        route("{percentage: {rate: 0.029, quantity: body.n}}"),
        route("{surge: {window: 3600, per_client: 1}}"),
        "quote_ttl: 60\ndefaults: {timeout: 86400}\nmax_body: 1048576\nmin_charge: 0",
        OVERRIDE % "0.0000025",
    ],
)
def test_what_is_plain_gets_none(text):
    assert warnings_of(text) == []


def test_prices_in_code_are_warned_of_once_and_keep_their_meaning(pricing, caplog):
    routes = {
        "POST /model": tokens(markup=20),
        "POST /sure": access_pass(Decimal(100), timedelta(seconds=30)),
        "POST /x": lambda request: metered("$1", markup=3) if request.query else 10000,
    }
    shop = pricing(routes=routes)
    assert [price_of(shop, "/x") for _ in range(2)] == ["$10000.00"] * 2
    assert [message.partition(";")[0] for message in caplog.messages] == [
        "POST /model: markup 20 is read as 2000%",
        "POST /x, function <lambda>: the price 10000 is read as $10,000",
    ]


@pytest.mark.parametrize("tiers", ["[[0, 0.01], [50, 0.02]]", "[[0, 100], [50, 150]]"])
def test_surge_tiers_in_dollars_or_in_percent(tiers):
    [warning] = warnings_of(route(f"{{surge: {{per_client: 1, tiers: {tiers}}}}}"))
    assert "is read as so many times the base" in warning


def test_a_markup_may_be_a_factor():
    [warning] = warnings_of(route("{tokens: {markup: 1.2}}"))
    assert warning.endswith('or "20%" for 1.2 times the cost')


def test_a_token_rate_in_the_other_unit():
    [warning] = warnings_of(OVERRIDE % "2.5")
    assert warning.endswith("for a million, write 0.0000025")
    dear = {"input_cost_per_token": 2.5}
    Path("litellm.json").write_text(json.dumps({"a": dear, "b": dear}))
    [warning] = warnings_of("litellm_prices: litellm.json")
    assert re.match(r"litellm.json, a: input_cost_per_token 2.5 .*\(1 more", warning)
    for model in ({"input_cost": 2.5e-6}, {"output_tiers": [{"up_to": -1, "cost": 2.5e-6}]}):
        Path("rates.yaml").write_text(yaml.safe_dump({"pricing": {"openai": {"m": model}}}))
        [warning] = warnings_of("custom_pricing_file: rates.yaml")
        assert warning.endswith("if it is the rate of one token, write 2.5")


@pytest.mark.parametrize(
    ("setting", "name", "text"),
    [
        ("custom_pricing_file", "rates.toml", ""),
        ("custom_pricing_file", "rates.toml", "[pricing.openai.m]\n"),
        ("custom_pricing_file", "rates.yaml", "# nothing yet\n"),
        ("custom_pricing_file", "rates.yaml", "pricing:\n  openai:\n"),
        ("custom_pricing_file", "rates.json", "{}"),
        ("litellm_prices", "rates.json", "{}"),
        ("litellm_prices", "rates.json", '{"pricing": {"openai": {"m": {"input_cost": 1}}}}'),
    ],
)
def test_a_rate_file_with_no_rates(setting, name, text, caplog):
    Path(name).write_text(text)
    [warning] = warnings_of(f"{setting}: {name}")
    assert warning.startswith(f"{name} has no rates")
    caplog.clear()
    Rates(**{setting: name})
    assert caplog.messages == [warning]
