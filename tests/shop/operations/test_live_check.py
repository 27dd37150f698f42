"""`check --live`."""

from pathlib import Path

import pytest
import yaml

from ...support.cdp import Cdp
from ...support.commands import cli
from ...support.servers import redis_server
from ...support.shops import SELLER

NOBODY = "http://127.0.0.1:9"


@pytest.fixture
def check(chain):
    def run(**settings):
        given = {"pay_to": SELLER, "facilitator": chain.facilitator_url, "rpc": chain.rpc_url}
        routes = {"GET /x": "$0.0001", "GET /y": {"price": {"metered": {"max": "$1"}}}}
        Path("pricing.yaml").write_text(yaml.safe_dump(given | {"routes": routes} | settings))
        return cli("check", "pricing.yaml", "--live")

    return run


def problems(result):
    found = [line for line in result.out.splitlines() if line.startswith("problem: ")]
    assert result.code == bool(found), result.err
    return "\n".join(found)


def test_a_configuration_that_can_sell_leaves_nothing_behind(check):
    result = check()
    assert (problems(result), result.out.count("ok: ")) == ("", 4)
    assert [path.name for path in Path().iterdir()] == ["pricing.yaml"]


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"facilitator": NOBODY}, "check the facilitator's URL"),
        ({"network": "base"}, "does not support the exact scheme on eip155:8453"),
        ({"network": "base"}, "serves eip155:84532, not eip155:8453"),
        ({"rpc": NOBODY}, "check the rpc setting"),
        ({"store": "redis://127.0.0.1:9"}, "check the store setting"),
        ({"store": "sqlite:///pricing.yaml/store.db"}, "choose a writable folder"),
        ({"store": "sqlite:///pricing.yaml"}, "store"),
        (
            {
                "accepts": [
                    {
                        "network": "base-sepolia",
                        "asset": "0x" + "33" * 20,
                        "decimals": 6,
                        "extra": {"name": "Coin", "version": "1"},
                    }
                ]
            },
            "has no contract at",
        ),
    ],
)
def test_it_says_what_to_mend(check, settings, fix):
    assert fix in problems(check(**settings))


def test_it_finds_a_wrong_key_and_a_price_under_the_minimum_and_settles_nothing(
    check, stack, monkeypatch
):
    cdp = stack.enter_context(Cdp())
    cdp.give_key(monkeypatch)
    facilitator = {"auth": "cdp", "url": cdp.url}
    assert problems(check(facilitator=facilitator)) == ""
    assert "set min_charge" in problems(check(facilitator=facilitator, min_charge=0))
    monkeypatch.setenv("CDP_API_KEY_ID", "another")
    assert "CDP_API_KEY_ID" in problems(check(facilitator=facilitator))
    assert cdp.calls["settle"] == 0


def test_it_warns_of_a_redis_that_would_lose_payments(check, stack):
    server = stack.enter_context(redis_server())
    server.client.config_set("maxmemory-policy", "allkeys-lru")
    result = check(store=server.url, rpc=None)
    assert problems(result) == ""
    assert all(fix in result.out for fix in ("appendonly yes", "noeviction", "no rpc is set"))
    server.client.config_set("min-replicas-to-write", 1)
    assert "takes writes" in problems(check(store=server.url))
