import gzip
import json
import re
import threading
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from x402_pricing import Rates, Usage, surge, tokens
from x402_pricing.errors import RequestError
from x402_pricing.shop.operations.warnings import route_warnings

from ...support import models
from ...support.commands import price_of, tried
from ...support.operators import OVERRIDES, admin_of, created, override
from ...support.servers import eventually
from ...support.shops import Answer, amount, decoded, terms

CHAT = "/v1/chat/completions"
ROUTES = {f"POST {CHAT}": tokens("openai", markup="20%")}
HELLO = {
    "model": "gpt-4o",
    "messages": [{"role": "user", "content": "Say hello. " * 20}],
    "max_tokens": 100,
}
# 60 tokens at $2.50 a million, 40 cached at $1.25 and 20 out at $10, plus 20%.
COST = Decimal("0.00048")


def streamed(chunks):
    return Answer(iter(chunks), media_type="text/event-stream")


def plain(call):
    return Answer(json.dumps(models.openai_reply()).encode(), media_type="application/json")


def ceiling(shop, path, **body):
    return Decimal(price_of(shop, path, body)[1:])


@pytest.mark.parametrize("form", ["plain", "compressed", "in pieces"])
def test_a_plain_response_is_settled_before_it_leaves(sell, form):
    body = plain(None).body
    answers = {
        "plain": Answer(body, media_type="application/json"),
        "compressed": Answer(
            gzip.compress(body),
            headers=[("Content-Encoding", "gzip")],
            media_type="application/json",
        ),
        "in pieces": Answer(iter([body[:50], body[50:]]), media_type="application/json"),
    }
    shop = sell(ROUTES, lambda call: answers[form])
    response = shop.buy(CHAT, "POST", json=HELLO)
    assert (response.json(), decoded(response.headers["payment-response"])["amount"]) == (
        models.openai_reply(),
        "480",
    )
    assert (
        shop.spent,
        shop.ledger[0]["estimated"],
        shop.ledger[0]["usage"]["cache_read_tokens"],
    ) == (COST, False, 40)


@pytest.mark.tools_too
def test_a_plain_response_whose_settlement_fails_does_not_leave(sell):
    shop = sell(ROUTES, plain)
    shop.facilitator.faults["settle"].append("drop")
    response = shop.buy(CHAT, "POST", json=HELLO)
    assert (response.status_code, "Hello" in response.text) == (504, False)


def test_a_stream_flows_unbuffered_and_is_settled_at_its_end(sell_anywhere):
    arrived, chunks = threading.Event(), models.openai_stream()
    shop = sell_anywhere(
        ROUTES,
        lambda call: streamed(chunk for n, chunk in enumerate(chunks) if not n or arrived.wait(20)),
    )
    with shop.http.stream(
        "POST", CHAT, json=HELLO, headers=shop.sign(CHAT, "POST", json=HELLO)
    ) as response:
        body = response.iter_bytes()
        assert (next(body), shop.spent) == (chunks[0], 0)
        arrived.set()
        assert b"".join(body) == b"".join(chunks[1:])
    receipt = shop.get(f"/pricing/receipts/{response.headers['payment-id']}").json()
    assert (receipt["state"], Decimal(receipt["charged"]), shop.spent) == ("settled", COST, COST)


def test_hanging_up_early_is_not_free(sell):
    def endless():
        while True:
            yield models.openai_stream()[0]

    shop = sell(ROUTES, lambda call: streamed(endless()))
    with shop.http.stream(
        "POST", CHAT, json=HELLO, headers=shop.sign(CHAT, "POST", json=HELLO)
    ) as response:
        next(response.iter_bytes())
    eventually(lambda: shop.states == ["settled"])
    assert shop.ledger[0]["estimated"]
    assert 0 < shop.spent <= Decimal(shop.ledger[0]["quoted"])


@pytest.mark.tools_too
def test_rates_and_surge_are_those_of_the_quote(sell, clock):
    shop = sell(
        {f"POST {CHAT}": surge(tokens("openai", "20%"), alpha=1, tiers=[(0, 2), (1, 9)])},
        plain,
        clock=clock,
    )
    paid = shop.sign(CHAT, "POST", json=HELLO)
    created(admin_of(shop.pricing), OVERRIDES, override(patch={"output_cost_per_token": 0.001}))
    clock.now += 5
    assert (shop.post(CHAT, json=HELLO, headers=paid).status_code, shop.spent) == (200, 2 * COST)


