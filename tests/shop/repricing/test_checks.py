"""What an operator may set, and how a price is shown for editing."""

import json
import random
import re
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import pytest

import x402_pricing as x
from x402_pricing.errors import RequestError
from x402_pricing.testing import Sandbox

from ...support.commands import price_of, tried
from ...support.shops import OTHER_SELLER, SELLER
from .conftest import PATH

SOLANA = "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"
SOLANA_WALLET = "9xQeWvG816bUx9EPjHmaT23yvVM2ZWbrrpZb9PusVFin"
CODE = "planted.py:price"


@pytest.fixture
def owning(pricing, operator):
    def start(routes, **settings):
        shop = pricing(routes=routes, **{"facilitator": Sandbox()} | settings)
        owner = operator(shop)
        owner.shop = shop
        return owner

    return start


def rule(price, **more):
    return {"match": [{"where": {"query.a": "1"}, "price": price, **more}], "fallback": "$0.01"}


@pytest.mark.parametrize(
    "price",
    [
        {"fn": CODE},
        {"F_N": CODE, "max": "$1"},
        {"per_unit": {"price": "$1", "quantity": {"fn": CODE}}},
        {"per_unit": {"price": "$1", "quantity": CODE}},
        {"surge": {"base": {"tab": {"price": {"fn": CODE}, "period": "1d", "limit": "$1"}}}},
        {"volume": {"tiers": [[None, {"fn": CODE}]], "quantity": "query.n"}},
        rule({"fn": CODE}),
        rule("$1", pay_to=CODE),
        {"price": "$1", "pay_to": CODE},
        {"price": "$1", "charge_if": CODE},
        {"pricing": {"price": {"fn": CODE}}},
        f"fn: {CODE}",
        CODE,
        "!!python/object/apply:planted.price []",
        "${PLANTED}",
        "${UNSET:-$0.02}",
        rule("${PLANTED}"),
        {"match": [{"where": {"headers.key": "${PLANTED}"}, "price": 0}]},
        {"schedule": [{"price": "$1"}], "time_zone": "../planted.py"},
    ],
)
def test_a_price_reaches_no_code_variable_or_file(owning, monkeypatch, price):
    Path("planted.py").write_text("open('ran', 'w')\nprice = lambda request: '$1'\n")
    monkeypatch.setenv("PLANTED", "$0.77")
    owner = owning({"GET /x": "$0.01"})
    error = owner.refused("GET /x", price)
    assert error["param"].startswith("price") and "0.77" not in error["message"]
    assert not Path("ran").exists() and owner.listed() == []


@pytest.mark.parametrize(
    ("price", "param"),
    [
        (None, "price"),
        ("", "price"),
        ({}, "price"),
        (True, "price"),
        ([], "price"),
        ("-1", "price"),
        ("a\0b", "price"),
        ("surge: [", "price"),
        ("a: &a [*a]", "price"),
        ('{"surge": "$1", "surge": "$2"}', "price"),
        ({"surge": {"base": "$1", "windw": 5}}, "price.surge.windw"),
        (rule("cheap"), "price.match.0.price"),
        ({"per_unit": "$1"}, "price"),
        ({"price": "$1", "description": "Weather"}, "price.description"),
        (rule("$1", pay_to=OTHER_SELLER), "price"),
    ],
)
def test_a_wrong_price_is_refused_at_its_place(owning, price, param):
    assert owning({"GET /x": "$0.01"}).refused("GET /x", price)["param"] == param


def test_no_mangled_price_is_a_server_error(owning):
    owner, chance = owning({"POST /x": "$0.01"}), random.Random(30)
    junk = [None, True, -1, 1e308, 10**40, "", "x", [], [[]], [{}], {}, {"a": 1}, "$0.01", 0.5]

    def mangled(value):
        if chance.random() < 0.2:
            return chance.choice(junk)
        if isinstance(value, dict):
            return {key: mangled(item) for key, item in value.items()}
        return [mangled(item) for item in value] if isinstance(value, list) else value

    whole = [
        rule({"surge": {"base": "$1", "tiers": [[0, 1], [5, 2]], "name": "a", "window": 9}}),
        {"schedule": [{"price": "$1", "days": ["mon"], "start_hour": 3}], "time_zone": "UTC"},
        {"tokens": {"provider": "openai", "allow": ["a"], "aliases": {"a": "b"}, "max": "$1"}},
        {"graduated": {"tiers": [{"up_to": 5, "price": "$1"}, [None, 0]], "quantity": "body.n"}},
        {"pricing": {"model": "time", "duration": "1h", "price": "$1"}},
    ]
    statuses = {owner.put("POST /x", mangled(chance.choice(whole))).status_code for _ in range(300)}
    assert statuses == {200, 400}


