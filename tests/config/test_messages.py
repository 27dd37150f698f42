"""An error sends its reader to the fix, and nowhere else."""

from pathlib import Path

import pytest

from ..support.commands import cli
from ..support.shops import SELLER

RATES = "pricing: {openai: {m: {input_cost: 1}}}"
LITELLM = '{"m": {"input_cost_per_token": 1e-6}}'


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (RATES, "name their file as custom_pricing_file"),
        (LITELLM, "name their file as litellm_prices"),
        ("pricing: {price: $1}", "this is a route's key"),
        ("price: $1", "or for every route, under defaults"),
        ("custom_pricing_file: litellm.json", "give the file as litellm_prices"),
        ("custom_pricing_file: pricing.yaml", "this is not a rate file"),
        ("custom_pricing_file: no_provider.yaml", "this model has no provider"),
        ("litellm_prices: no_provider.yaml", "as custom_pricing_file"),
        ("{definitions: {}, properties: {}, type: object}", "this is a JSON Schema"),
        ("defaults.price: $1", "write defaults: {price: ...}"),
        ("routes: {/x: null, price: $1}", "indent it under one"),
        ("routes: {/x: $1, network: base}", "put it at the top level"),
        ("routes: {/x: {price: {tokens: {}, markup: 5%}}}", "an argument of tokens"),
        ("network: 8453", 'write "eip155:8453"'),
        ("accepts: [{network: 8453}]", 'write "eip155:8453"'),
        ("pay_too: x", "did you mean pay_to?"),
        ("printing: x", "use one of pay_to"),
        ("routes: {/x: {price: $1, network: base}}", "accepts: [{network: ...}]"),
        ("routes: {/x: {price: $1, quoteTtl: 5}}", "put it at the top level"),
        ("routes: {/x: {surge: $1, description: a}}", "under price: {surge: ...}"),
        ("routes: {/x: {percentage: {rate: 150%}}}", "a rate of 150% is over 100%; lower it"),
        ("routes: {/x: {percentage: {rate: 2.9}}}", 'write "2.9%"'),
        ("routes: {/x: {price: {schedule: [], timezone: Oslo}}}", "its IANA name"),
        ("routes: {/x: {price: {schedule: [{price: $1, tz: CET}]}}}", "beside its windows"),
        ("routes: {/x: {schedule: [{price: $1, tz: CET}]}}", "are in UTC"),
        ("routes: {/x: {surge: {window: 60000}}}", "in seconds"),
    ],
)
def test_the_fix_is_named(text, said, monkeypatch):
    monkeypatch.setenv("X402_PAY_TO", SELLER)
    Path("litellm.json").write_text(LITELLM)
    Path("no_provider.yaml").write_text("pricing: {m: {input_cost: 1}}")
    Path("pricing.yaml").write_text(text)
    result = cli("check", "pricing.yaml")
    assert (result.code, said in result.err) == (1, True), result.err
