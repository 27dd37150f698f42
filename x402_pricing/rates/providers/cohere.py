"""Cohere's chat, embed and rerank APIs. Their requests have the usual limits."""

from .base import JsonObject, UsageShape, object_or_empty

# Its `billed_units`. The `tokens` beside them include some that are free.
USAGE = UsageShape(
    ("cohere", "default"),
    ("input_tokens", "output_tokens"),
    further={"search_units": "rerank_queries"},
    placed=("text_tokens",),
)


def find_usage(event: JsonObject) -> JsonObject:
    """Each version of its API, streamed or not, has a place of its own."""
    for holder in (event, event.get("delta"), event.get("response")):
        for key in ("usage", "meta"):
            billed = object_or_empty(object_or_empty(holder).get(key)).get("billed_units")
            if isinstance(billed, dict):
                return billed
    return {}
