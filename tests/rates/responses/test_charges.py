"""A charge is checked against the model, the cost and the total that the response reports."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import Rates, Usage, tokens

from ...support.models import events
from ...support.operators import override
from ...support.shops import Answer

USED = Usage(input_tokens=10, output_tokens=100)
USAGE = {"prompt_tokens": 10, "completion_tokens": 100, "total_tokens": 110}
OWN_RATES = {"input_cost": 0, "output_cost": 1}  # by which a call costs $0.0001
OWN_COST = Decimal("0.0001")


def listed(model, provider=None):
    return Rates().cost(model, USED, provider)


@pytest.fixture(params=["whole", "streamed"])
def call(request, sell_on):
    """Buys one call, and gives its charge, its flag and its row in the ledger."""

    def buy(asked, served, price=None, *, limit=2000, usage=None, rates=None, text="", **settings):
        choices = [{"message": {"content": text}}]
        reply = {"model": served, "choices": choices, "usage": USAGE | (usage or {})}
        answer = Answer(json.dumps(reply).encode(), media_type="application/json")
        if request.param == "streamed":
            chunks = [{"model": served, "choices": []}, reply | {"model": ""}]
            answer = Answer(iter(events(chunks)), media_type="text/event-stream")
        if rates:
            Path("rates.json").write_text(json.dumps({"pricing": rates}))
            settings["custom_pricing_file"] = "rates.json"
        routes = {"POST /v1/chat/completions": price or tokens()}
        shop = sell_on("fastapi", routes, lambda _: answer, store="memory://", **settings)
        body = {"model": asked, "messages": [], "max_tokens": limit}
        assert shop.buy("/v1/chat/completions", "POST", json=body).status_code == 200
        [row] = shop.ledger
        assert shop.spent == Decimal(row["charged"]) <= Decimal(row["quoted"])
        return pytest.approx(shop.spent, abs=Decimal("0.000001")), row["attention"], row

    return buy


@pytest.mark.parametrize(
    ("provider", "asked", "served", "billed_as"),
    [
        (None, "gpt-4o", "gpt-4o-2024-08-06", "gpt-4o"),
        (None, "gpt-4o", "openai/gpt-4o", "gpt-4o"),
        (None, "gpt-4o-2024-05-13", "gpt-4o", "gpt-4o-2024-05-13"),
        (None, "gpt-4o", "gpt-4o-2024-05-13", "gpt-4o-2024-05-13"),
        (None, "gpt-4o", "gpt-4o-mini-2024-07-18", "gpt-4o-mini"),
        (None, "gpt-4o", "claude-haiku-4-5", "claude-haiku-4-5"),
        (None, "gemini-flash-lite-latest", "models/gemini-2.5-flash", "gemini-2.5-flash"),
        ("azure", "gpt-4o", "prod-eastus-2", "gpt-4o"),
        ("azure", "gpt-4o", "gpt-4o-prod", "gpt-4o"),
        ("aws", "us.anthropic.claude-sonnet-4-6", "claude-sonnet-4-6-20260217", None),
        ("groq", "llama-3.1-8b-instant", "llama-3.1-8b-q4.gguf", "llama-3.1-8b-instant"),
        ("aws", "us.anthropic.claude-haiku-4-5-20251001-v1:0", "claude-haiku-4-5-20251001", None),
    ],
)
def test_the_model_that_served_sets_the_rates(call, provider, asked, served, billed_as):
    charged, flag, _ = call(asked, served, tokens(provider))
    assert (charged, flag) == (listed(billed_as or asked, provider), None)


def test_an_old_name_costs_what_its_successor_does_at_that_hour(call):
    before = datetime.now(UTC)
    charged, flag, row = call("deepseek-reasoner", "deepseek-v4-flash")
    expected = []
    for at in (before, None):
        old, new = (
            Rates().cost(name, USED, at=at) for name in ("deepseek-reasoner", "deepseek-v4-flash")
        )
        expected.append((new, new > 2 * old))
    assert (charged, bool(flag)) in expected
    assert row["usage"]["model"] == "deepseek-v4-flash"


def test_a_far_dearer_model_is_flagged_and_billed_within_the_ceiling(call):
    charged, flag, _ = call("gpt-4o-mini", "gpt-4o")
    assert charged == listed("gpt-4o")
    assert "'gpt-4o' answered in place of 'gpt-4o-mini'" in flag
    charged, flag, row = call("gpt-4o-mini", "gpt-5.5", limit=100)
    assert charged == Decimal(row["quoted"]) == listed("gpt-5.5") - Decimal(row["shortfall"])
    assert "'gpt-5.5' answered" in flag


def test_a_routers_choice_is_not_flagged(call):
    router = {"litellm_provider": "azure", "input_cost_per_token": 0, "output_cost_per_token": 1e-6}
    Path("litellm.json").write_text(json.dumps({"model-router": router}))
    arguments = ("model-router", "gpt-4o", tokens("azure"))
    assert call(*arguments, litellm_prices="litellm.json")[:2] == (listed("gpt-4o", "azure"), None)


def test_another_providers_rates_are_not_billed(call):
    tiny = {"litellm_provider": "local", "input_cost_per_token": 0, "output_cost_per_token": 1e-6}
    Path("litellm.json").write_text(json.dumps({"tiny": tiny}))
    assert call("tiny", "gpt-4", tokens("local"), litellm_prices="litellm.json")[:2] == (
        OWN_COST,
        None,
    )
    charged, flag, _ = call("llama-3.1-8b-instant", "gpt-4", tokens("groq"))
    assert (charged, "'gpt-4' answered" in flag) == (listed("llama-3.1-8b-instant", "groq"), True)


def test_a_snapshot_that_costs_more_than_the_ceiling_is_flagged(call):
    many = {"prompt_tokens": 10_000, "total_tokens": 10_100}
    assert "more than the ceiling" in call("gpt-4o", "gpt-4o-2024-05-13", usage=many)[1]


def test_a_model_with_no_rates_is_billed_as_the_asked_one_and_flagged(call):
    charged, flag, _ = call("gpt-4o", "gpt-99-turbo")
    assert (charged, "lacks rates" in flag) == (listed("gpt-4o"), True)


def test_a_deployment_that_is_named_like_a_model_is_not_flagged(call):
    result = call("gpt-4o-prod", "gpt-4o-prod", tokens(model="gpt-4o-mini"))
    assert result[:2] == (listed("gpt-4o-mini"), None)


@pytest.mark.parametrize("served", ["gpt-4o-mini", "gpt-4o-mini-2024-07-18"])
@pytest.mark.parametrize("held", [{"model": "gpt-4o"}, {"aliases": {"gpt-4o-mini": "gpt-4o"}}])
def test_a_buyer_cannot_choose_cheaper_rates_by_a_name_that_is_repeated(call, served, held):
    assert call("gpt-4o-mini", served, tokens(**held))[:2] == (listed("gpt-4o"), None)


def test_a_deployment_with_a_dearer_models_name_costs_what_its_alias_does(call):
    price = tokens(aliases={"GPT-4o": "gpt-4o-mini"})
    assert call("gpt-4o", "gpt-4o", price)[:2] == (listed("gpt-4o-mini"), None)


@pytest.mark.parametrize(
    ("provider", "asked", "served", "is_flagged"),
    [
        ("openai", "gpt-4o", "gpt-4.1", False),
        ("azure", "my-deployment", "gpt-4o-2024-08-06", False),
        ("local", "tiny", "/models/Tiny-1B.Q4_K_M.gguf", False),
        ("local", "tiny", "gpt-3.5-turbo", False),
        ("openai", "gpt-4o-mini", "gpt-5.5", True),
    ],
)
def test_a_sellers_rate_for_the_asked_name_wins(call, provider, asked, served, is_flagged):
    charged, flag, _ = call(asked, served, tokens(provider), rates={provider: {asked: OWN_RATES}})
    assert (charged, bool(flag)) == (OWN_COST, is_flagged)


def test_an_override_wins_for_the_asked_name_and_applies_to_the_served_one(call):
    patch = {"input_cost_per_token": 0, "output_cost_per_token": 1e-6}
    for pattern in ("gpt-4o", "gpt-4o-mini"):
        overrides = [override(pattern=pattern, match_type="exact", patch=patch)]
        assert call("gpt-4o", "gpt-4o-mini", overrides=overrides)[:2] == (OWN_COST, None)


@pytest.mark.parametrize(
    ("provider", "reported", "cost", "is_flagged"),
    [
        ("azure", {"cost_in_usd_ticks": 0}, None, False),
        ("azure", {"cost": 0}, None, True),
        ("azure", {"cost_in_usd_ticks": 5}, None, True),
        ("azure", {"cost": 0.0005}, "0.0005", False),
        ("openrouter", {"cost": 0}, "0", True),
        ("openrouter", {"cost": 0, "completion_tokens": 0, "total_tokens": 10}, "0", False),
        (
            "openrouter",
            {"cost": 0, "cost_details": {"upstream_inference_cost": 1e-3}},
            "1e-3",
            False,
        ),
        ("openrouter", {"cost": 0.015}, "0.015", False),
        ("openrouter", {"cost": 0.03}, "0.03", True),
    ],
)
def test_a_reported_cost_is_checked_against_the_rates(call, provider, reported, cost, is_flagged):
    model = "openai/gpt-4o" if provider == "openrouter" else "gpt-4o"
    charged, flag, _ = call(model, model, tokens(provider), usage=reported, limit=4000)
    assert (charged, bool(flag)) == (Decimal(cost or listed(model, provider)), is_flagged)


def test_a_reported_cost_over_the_ceiling_is_flagged(call):
    charged, flag, row = call("gpt-4o", "gpt-4o", usage={"cost": 0.005}, limit=100)
    assert (charged, "over the ceiling" in flag) == (Decimal(row["quoted"]), True)


def test_a_total_that_disagrees_is_flagged(call):
    charged, flag, _ = call("gpt-4o", "gpt-4o", usage={"total_tokens": 50})
    assert (charged, "its total of 50 tokens" in flag) == (listed("gpt-4o"), True)


@pytest.mark.parametrize("sent", [0, 10])
def test_an_answer_that_counts_no_output_is_estimated_and_flagged(call, sent):
    zeros = {"prompt_tokens": sent, "completion_tokens": 0, "total_tokens": sent}
    _, flag, row = call("gpt-4o", "gpt-4o", usage=zeros, text="word" * 500)
    assert (row["usage"]["output_tokens"], row["estimated"]) == (500, True)
    assert row["usage"]["input_tokens"] > 0 and "counts no output" in flag
    assert call("gpt-4o", "gpt-4o", usage=zeros)[1] is None


def test_an_answer_from_openrouters_cache_is_free(call):
    zeros = dict.fromkeys((*USAGE, "cost"), 0)
    arguments = ("openai/gpt-4o", "openai/gpt-4o", tokens("openrouter"))
    assert call(*arguments, usage=zeros, text="word" * 500)[:2] == (0, None)


@pytest.mark.parametrize(
    ("model", "limit", "is_flagged"),
    [("gpt-4o", 9000, False), ("gpt-4o", 8999, False), ("gpt-4o", 10, True), ("grok-4", 10, False)],
)
def test_output_beyond_the_limit_is_flagged_unless_it_is_expected(call, model, limit, is_flagged):
    usage = {"completion_tokens": 9000, "total_tokens": 9010}
    flag = call(model, model, limit=limit, usage=usage)[1]
    assert ("at most 10 were priced" in flag) if is_flagged else flag is None
