"""The fields of LiteLLM's file, beyond those of an override."""

import json
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import Rates, Usage

from ...support.commands import cli

BASE = {"litellm_provider": "acme", "input_cost_per_token": 1, "output_cost_per_token": 10}
LONG = {"input_tokens": 300_000}
MONDAY = "2027-01-04T"


def rates_of(entries):
    Path("litellm.json").write_text(json.dumps(entries))
    return Rates(litellm_prices="litellm.json")


@pytest.mark.parametrize(
    ("fields", "usage", "cost"),
    [
        (
            {"input_cost_per_token_above_272k_tokens_flex": 3},
            LONG | {"service_tier": "flex"},
            900_000,
        ),
        ({"input_cost_per_token_above_272k_tokens_flex": 3}, LONG, 300_000),
        (
            {"input_cost_per_token_ultrafast": 6},
            {"input_tokens": 1, "service_tier": "ultrafast"},
            6,
        ),
        (
            {"cache_creation_input_token_cost": 2, "cache_creation_input_token_cost_above_12hr": 5},
            {"input_tokens": 3, "cache_write_tokens": 2, "cache_write_12h_tokens": 1},
            8,
        ),
        ({"input_cost_per_token_cache_hit": 0.5}, {"input_tokens": 2, "cache_read_tokens": 2}, 1),
        ({"input_cost_per_video_token": 4}, {"input_tokens": 2, "input_video_tokens": 1}, 5),
        ({"output_cost_per_video_token": 4}, {"output_tokens": 2, "output_video_tokens": 1}, 14),
        ({"citation_cost_per_token": 2}, {"output_tokens": 2, "citation_tokens": 1}, 12),
        (
            {"output_cost_per_reasoning_token": 10, "output_cost_per_token_priority": 18},
            {"output_tokens": 1, "reasoning_tokens": 1, "service_tier": "priority"},
            18,
        ),
        ({"file_search_cost_per_1k_calls": 2500}, {"file_searches": 2}, 5),
        ({"google_maps_grounding_cost_per_query": 7}, {"maps_queries": 1}, 7),
        ({"input_cost_per_query": 2}, {"rerank_queries": 3}, 6),
        (
            {"output_cost_per_second": 1, "output_cost_per_second_1080p": 4},
            {"output_video_seconds": 2, "video_resolution": "1080p"},
            8,
        ),
        (
            {"output_cost_per_image": 1, "output_cost_per_image_2K": 4},
            {"output_images": 1, "image_size": "2048x2048"},
            4,
        ),
        (
            {"provider_specific_entry": {"us": 1.1, "fast": 6}, "search_context_cost_per_query": 1},
            {"input_tokens": 10, "region": "us", "service_tier": "fast", "search_queries": 1},
            67,
        ),
        (
            {
                "tiered_pricing": [
                    {"range": [0, 256000.0]},
                    {"range": [256000.0, 1e6], "input_cost_per_token": 2},
                ]
            },
            LONG,
            600_000,
        ),
    ],
)
def test_a_field_changes_the_cost_and_an_alias_has_it_too(fields, usage, cost):
    rates = rates_of({"m-latest": {"alias_of": "m"}, "m": BASE | fields})
    assert [rates.cost(model, Usage(**usage)) for model in ("m", "m-latest")] == [cost, cost]


@pytest.mark.parametrize(
    ("at", "cost"),
    [
        (f"{MONDAY}16:29", 1),
        (f"{MONDAY}16:30", 2),
        (f"{MONDAY}00:29", 2),
        (f"{MONDAY}00:30", 1),
        ("2027-01-09T12:00", 2),
    ],
)
def test_off_peak_hours(at, cost):
    weekends = [{"hours_utc": "00:00-00:00", "weekdays": [6, 7]}]
    off_peak = {"hours_utc": "16:30-00:30", "windows": weekends, "input_cost_per_token": 2}
    rates = rates_of({"m": BASE | {"off_peak_pricing": off_peak}})
    assert rates.cost("m", Usage(input_tokens=1), at=datetime.fromisoformat(at)) == cost


@pytest.mark.parametrize(
    ("listed_under", "provider"),
    [
        ("bedrock_converse", "aws"),
        ("bedrock_converse", "bedrock"),
        ("vertex_ai-language-models", "google"),
        ("cohere_chat", "cohere"),
        ("fireworks_ai", "fireworks_ai"),
    ],
)
def test_a_provider_finds_the_entries_of_each_of_its_apis(listed_under, provider):
    rates = rates_of({"m": BASE | {"litellm_provider": listed_under}})
    assert rates.cost("m", Usage(input_tokens=1), provider) == Decimal(1)
    with pytest.raises(LookupError):
        rates.cost("m", Usage(input_tokens=1), "openai")


def test_cost_names_what_it_leaves_out():
    unknown = {"ocr_cost_per_page": 1, "off_peak_pricing": {"hours_utc": "at night"}}
    rates_of({"m": BASE | unknown, "plain": BASE})
    assert cli("cost", "m", "--litellm-prices", "litellm.json").out.endswith(
        "Left out of LiteLLM's entry: ocr_cost_per_page, off_peak_pricing\n"
    )
    assert "Left out" not in cli("cost", "plain", "--litellm-prices", "litellm.json").out
