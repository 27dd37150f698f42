"""Amazon Bedrock's Converse API."""

import re
from collections.abc import Iterator

from .base import Costs, Dialect, Feature, JsonObject, UsageShape, object_or_empty, set_fields, word

# A tool is an object whose key names it. These are folded.
TOOLS = {"toolspec": Costs.NOTHING, "cachepoint": Costs.NOTHING, "systemtool": Costs.UNKNOWN}
_FIELDS = {"promptVariables": Costs.INPUT, "guardrailConfig": Costs.UNKNOWN}
_PASSED_ON = "additionalModelRequestFields"
# Of those, the ones that leave the limits and the tools as they are.
_HARMLESS = (
    *("thinking", "reasoning_config", "reasoningConfig", "reasoning_effort", "output_config"),
    *("top_k", "anthropic_beta", "tool_choice"),
)
KEYS = (*_FIELDS, _PASSED_ON, "inferenceConfig", "toolConfig", "performanceConfig")
PART_KEYS = ("tooluse", "toolresult", "json", "cachepoint", "reasoningcontent", "guardcontent")
USAGE = UsageShape(
    ("aws", "default"),
    ("inputTokens", "outputTokens"),
    placed=("totalTokens", "cacheReadInputTokenCount", "cacheWriteInputTokenCount"),
)
_MODEL = re.compile(r"/model/(.+)/(converse|invoke)[a-z-]*$")


class Converse(Dialect):
    limit_keys = ("maxTokens",)

    def options_key(self, body: JsonObject) -> str:
        return "inferenceConfig"


def model_in(path: str) -> str | None:
    found = _MODEL.search(path)
    return found[1] if found else None


def features(body: JsonObject, model: str) -> Iterator[Feature]:
    yield from set_fields(body, _FIELDS)
    if object_or_empty(body.get("performanceConfig")).get("latency") not in (None, "standard"):
        yield Feature("performanceConfig", Costs.UNKNOWN)
    for key, value in object_or_empty(body.get(_PASSED_ON)).items():
        is_only_top_k = object_or_empty(value).keys() == {"topK"}
        if key not in _HARMLESS and value is not None and not is_only_top_k:
            yield Feature(key, Costs.UNKNOWN)


def reported_tier(response: JsonObject) -> str | None:
    """Lower latency has rates of its own, as a tier does."""
    latency = word(object_or_empty(response.get("performanceConfig")).get("latency"))
    return None if latency == "standard" else latency
