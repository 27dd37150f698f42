"""Every form of the facilitator setting, against a server that checks each JWT."""

from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import ConfigError, metered

from ..support.cdp import Cdp
from ..support.servers import eventually
from ..support.shops import Answer, amount, edited

ROUTES = {"GET /x": "$0.01"}


@pytest.fixture
def facilitator(request, stack, monkeypatch):
    server = stack.enter_context(Cdp(getattr(request, "param", "EdDSA")))
    server.give_key(monkeypatch)
    return server


@pytest.mark.parametrize("facilitator", ["EdDSA", "ES256"], indirect=True)
def test_cdp_gets_a_fresh_token_for_each_call(sell, facilitator):
    shop = sell(ROUTES, facilitator={"auth": "cdp", "url": facilitator.url})
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert len(facilitator.tokens) == 5


def test_a_key_that_cdp_does_not_know_is_named_in_the_log(sell, facilitator, monkeypatch, caplog):
    monkeypatch.setenv("CDP_API_KEY_ID", "another")
    shop = sell(ROUTES, facilitator={"auth": "cdp", "url": facilitator.url})
    assert (shop.get("/x").status_code, shop.get("/free").status_code) == (503, 200)
    assert "HTTP 401; check the facilitator's credentials (for cdp, CDP_API_KEY_ID" in caplog.text


def test_cdp_lifts_small_charges_to_its_minimum(sell_on, facilitator):
    def handler(call):
        call.payment.charge("$0.0002")
        return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")

    routes = {"GET /x": "$0.0001", "GET /stream": metered("$1")}
    shop = sell_on("asgi", routes, handler, facilitator={"auth": "cdp", "url": facilitator.url})
    assert (amount(shop.get("/x")), shop.buy("/stream").status_code) == (1000, 200)
    eventually(lambda: shop.spent == Decimal("0.001"))


def test_the_word_cdp_is_its_public_url_and_min_charge_can_still_be_set(pricing, facilitator):
    settings = pricing(facilitator=" CDP ", min_charge=0)._shop.settings  # loading calls nobody
    assert settings.facilitator.url == "https://api.cdp.coinbase.com/platform/v2/x402"
    assert settings.root.min_charge == 0


@pytest.mark.parametrize(
    ("secret", "problem"), [("", "needs CDP_API_KEY_ID"), ("hunter2", "SECRET is no key")]
)
def test_a_missing_or_broken_key_stops_the_start(
    pricing, facilitator, monkeypatch, secret, problem
):
    monkeypatch.setenv("CDP_API_KEY_SECRET", secret)
    with pytest.raises(ConfigError, match=problem) as raised:
        pricing(facilitator="cdp")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("is_async", [False, True])
def test_the_mapping_that_cdp_sdk_gives(sell, facilitator, is_async):
    from cdp.x402 import create_facilitator_config

    config = create_facilitator_config() | {"url": facilitator.url}
    create_headers = config["create_headers"]

    async def create_later():
        return create_headers()

    if is_async:
        config["create_headers"] = create_later
    assert sell(ROUTES, facilitator=config).buy().status_code == 200


def test_headers_that_cannot_be_made_charge_nothing(sell, facilitator, caplog):
    from cdp.x402 import create_facilitator_config

    create_headers = create_facilitator_config()["create_headers"]
    config = {
        "url": facilitator.url,
        "create_headers": lambda: create_headers() | {"settle": {"authorization": "a\nsecret"}},
    }
    shop = sell(ROUTES, facilitator=config)
    assert (shop.buy().status_code, shop.states) == (503, ["released"])
    assert ("create_headers must give" in caplog.text, "secret" in caplog.text) == (True, False)


MODULE = """
from cdp.x402 import create_facilitator_config
from x402.http import HTTPFacilitatorClient

mapping = create_facilitator_config() | {{"url": "{url}"}}
client = HTTPFacilitatorClient(mapping)
create_headers = mapping["create_headers"]
number = 5

def function():
    return mapping

def forgetful():
    pass
"""


@pytest.mark.parametrize("name", ["mine.py:mapping", "mine.py:client", "my_module:function"])
def test_a_facilitator_named_in_the_environment(sell_on, facilitator, monkeypatch, name):
    for file in ("mine.py", "my_module.py"):
        Path(file).write_text(MODULE.format(url=facilitator.url))
    monkeypatch.setenv("X402_FACILITATOR_URL", name)
    assert sell_on("flask", ROUTES, facilitator=None).buy().status_code == 200


@pytest.mark.parametrize(
    ("given", "problem"),
    [
        ("{url: 'http://127.0.0.1:9', createHeaders: 'mine.py:create_headers'}", None),
        ("mine.py:function", None),
        ("mine.py:number", "client object"),
        ("mine.py:forgetful", "returned nothing"),
        ("mine.py:absent", "check the name"),
        ("no_such_module:client", "cannot load"),
        ("localhost:4022", "not an HTTP URL"),
        ("sandbox.", "cdp or sandbox"),
        ("coinbase", "cdp or sandbox"),
        ("{auth: payai}", "cdp"),
        ("{auth: cdp, create_headers: 'mine.py:create_headers'}", "keep one"),
    ],
)
def test_a_facilitator_named_in_a_file(pricing, facilitator, given, problem):
    Path("app").mkdir()
    Path("app/mine.py").write_text(MODULE.format(url=facilitator.url))
    Path("app/pricing.yaml").write_text(f"facilitator: {given}\n")
    if problem is None:
        assert pricing("app/pricing.yaml")._shop.settings.facilitator.authorize
        return
    with pytest.raises(ConfigError, match=f"line 1.*{problem}"):
        pricing("app/pricing.yaml")


@pytest.mark.parametrize("description", ["d" * 501, "\N{RAINBOW}" * 300])
def test_a_description_too_long_for_cdp_still_sells(sell, facilitator, caplog, description):
    routes = {"GET /x": {"price": "$0.01", "description": description}}
    shop = sell(routes, facilitator={"auth": "cdp", "url": facilitator.url})
    assert (shop.buy().status_code, "cut to 500 characters" in caplog.text) == (200, True)
    whole = edited(shop.sign(), lambda payment: payment["resource"].update(description=description))
    assert shop.get("/x", headers=whole).status_code == 200
