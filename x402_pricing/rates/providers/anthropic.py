"""Anthropic's Messages API."""

from .base import JsonObject, count_at
from .openai import limit_keys as openai_limit_keys

USAGE_KEYS = frozenset(
    ("cache_read_input_tokens", "cache_creation_input_tokens", "server_tool_use")
)


def serves(path: str) -> bool:
    return path.partition("?")[0].rstrip("/").endswith("/messages")


def options(body: JsonObject) -> JsonObject:
    return body


def limit_keys(request_type: str) -> tuple[str, ...]:
    return openai_limit_keys(request_type)


def limit_amendment(request_type: str, model: str, limit: int) -> JsonObject:
    return {limit_keys(request_type)[0]: limit}


def usage_amendment(request_type: str, body: JsonObject) -> JsonObject:
    return {}  # every stream reports its usage


def read_usage(usage: JsonObject) -> dict[str, int]:
    read = count_at(usage, "cache_read_input_tokens")
    written = count_at(usage, "cache_creation_input_tokens")
    return {
        "input_tokens": count_at(usage, "input_tokens") + read + written,
        "output_tokens": count_at(usage, "output_tokens"),
        "cache_read_tokens": read,
        "cache_write_tokens": written,
        "cache_write_1h_tokens": min(
            written, count_at(usage, "cache_creation", "ephemeral_1h_input_tokens")
        ),
        "search_queries": count_at(usage, "server_tool_use", "web_search_requests"),
    }