@pytest.mark.parametrize(
    "price",
    [
        0.03,
        " $0.03\n",
        '"$0.03"',
        'price: "$0.03"',
        "    per_unit:\r\n      price: 0.01  # each\r\n      quantity: query.n\r\n",
        '{\n\t"per_unit": {"price": 0.01, "quantity": "query.n"}\n}',
        "{perUnit: {price: $0.01, quantity: query.n}}",
        {"per_unit": {"price": 0.01, "quantity": "query.n"}},
    ],
)
def test_a_price_is_taken_as_a_person_has_it(owning, store, price):
    owner = owning({"GET /x": "$0.01"}, store=store)
    owner.set("GET /x", price)
    later = owning({"GET /x": "$0.01"}, store=store)
    assert price_of(later.shop, "/x?n=3", method="GET") == "$0.03"
    assert later.listed()[0]["price"] == price


@pytest.mark.parametrize(
    ("written", "name"),
    [
        (" get  /items/:id\n", "GET /items/:id"),
        ("GET /items/{item}/", "GET /items/:id"),
        ("GET /items/<int:id>", "GET /items/:id"),
        ("/api/*", "* /api/*"),
        ("tool search", "TOOL search"),
        ("search", "TOOL search"),
    ],
)
def test_a_route_is_spelled_as_in_the_settings(owning, written, name):
    owner = owning({"GET /items/:id": "$0.01", "* /api/*": "$0.01"}, tools={"search": "$0.01"})
    assert owner.set(written, "$0.02")["route"] == name
    assert (owner.delete(written).status_code, owner.delete(written).status_code) == (200, 404)


def test_an_unknown_route_is_answered_with_the_nearest(owning):
    owner = owning({"GET /weather": "$0.01", "GET /items/:id": "$0.01"})
    for written in ("GET /wether", "POST /weather", "/weather"):
        error = owner.refused(written, "$1", 404)
        assert error["param"] == "route" and "GET /weather" in error["message"]
    assert owner.refused("GET /items/7", "$1", 404)["param"] == "route"
    assert owner.refused("FETCH weather", "$1")["param"] == "route"
    assert owner.refused("POST /pricing/tab", "$1", 404)["param"] == "route"
    assert owner.admin.delete(PATH).json()["error"]["param"] == "route"


def test_a_price_must_suit_its_route(owning):
    by_units = {"metered": {"max": "$1", "unit": "$0.01"}}
    on_solana = {"accepts": [{"network": SOLANA}], "pay_to": SOLANA_WALLET, "price": "$1"}
    routes = {
        "GET /a": {"price": "$1", "settle": "before"},
        "GET /b": on_solana,
        "GET /c": by_units,
    }
    owner = owning(routes, tools={"search": "$0.01"})
    assert "settle: before" in owner.refused("GET /a", {"metered": "$1"})["message"]
    assert "EVM" in owner.refused("GET /b", {"metered": "$1"})["message"]
    for price in ({"metered": "$1"}, {"tokens": {"model": "gpt-4o"}}):
        assert "metered, with a unit" in owner.refused("GET /c", price)["message"]
    assert "write body.a" in owner.refused("TOOL search", rule("$1"))["message"]


def test_rules_keep_their_wallets(owning):
    owner = owning({"GET /x": {"price": rule("$1", pay_to=OTHER_SELLER)}})
    ahead = rule("$1", pay_to=OTHER_SELLER)
    ahead["match"].insert(0, {"where": {"query.b": "*"}, "price": "$1"})
    for price in ("$2", rule("$2"), rule("$2", pay_to=SELLER), ahead):
        assert "who is paid" in owner.refused("GET /x", price)["message"]
    owner.set("GET /x", owner.routes.spelling_of("GET /x").replace('"$1"', '"$2"'))
    [asked] = tried(owner.shop, "/x?a=1", method="GET")["accepts"]
    assert (asked["amount"], asked["payTo"]) == ("2000000", OTHER_SELLER)


def test_a_function_can_be_replaced_and_comes_back(owning):
    owner = owning({"POST /x": x.surge(lambda request: "$0.05")})
    assert (owner.routes.spelling_of("POST /x"), owner.routes.why_fixed("POST /x")) == (None, None)
    assert "no longer runs" in owner.set("POST /x", "$0.02")["warnings"][0]
    assert owner.routes.spelling_of("POST /x") == "$0.02"
    owner.delete("POST /x")
    assert price_of(owner.shop) == "$0.05"


