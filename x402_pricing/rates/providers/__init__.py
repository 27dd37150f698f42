"""A module for each provider's shapes, and telling which one a request or a report has."""

from . import anthropic, gemini, openai
from .base import JsonObject, RequestShape, count_at, has_count


def request_shape(path: str) -> RequestShape:
    if gemini.serves(path):
        return gemini
    if anthropic.serves(path):
        return anthropic
    return openai


def read_report(usage: JsonObject) -> JsonObject:
    """The fields of a `Usage`. `input_tokens` and `output_tokens` appear only if they were reported."""
    if has_count(usage, "promptTokenCount", "candidatesTokenCount"):
        return gemini.read_usage(usage)
    if has_count(usage, "prompt_tokens", "completion_tokens"):
        return openai.read_usage(usage, "prompt", "completion")
    if has_count(usage, "seconds"):
        return {"input_audio_seconds": usage["seconds"], "input_tokens": 0, "output_tokens": 0}
    if has_count(usage, "input_tokens", "output_tokens"):
        if usage.keys() & anthropic.USAGE_KEYS:
            return anthropic.read_usage(usage)
        return openai.read_usage(usage, "input", "output")
    if has_count(usage, "total_tokens"):
        return {"input_tokens": count_at(usage, "total_tokens")}
    return {}