@pytest.mark.tools_too
def test_prepaid_charges_an_estimate_through_exact(sell):
    shop = sell({f"POST {CHAT}": tokens("openai", billing="prepaid")}, plain)
    offered = terms(shop.post(CHAT, json=HELLO))
    assert (offered["scheme"], 1100 < int(offered["amount"]) < 1250) == ("exact", True)
    assert (shop.buy(CHAT, "POST", json=HELLO).status_code, shop.spent * 10**6) == (
        200,
        int(offered["amount"]),
    )


def test_speech_is_billed_by_its_characters(sell):
    shop = sell(
        {"POST /v1/audio/speech": tokens("openai")},
        lambda call: Answer(iter([b"sound"] * 2), media_type="audio/mpeg"),
    )
    response = shop.buy("/v1/audio/speech", "POST", json={"model": "tts-1", "input": "é" * 200})
    assert (response.content, "payment-response" in response.headers, shop.spent) == (
        b"soundsound",
        True,
        Decimal("0.003"),
    )


def test_a_probe_gets_a_402_and_a_bad_request_gets_the_fallback_or_400(sell_on):
    shop = sell_on(
        "asgi",
        {
            "POST /a": tokens(),
            "POST /b": tokens(fallback="$0.30"),
            "POST /c": {"price": tokens(), "fallback": "$0.30"},
        },
    )
    assert amount(shop.post("/a")) == 1
    changes = [
        {"model": "unheard-of"},
        {"model": ["gpt-4o"]},
        *({"max_tokens": n} for n in (10**9, -1, 0, 1.5, True)),
        {"n": 1000},
    ]
    for body in [*(HELLO | change for change in changes), [1]]:
        assert shop.post("/a", json=body).status_code == 400
        assert amount(shop.post("/b", json=body)) == amount(shop.post("/c", json=body)) == 300_000


def test_the_ceiling_follows_the_requests_limits(pricing):
    shop = pricing({"routes": {"POST /*": tokens("openai")}})
    bare = {"model": "gpt-4o", "messages": []}
    outputs = [
        ({}, 4096),
        ({"max_tokens": 100}, 100),
        ({"max_completion_tokens": 100, "n": 3}, 300),
        ({"max_output_tokens": 1}, 4096),
    ]
    for fields, tokens_out in outputs:
        assert (
            0
            < ceiling(shop, CHAT, **bare, **fields) - tokens_out * Decimal("0.00001")
            < Decimal("0.0003")
        )
    assert ceiling(
        shop, "/v1/responses", model="gpt-4o", input="hi", max_output_tokens=10
    ) < Decimal("0.001")
    assert ceiling(
        shop, "/v1/responses", model="gpt-4o", input="hi", previous_response_id="r1"
    ) > Decimal("0.32")
    assert ceiling(
        shop, "/v1/embeddings", model="text-embedding-3-small", input=["x" * 5000] * 10
    ) >= Decimal("0.001")
    assert ceiling(shop, "/v1/embeddings", **bare) > Decimal("0.04")
    assert ceiling(
        shop, "/v1/completions", model="gpt-4o", prompt=["a", "b"], max_tokens=1000
    ) > Decimal("0.02")
    assert ceiling(
        shop, "/v1/images/generations", model="gpt-image-1", prompt="a cat", n=2
    ) > Decimal("0.5")


def test_images_by_size_and_quality(pricing):
    patch = {"output_cost_per_image": 0.04, "output_cost_per_image_high_quality": 0.08}
    shop = pricing(
        {"routes": {"POST /*": tokens()}},
        overrides=[override(pattern="painter", request_types=["image_generation"], patch=patch)],
    )
    assert ceiling(shop, "/v1/images/generations", model="painter", n=3, quality="low") == Decimal(
        "0.12"
    )
    assert ceiling(shop, "/v1/images/generations", model="painter") == Decimal("0.08")
    with pytest.raises(RequestError, match="no rates"):
        ceiling(shop, CHAT, model="painter")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    st.sampled_from(["gpt-4o", "claude-haiku-4-5", "gemini-2.5-pro"]),
    st.lists(st.text(), max_size=5),
    st.integers(1, 9000),
    st.booleans(),
)
def test_the_ceiling_covers_a_token_for_every_byte(pricing, model, texts, limit, cached):
    parts = [
        {"role": "user", "content": text}
        | ({"cache_control": {"type": "ephemeral"}} if cached else {})
        for text in texts
    ]
    sent = sum(len(text.encode()) + 4 for text in texts)
    worst = Usage(
        input_tokens=sent,
        cache_write_tokens=sent * cached,
        cache_write_1h_tokens=sent * cached,
        output_tokens=limit,
    )
    bound = ceiling(
        pricing({"routes": {"POST /*": tokens()}}),
        "/v1/messages",
        model=model,
        messages=parts,
        max_tokens=limit,
    )
    assert bound >= Rates().cost(model, worst)