def test_a_shared_engine_has_one_curve(owning):
    def named(top=None):
        tiers = {"tiers": [[0, top], [9, top]]} if top else {}
        return {"surge": {"base": "$0.01", "name": "gpu", **tiers}}

    owner = owning({"POST /a": named(2), "POST /b": named()})
    assert "another price" in owner.refused("POST /b", named(3))["message"]
    assert price_of(owner.shop, "/b") == "$0.02"
    owner.set("POST /a", named(4))
    assert price_of(owner.shop, "/b") == "$0.04"
    owner.delete("POST /a")
    assert price_of(owner.shop, "/b") == "$0.02"


@pytest.mark.parametrize(
    ("configured", "price", "words"),
    [
        ("$1", {"per_unit": {"price": "$0", "quantity": "query.n"}}, "free for everyone"),
        ("$1", {"surge": "$0"}, "free for everyone"),
        ("$1", {"access_pass": {"price": "$0", "duration": "1h"}}, "free for everyone"),
        ("$1", {"metered": "$0"}, "free for everyone"),
        ("$1", {"match": [{"where": {"query.a": "1"}, "price": "$2"}]}, "default price: $0.001"),
        ("$1", {"per_unit": {"price": "$1", "quantity": "params.n"}}, "no such parameter"),
        (x.tab("$1", "P1M", "$5"), "$1", "tab no longer"),
        (x.access_pass("$1", "1h"), "$1", "pass no longer"),
        (x.free_tier("$1", requests=2, period="1d"), "$1", "free tier no longer"),
    ],
)
def test_what_is_probably_not_meant_is_warned_of(owning, configured, price, words):
    assert words in " ".join(owning({"GET /x": configured}).set("GET /x", price)["warnings"])


@pytest.mark.parametrize("digits", ["5", "10000", " 10000\n"])
def test_digits_alone_are_refused_as_in_a_file(owning, digits):
    assert "could mean dollars" in owning({"GET /x": "$1"}).refused("GET /x", digits)["message"]


def test_a_route_that_a_wildcard_takes_is_warned_of(owning):
    owner = owning({"* /api/*": "$0.01", "GET /api/x": "$0.02"})
    assert "* /api/*" in owner.set("GET /api/x", "$1")["warnings"][0]
    assert "warnings" not in owner.set("/api/*", "$1")


@pytest.mark.parametrize(
    "configured",
    [
        Decimal("0.0125"),
        {"description": "At the default price"},
        x.surge("$0.01", alpha=0.5, window=timedelta(minutes=2), tiers=[(0, 1.5), (9, 3)]),
        x.surge(basePrice="$0.02"),
        x.access_pass("$0.25", timedelta(hours=1), for_each="query.n"),
        x.free_tier(x.tab(x.per_unit("$0.01", "query.n", default=1), "7d", "$5"), 3, "1d"),
        x.metered("$1", unit=x.graduated([(5, "$0.02"), (None, "$0.01")]), markup=0.2),
        x.each(x.percentage("2.9%", "body.n", min="$0.30")),
        x.tokens("openai", "20%", fallback="$0.10", allow={"web_search"}),
        x.match(
            x.when({"query.n": ["4.10", "no", "${x}", 3]}, "$0.07"),
            x.when({"body.n": {"gt": 2.5}, "body.on": True}, "$0.09", OTHER_SELLER),
        ),
        x.schedule(
            x.window("$0.02", start_hour=22, end_hour=5, days=["sat", "sun"]),
            x.window("$0.04"),
            time_zone="Asia/Shanghai",
        ),
        {"match": [{"where": {"query.n": 3}, "price": {"tokens": None}}], "fallback": "$0.06"},
        {"price": "$0.03", "match": [{"where": {"query.n": 3}, "price": "$0.05"}]},
        {"type": "token-based", "models": {"gpt-4o": "$0.05"}},
        {"pricing": {"model": "time", "duration": "1h", "price": "$0.25"}},
    ],
)
def test_the_price_in_force_can_be_set_as_it_is_spelled(owning, configured):
    owner = owning({"POST /x": configured})

    def outcomes():
        for number, body in enumerate([{"n": 3, "on": True}, {"n": 1, "model": "gpt-4o"}] * 2):
            try:
                preview = tried(owner.shop, f"/x?n={number + 1}", body)
                yield preview["price"], preview["scheme"], json.dumps(preview["accepts"])
            except RequestError as error:
                yield error.code

    before, spelled = list(outcomes()), owner.routes.spelling_of("POST /x")
    saved = owner.set("POST /x", spelled)
    assert list(outcomes()) == before
    assert re.sub(r"Decimal\('(.*?)'\)", r"\1", saved["description"]) == saved["configured"]
    assert owner.routes.spelling_of("POST /x") == spelled
