"""Ollama's own API. genai-prices has no extractor for it."""

from .base import Dialect, JsonObject, has_count


class Native(Dialect):
    limit_keys = ("num_predict",)

    def options_key(self, body: JsonObject) -> str:
        return "options"


def find_usage(event: JsonObject) -> JsonObject:
    """As OpenAI would have put it."""
    names = {"prompt_eval_count": "prompt_tokens", "eval_count": "completion_tokens"}
    return {usual: event[own] for own, usual in names.items() if has_count(event, own)}
