"""Settings that contradict what is known of an asset."""

import pytest

from x402_pricing import ConfigError, match, when
from x402_pricing.errors import RequestError

from ..support.commands import tried

USDC_ON_BASE = "0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913"
USDC_ON_SOLANA = "EPjFWdd5AufqSSqeM2qN1xzybapC8G4wEGGkZwyTDt1v"
DOMAIN = {"name": "USD Coin", "version": "2"}
TOKEN = {"network": "base", "asset": "0x" + "44" * 20, "extra": DOMAIN}


@pytest.mark.parametrize(
    ("accept", "message"),
    [
        ({"network": "base", "decimals": 18}, "has 6 decimals"),
        ({"network": "base-sepolia", "extra": DOMAIN}, "remove name from extra"),
        ({"network": "base", "extra": {"version": "1"}}, "remove version from extra"),
        ({"network": "eip155:4326", "extra": {"assetTransferMethod": "eip3009"}}, "Permit2"),
        (
            {"network": "base-sepolia", "asset": USDC_ON_BASE, "decimals": 6, "extra": DOMAIN},
            "address of USDC on eip155:8453,",
        ),
        ({**TOKEN, "asset": USDC_ON_SOLANA, "decimals": 6}, "no asset"),
        ({"network": "base", "pay_to": USDC_ON_BASE}, "asset's own address"),
        ({**TOKEN, "decimals": 18}, "6 decimals elsewhere"),
    ],
)
def test_a_contradiction_is_an_error(pricing, accept, message):
    with pytest.raises(ConfigError, match=message):
        pricing(accepts=[TOKEN | {"decimals": 6}], routes={"GET /x": {"accepts": [accept]}})


@pytest.mark.parametrize(
    "accept",
    [
        {"network": "base", "asset": USDC_ON_BASE.lower(), "decimals": 6, "extra": DOMAIN},
        {"network": "base", "extra": {"assetTransferMethod": "permit2"}},
        {"network": "eip155:31337", "asset": USDC_ON_BASE, "decimals": 6, "extra": DOMAIN},
    ],
)
def test_what_agrees_with_it_or_is_unknown_loads(pricing, accept):
    [payee] = pricing(accepts=[accept])._shop.settings.payees
    assert payee.asset.address == USDC_ON_BASE


def test_a_rule_cannot_pay_the_assets_own_address_either(pricing):
    rule = match(when({}, "$1", USDC_ON_BASE))
    with pytest.raises(ConfigError, match="asset's own address"):
        pricing(network="base", routes={"GET /x": rule})
    by_function = pricing(network="base", routes={"POST /x": lambda request: rule})
    with pytest.raises(RequestError, match="asset's own address"):
        tried(by_function)
