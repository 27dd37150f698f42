"""Gemini's generateContent."""

from .base import JsonObject, count_at, object_or_empty


def serves(path: str) -> bool:
    return "generatecontent" in path.lower()


def options(body: JsonObject) -> JsonObject:
    return object_or_empty(body.get("generationConfig"))


def limit_keys(request_type: str) -> tuple[str, ...]:
    return ("maxOutputTokens",)


def limit_amendment(request_type: str, model: str, limit: int) -> JsonObject:
    return {"generationConfig": {"maxOutputTokens": limit}}


def usage_amendment(request_type: str, body: JsonObject) -> JsonObject:
    return {}  # every stream reports its usage


def read_usage(usage: JsonObject) -> dict[str, int]:
    def of_kind(key: str, modality: str) -> int:
        details = usage[key] if isinstance(usage.get(key), list) else []
        return sum(
            count_at(d, "tokenCount")
            for d in details
            if isinstance(d, dict) and d.get("modality") == modality
        )

    cached = count_at(usage, "cachedContentTokenCount")
    thoughts = count_at(usage, "thoughtsTokenCount")
    return {
        "input_tokens": max(count_at(usage, "promptTokenCount"), cached)
        + count_at(usage, "toolUsePromptTokenCount"),
        "output_tokens": count_at(usage, "candidatesTokenCount") + thoughts,
        "reasoning_tokens": thoughts,
        "cache_read_tokens": cached,
        "cache_read_audio_tokens": of_kind("cacheTokensDetails", "AUDIO"),
        "cache_read_image_tokens": of_kind("cacheTokensDetails", "IMAGE"),
        "input_audio_tokens": of_kind("promptTokensDetails", "AUDIO"),
        "input_image_tokens": of_kind("promptTokensDetails", "IMAGE"),
        "output_audio_tokens": of_kind("candidatesTokensDetails", "AUDIO"),
        "output_image_tokens": of_kind("candidatesTokensDetails", "IMAGE"),
    }
