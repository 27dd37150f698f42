"""What providers add to OpenAI's API: OpenRouter, Groq, xAI, Perplexity, DeepSeek, Mistral and others."""

import re
from collections.abc import Iterator
from decimal import Decimal

from ...values.money import EXACT, to_number
from .base import Costs, Feature, JsonObject, is_count, listed, object_or_empty, set_fields

# Each runs searches or other models on the server, at a price that no layer has.
_FIELDS = dict.fromkeys(
    ("compound_custom", "data_sources", "connectors", "enable_search", "preset"), Costs.UNKNOWN
)
_HARMLESS_PLUGINS = ("response-healing", "context-compression")
KEYS = (*_FIELDS, "models", "plugins", "search_parameters")
# Those that obey max_completion_tokens for every model.
OBEY_EITHER_LIMIT = ("groq", "cerebras", "openrouter", "x-ai", "xai", "anthropic")
REASONS_BEYOND_LIMIT = re.compile(r"grok-(?!.*non-reasoning)")

FURTHER_COUNTS = {
    "prompt_cache_hit_tokens": "cache_read_tokens",
    "cache_read_input_tokens": "cache_read_tokens",
    "cache_creation_input_tokens": "cache_write_tokens",
    "prompt_tokens_details.cache_creation_tokens": "cache_write_tokens",
    "reasoning_tokens": "reasoning_tokens",
    "server_tool_use.web_search_requests": "search_queries",
    "server_side_tool_usage_details.web_search_calls": "search_queries",
}
PLACED_COUNTS = (
    "prompt_cache_miss_tokens",
    "num_cached_tokens",
    "cached_tokens",
    "prompt_audio_seconds",
)
_TICKS = 10  # xAI counts in ten-billionths of a dollar


def features(body: JsonObject, model: str) -> Iterator[Feature]:
    yield from set_fields(body, _FIELDS)
    for other in listed(body.get("models")):
        yield Feature("models", Costs.SUBSTITUTE, {"model": other})
    for plugin in map(object_or_empty, listed(body.get("plugins"))):
        if plugin.get("id") not in _HARMLESS_PLUGINS and plugin.get("enabled") is not False:
            yield Feature(str(plugin.get("id")), Costs.UNKNOWN)
    live_search = body.get("search_parameters")
    if live_search is not None and object_or_empty(live_search).get("mode") != "off":
        yield Feature("search_parameters", Costs.UNKNOWN)


def find_usage(event: JsonObject) -> JsonObject:
    return object_or_empty(object_or_empty(event.get("x_groq")).get("usage"))


def reported_cost(usage: JsonObject) -> Decimal | None:
    """In dollars."""
    if (ticks := _amount(usage.get("cost_in_usd_ticks"))) is not None:
        return ticks.scaleb(-_TICKS, EXACT)
    given = usage.get("cost")
    cost = _amount(given.get("total_cost") if isinstance(given, dict) else given)
    if cost is None or not usage.get("is_byok"):
        return cost
    # With the seller's own key, OpenRouter's cost is only its fee.
    upstream = _amount(object_or_empty(usage.get("cost_details")).get("upstream_inference_cost"))
    return None if upstream is None else EXACT.add(cost, upstream)


def _amount(value: object) -> Decimal | None:
    return to_number(value) if is_count(value) else None
