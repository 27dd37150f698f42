"""A directory's unpaid probe gets a 402 from every kind of price."""

from decimal import Decimal

import pytest

from x402_pricing import access_pass, match, metered, per_unit, percentage, surge, tab, tokens, when

from ..support.shops import amount, terms

SCHEMA = {
    "properties": {"model": {"type": "string"}, "items": {"type": "array"}},
    "required": ["model", "items"],
}


def by_text(request):
    return Decimal("0.001") * len(request.body["text"])


PRICES = {
    "function": by_text,
    "ranged": {"fn": by_text, "min": "$0.002"},
    "counting": lambda request: Decimal("0.01") * len(request.body.get("text", "")),
    "looking-up": lambda request: {"large": "$1"}.get(request.body.get("model")),
    "query": lambda request: f"${int(request.query.get('cents'))}e-2",
    "items": per_unit("$0.01", "body.items"),
    "counted": per_unit("$0.01", lambda request: len(request.body.get("pages", ()))),
    "percentage": percentage("1%", "body.model"),
    "tokens": tokens(),
    "prepaid": tokens(billing="prepaid"),
    "metered": metered(by_text),
    "surge": surge(by_text),
    "pass": access_pass(by_text, "1h"),
    "tab": tab(by_text, "P1M", "$1"),
}


def test_every_price_answers_every_probe_with_a_402(sell):
    listed = {"bazaar": {"input_schema": SCHEMA}}
    routes = {f"POST /{name}": {"price": price, **listed} for name, price in PRICES.items()}
    routes["POST /table"] = {"type": "token-based", "models": {"large": "$1"}, **listed}
    shop = sell(routes)
    for path in (key.split()[1] for key in routes):
        example = shop.post(path).json()["extensions"]["bazaar"]["info"]["input"]["body"]
        statuses = [shop.post(path, json=body).status_code for body in ({}, {"items": []}, example)]
        assert (path, statuses) == (path, [402] * 3)
    assert not shop.calls
    assert [amount(shop.post(path)) for path in ("/ranged", "/table")] == [2_000, 1_000_000]
    assert terms(shop.post("/tokens", json=example))["scheme"] == "upto"


def test_an_example_in_a_query_is_a_probe_too(sell_on):
    route = {
        "price": per_unit("$0.01", "query.n"),
        "bazaar": {"input": {"fast": True, "a": [1, 2]}},
    }
    shop = sell_on("asgi", {"GET /x": route})
    statuses = [shop.get(f"/x?{query}").status_code for query in ("a=1,2&fast=true", "fast=false")]
    assert statuses == [402, 400]


def test_a_path_parameter_left_as_its_name_is_a_probe_and_zero_is_not(sell_on):
    shop = sell_on("asgi", {"GET /x/{n}": per_unit("$0.01", "params.n")})
    assert [shop.get(f"/x/{n}").status_code for n in ("{n}", 0)] == [402, 200]


def test_what_a_probe_is_shown_buys_nothing(sell_on):
    shop = sell_on("flask", {"POST /x": by_text})
    paid = shop.sign(method="POST")
    responses = [shop.post("/x", json=body, headers=paid) for body in ({}, {"text": "hello"})]
    assert ([each.status_code for each in responses], shop.calls) == ([500, 402], [])


@pytest.mark.parametrize(
    ("price", "content", "status"),
    [
        (by_text, '{"other": 1}', 500),
        (by_text, "not JSON", 500),
        (lambda request: 1 / 0, "", 500),
        (tokens(), '{"model": "unheard-of"}', 400),
        (per_unit("$0.01", "body.n"), '{"n": 0}', 200),
        (match(when({"body.model": "large"}, "$1"), fallback="$0"), "", 200),
        (lambda request: "$1" if "premium" in request.query else "$0", "", 200),
    ],
)
def test_other_errors_stay_errors_and_what_is_meant_to_be_free_stays_free(
    sell_on, price, content, status
):
    assert sell_on("asgi", {"POST /x": price}).post("/x", content=content).status_code == status
