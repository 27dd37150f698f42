"""OpenAI's shapes, which most other providers copy."""

from .base import JsonObject, count_at, has_count

_LIMIT_KEYS = {
    "chat_completion": ("max_tokens", "max_completion_tokens"),
    "responses": ("max_output_tokens",),
}
_OWN_MODELS = ("gpt-", "chatgpt-", "o1", "o3", "o4")


def options(body: JsonObject) -> JsonObject:
    return body


def limit_keys(request_type: str) -> tuple[str, ...]:
    return _LIMIT_KEYS.get(request_type, ("max_tokens",))


def limit_amendment(request_type: str, model: str, limit: int) -> JsonObject:
    # OpenAI's reasoning models refuse max_tokens, and other providers may ignore its successor.
    keys = limit_keys(request_type)
    return {keys[-1] if model.startswith(_OWN_MODELS) else keys[0]: limit}


def usage_amendment(request_type: str, body: JsonObject) -> JsonObject:
    if body.get("stream") and request_type != "responses":
        return {"stream_options": {"include_usage": True}}
    return {}


def read_usage(usage: JsonObject, sent: str, made: str) -> dict[str, int]:
    """`sent` and `made` are this API's words for its two sides: prompt and completion, say."""
    counts: dict[str, int] = {}
    if has_count(usage, f"{sent}_tokens"):
        details = usage.get(f"{sent}_tokens_details") or usage.get("input_token_details")
        read = count_at(details, "cached_tokens") or count_at(usage, "prompt_cache_hit_tokens")
        written = count_at(details, "cache_write_tokens")
        counts |= {
            "input_tokens": max(count_at(usage, f"{sent}_tokens"), read + written),
            "cache_read_tokens": read,
            "cache_write_tokens": written,
            "cache_read_audio_tokens": count_at(details, "cached_tokens_details", "audio_tokens"),
            "cache_read_image_tokens": count_at(details, "cached_tokens_details", "image_tokens"),
            "input_audio_tokens": count_at(details, "audio_tokens"),
            "input_image_tokens": count_at(details, "image_tokens"),
        }
    if has_count(usage, f"{made}_tokens"):
        details = usage.get(f"{made}_tokens_details") or usage.get("output_token_details")
        output, reasoning = count_at(usage, f"{made}_tokens"), count_at(details, "reasoning_tokens")
        # Some compatible providers leave reasoning out of the output count; their total gives them away.
        apart = (
            count_at(usage, "total_tokens") == counts.get("input_tokens", 0) + output + reasoning
        )
        counts |= {
            "output_tokens": output + (reasoning if apart else 0),
            "reasoning_tokens": reasoning,
            "output_audio_tokens": count_at(details, "audio_tokens"),
            "output_image_tokens": count_at(details, "image_tokens"),
        }
    return counts
