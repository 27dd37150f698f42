"""The usage that OpenAI, Anthropic and Gemini report, each turned into the fields of a `Usage`."""

from typing import Any

from ..values.money import to_number


def _count(source: Any, *path: str) -> int:
    for key in path:
        source = source.get(key) if isinstance(source, dict) else None
    number = to_number(source)
    return int(number) if number is not None and 0 <= number < 10**12 else 0


def _has(usage: dict[str, Any], *keys: str) -> bool:
    """A reported zero counts as reported; null, text and negative numbers do not."""
    return any(type(usage.get(key)) in (int, float) and 0 <= usage[key] < 10**12 for key in keys)


def read_report(usage: dict[str, Any]) -> dict[str, Any]:
    """Only the sides that were reported appear as `input_tokens` and `output_tokens`."""
    if _has(usage, "promptTokenCount", "candidatesTokenCount"):
        return _gemini(usage)
    if _has(usage, "prompt_tokens", "completion_tokens"):
        return _openai(usage, "prompt", "completion")
    if _has(usage, "seconds"):
        return {"input_audio_seconds": usage["seconds"], "input_tokens": 0, "output_tokens": 0}
    if _has(usage, "input_tokens", "output_tokens"):
        by_anthropic = usage.keys() & {"cache_read_input_tokens", "cache_creation_input_tokens", "server_tool_use"}
        return _anthropic(usage) if by_anthropic else _openai(usage, "input", "output")
    return {"input_tokens": _count(usage, "total_tokens")} if _has(usage, "total_tokens") else {}


def _openai(usage: dict[str, Any], sent: str, made: str) -> dict[str, Any]:
    counts: dict[str, Any] = {}
    if _has(usage, f"{sent}_tokens"):
        details = usage.get(f"{sent}_tokens_details") or usage.get("input_token_details")
        read = _count(details, "cached_tokens") or _count(usage, "prompt_cache_hit_tokens")
        written = _count(details, "cache_write_tokens")
        counts |= {
            "input_tokens": max(_count(usage, f"{sent}_tokens"), read + written),
            "cache_read_tokens": read,
            "cache_write_tokens": written,
            "cache_read_audio_tokens": _count(details, "cached_tokens_details", "audio_tokens"),
            "cache_read_image_tokens": _count(details, "cached_tokens_details", "image_tokens"),
            "input_audio_tokens": _count(details, "audio_tokens"),
            "input_image_tokens": _count(details, "image_tokens"),
        }
    if _has(usage, f"{made}_tokens"):
        details = usage.get(f"{made}_tokens_details") or usage.get("output_token_details")
        output, reasoning = _count(usage, f"{made}_tokens"), _count(details, "reasoning_tokens")
        # Some compatible providers leave reasoning out of the output count; their total gives them away.
        apart = _count(usage, "total_tokens") == counts.get("input_tokens", 0) + output + reasoning
        counts |= {
            "output_tokens": output + (reasoning if apart else 0),
            "reasoning_tokens": reasoning,
            "output_audio_tokens": _count(details, "audio_tokens"),
            "output_image_tokens": _count(details, "image_tokens"),
        }
    return counts


def _anthropic(usage: dict[str, Any]) -> dict[str, Any]:
    read, written = _count(usage, "cache_read_input_tokens"), _count(usage, "cache_creation_input_tokens")
    return {
        "input_tokens": _count(usage, "input_tokens") + read + written,
        "output_tokens": _count(usage, "output_tokens"),
        "cache_read_tokens": read,
        "cache_write_tokens": written,
        "cache_write_1h_tokens": min(written, _count(usage, "cache_creation", "ephemeral_1h_input_tokens")),
        "search_queries": _count(usage, "server_tool_use", "web_search_requests"),
    }


def _gemini(usage: dict[str, Any]) -> dict[str, Any]:
    def of_kind(key: str, modality: str) -> int:
        details = usage[key] if isinstance(usage.get(key), list) else []
        return sum(_count(d, "tokenCount") for d in details if isinstance(d, dict) and d.get("modality") == modality)

    cached, thoughts = _count(usage, "cachedContentTokenCount"), _count(usage, "thoughtsTokenCount")
    return {
        "input_tokens": max(_count(usage, "promptTokenCount"), cached) + _count(usage, "toolUsePromptTokenCount"),
        "output_tokens": _count(usage, "candidatesTokenCount") + thoughts,
        "reasoning_tokens": thoughts,
        "cache_read_tokens": cached,
        "cache_read_audio_tokens": of_kind("cacheTokensDetails", "AUDIO"),
        "cache_read_image_tokens": of_kind("cacheTokensDetails", "IMAGE"),
        "input_audio_tokens": of_kind("promptTokensDetails", "AUDIO"),
        "input_image_tokens": of_kind("promptTokensDetails", "IMAGE"),
        "output_audio_tokens": of_kind("candidatesTokensDetails", "AUDIO"),
        "output_image_tokens": of_kind("candidatesTokensDetails", "IMAGE"),
    }
