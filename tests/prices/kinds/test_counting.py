"""`default`, `count` and `per`."""

from decimal import Decimal

import pytest

from x402_pricing import ConfigError, graduated, metered, per_unit, percentage, surge, volume
from x402_pricing.errors import RequestError

from ...support.commands import cli, price_of, tried
from ...support.shops import amount

BY_THOUSAND = per_unit("$0.003", "body.max_tokens", per=1000, default=1024)


@pytest.mark.parametrize(
    ("body", "price"),
    [
        ({"prompt": "hi"}, "$0.006"),
        ({"max_tokens": None}, "$0.006"),
        (None, "$0.006"),
        ({"max_tokens": 1}, "$0.003"),
        ({"max_tokens": 1000}, "$0.003"),
        ({"max_tokens": "1000.5"}, "$0.006"),
        ({"max_tokens": 10**15}, "$3000000000.00"),
    ],
)
def test_each_started_thousand_with_a_default(pricing, body, price):
    assert price_of(pricing({"routes": {"POST /x": BY_THOUSAND}}), body=body) == price


@pytest.mark.parametrize("body", [{"max_tokens": "many"}, {"max_tokens": -1}, [{"max_tokens": 9}]])
def test_a_default_does_not_stand_in_for_what_cannot_be_read(pricing, body):
    by_function = per_unit("$1", lambda request: int(request.body.get("max_tokens")), default=1)
    for price in (BY_THOUSAND, by_function):
        with pytest.raises(RequestError) as refusal:
            price_of(pricing({"routes": {"POST /x": price}}), body=body)
        assert refusal.value.status == 400


def test_a_file_says_it_and_check_and_the_steps_show_it(pricing, tmp_path):
    (tmp_path / "p.yaml").write_text(
        f'pay_to: "0x{"11" * 20}"\nroutes:\n  POST /x:\n    per_unit:\n'
        "      {price: $0.003, quantity: body.text, count: characters, per: 1000, default: 1024}\n"
    )
    words = "the number of characters in body.text"
    assert f"{words} (1024 by default): $0.003 for each started 1,000" in cli("check", "p.yaml").out
    assert tried(pricing("p.yaml"), body={})["steps"] == [
        f"per_unit: {words} is 1024 by default, so 2 \N{MULTIPLICATION SIGN} $0.003 for each started 1,000 = $0.006"
    ]


@pytest.mark.parametrize(
    ("text", "characters", "size"),
    [("héllo😀", 6, 10), (["ab", "é"], 3, 4), ("12345", 5, 5), ("\ud800", 1, 3)],
)
def test_counting_a_text(pricing, text, characters, size):
    tiers = [(None, "$1")]
    prices = {
        "POST /characters": volume(tiers, "body.q", count="characters"),
        "POST /bytes": graduated(tiers, "body.q", count="bytes"),
        "POST /function": percentage(1, lambda request: request.body["q"], count="bytes"),
    }
    shop = pricing({"routes": prices})
    found = [price_of(shop, key.split()[1], {"q": text}) for key in prices]
    assert found == [f"${characters}.00", f"${size}.00", f"${size}.00"]


def test_every_text_that_the_handler_may_read_is_counted(sell):
    by_field, whole = (per_unit("$0.01", each, count="characters") for each in ("body.q", "body"))
    shop = sell({"POST /x": by_field, "POST /whole": whole})
    assert amount(shop.post("/x", data={"q": ["abc", "abc", "de"]})) == 80_000
    assert amount(shop.post("/whole", content='"é"    ')) == 70_000
    assert amount(shop.post("/whole", json=["é", "ab"])) == 30_000
    for odd in (5, {"a": "long text"}, ["a", ["long text"]], None):
        assert shop.post("/x", json={"q": odd}).json()["error"] == "bad_quantity"


def test_per_holds_under_a_surge_and_as_the_unit_of_a_metered_price(sell_on):
    price = surge(metered("$1", unit=per_unit("$0.01", per=1000)), tiers=[(0, 2), (9, 2)])
    shop = sell_on("asgi", {"GET /x": price}, lambda call: call.payment.charge(quantity=2001))
    assert (shop.buy().status_code, shop.spent) == (200, Decimal("0.06"))


@pytest.mark.parametrize(
    "arguments",
    [{"per": 0}, {"per": 1.5}, {"default": -1}, {"default": "x"}, {"count": "words"}],
)
def test_bad_arguments(arguments):
    with pytest.raises(ConfigError, match=next(iter(arguments))):
        per_unit("$1", "body.n", **arguments)