def test_tollbooths_token_based_routes_are_flat_prices_by_exact_name(pricing):
    table = {"type": "token-based", "models": {"gpt-4o": "$0.05", "gpt-4o-mini": "$0.005"}}
    shop = pricing({"routes": {"POST /x": table, "POST /y": table | {"fallback": "$0.01"}}})
    assert [
        price_of(shop, path, {"model": model})
        for path, model in (("/x", "gpt-4o-mini"), ("/y", "other"))
    ] == [
        "$0.005",
        "$0.01",
    ]
    with pytest.raises(RequestError, match="does not sell"):
        price_of(shop, "/x", {"model": "gpt-4o-2024-08-06"})


def test_the_steps_name_the_layers(pricing):
    Path("rates.toml").write_text("[pricing.openai.gpt-4o]\noutput_cost = 1")
    steps = tried(pricing({"routes": ROUTES}, custom_pricing_file=Path("rates.toml")), CHAT, HELLO)[
        "steps"
    ]
    assert steps[1:] == ["rates from the catalogue, rates.toml", "markup 20%, so $0.000978"]


@pytest.mark.parametrize(
    ("model", "asked", "reported"),
    [
        ("gpt-4o", {"service_tier": "priority"}, {"service_tier": "priority"}),
        ("claude-opus-4-8", {"speed": "fast"}, {"speed": "fast", "service_tier": "standard"}),
    ],
)
def test_a_dearer_tier_is_billed_at_its_own_rates(sell_on, model, asked, reported):
    usage = {"input_tokens": 10, "output_tokens": 100}
    shop = sell_on(
        "asgi",
        {"POST /x": tokens()},
        lambda call: Answer(json.dumps({"usage": usage | reported}).encode()),
    )
    shop.buy("/x", "POST", json=HELLO | {"model": model} | asked)
    assert (shop.spent > Rates().cost(model, Usage(**usage)), shop.ledger[0]["shortfall"]) == (
        True,
        None,
    )


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"model": "gpt-4oo"}, ["'gpt-4oo'"]),
        ({"model": "a", "aliases": {"a": "gpt-4oo"}}, ["'gpt-4oo'"]),
        ({"provider": "opneai"}, ["'opneai'"]),
        ({"provider": "bedrock"}, []),
        ({"provider": "xai", "model": "mine", "aliases": {"mine": "grok-4"}}, []),
    ],
)
def test_a_name_with_no_rates_is_warned_of(pricing, arguments, named):
    routes = pricing({"routes": {"POST /x": tokens(**arguments)}})._shop.routes
    assert re.findall(r"'[\w-]+'", " ".join(route_warnings(routes))) == named


def test_a_refusal_names_what_to_change(pricing):
    shop = pricing({"routes": {"POST /*": tokens(max="$0.01")}})
    chat = {"model": "gpt-4o", "messages": []}
    arn = "arn:aws:bedrock:us-east-1:123456789012:inference-profile/us.anthropic.claude-sonnet-4-5"
    thinking = {
        "model": "claude-sonnet-4-5",
        "max_tokens": 8000,
        "thinking": {"budget_tokens": 5000},
    }
    for path, fields, advice in [
        ("/chat/completions", {"max_tokens": 2000}, "set max_tokens to"),
        ("/chat/completions", {}, "set max_completion_tokens to"),
        ("/chat/completions", {"n_predict": 2000}, "set n_predict and max_completion_tokens to"),
        ("/messages", thinking, "lower budget_tokens"),
        (f"/model/{arn}/converse", {}, f"{arn}.* aliases"),
    ]:
        with pytest.raises(RequestError, match=advice):
            price_of(shop, path, chat | fields)
