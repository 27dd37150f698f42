"""A request to a model, as far as it can be read without the model's rates."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...errors import Unpriceable, excerpt
from ..cards.fields import PLAIN_TIERS
from ..providers import FEATURE_KEYS, dialect_of, features_of, model_in
from ..providers.base import Costs, Feature, JsonObject, object_or_empty, word
from .contents import Contents

MAX_TOKENS = 1_000_000
MAX_CHOICES = 128
PRICED_KEYS = (
    *(
        "model",
        "max_tokens",
        "max_completion_tokens",
        "max_output_tokens",
        "n",
        "best_of",
        "options",
    ),
    *("prompt", "input", "tools", "stream", "stream_options", "service_tier", "modalities"),
    *("size", "quality", "seconds", "resolution", "reasoning", "reasoning_effort", *FEATURE_KEYS),
)
TEXT_TYPES = ("chat_completion", "text_completion", "responses")
_REASONING_MODEL = re.compile(
    r"(^|/)o[0-9]|gpt-[5-9]|codex|grok-|gemini-(2\.5|[3-9])|claude-[a-z]+-[5-9]"
)
_TRANSCRIPTS_WITH_USAGE = (None, "json", "verbose_json", "diarized_json")


def read_model(body: object, params: Mapping[str, str], path: str) -> str:
    in_path, in_body = model_in(path), object_or_empty(body).get("model")
    model = in_path or params.get("model") or in_body
    if not isinstance(model, str) or not model.strip():
        raise Unpriceable("unknown_model", 'The request names no model; send JSON with a "model".')
    # The route's parameter would set the price, and the provider would obey the body.
    if not in_path and in_body and str(in_body).strip().lower() != model.strip().lower():
        message = (
            f"The path names the model {excerpt(model)} and the body {excerpt(in_body)}; name one."
        )
        raise Unpriceable("unknown_model", message)
    return model


def _is_same(in_body: str, model: str, path: str) -> bool:
    """Google's clients repeat the end of the path, as in models/gemini-2.5-pro."""
    name = in_body.strip().lower()
    return name == model or (name.endswith(f"/{model}") and f"/{name}:" in path.lower())


def read_tiers(fields: object) -> list[str]:
    """The service tiers that a request or a report names. Anthropic calls its dearest one a speed."""
    given = object_or_empty(fields)
    speed = word(given.get("speed")) or ""
    tiers: list[str | None] = [speed] if speed[:1].isalpha() and speed != "standard" else []
    for named in (given.get("service_tier"), given.get("serviceTier")):
        tiers.append(word(named.get("type") if isinstance(named, dict) else named))
    return [tier for tier in tiers if tier and tier != "auto"]


def tier_to_bill(tiers: Sequence[str]) -> str | None:
    """A plain tier in one field must not hide a dear one in another."""
    return min(tiers, key=lambda tier: tier in PLAIN_TIERS, default=None)


def read_tier(fields: object) -> str | None:
    return tier_to_bill(read_tiers(fields))


def read_count(fields: Mapping[str, Any], key: str, most: int, least: int = 1) -> int | None:
    value = fields.get(key)
    # A form's field.
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 9:
        value = int(value)
    if value is not None and (type(value) is not int or not least <= value <= most):
        raise Unpriceable(
            "bad_limit", f"{key} is {excerpt(value)}; send a whole number from {least} to {most:,}."
        )
    return value


class ModelRequest:
    def __init__(
        self, body: object, path: str, request_type: str, model: str, provider: str | None
    ) -> None:
        if not isinstance(body, dict):
            raise Unpriceable("unknown_model", "The request's body must be a JSON object.")
        self.body, self.type, self._model = body, request_type, model
        self.writes_text = request_type in TEXT_TYPES
        self.dialect = dialect = dialect_of(path, body, request_type, provider)
        self._options_key = dialect.options_key(body)
        self.options = object_or_empty(body.get(self._options_key)) if self._options_key else body
        self.contents = Contents(body)
        self.features = features_of(body, model, self.contents.tools)
        if (
            request_type == "transcription"
            and body.get("response_format") not in _TRANSCRIPTS_WITH_USAGE
        ):
            self.features.append(Feature("response_format", Costs.UNKNOWN))
        in_body = body.get("model")
        if model_in(path) and isinstance(in_body, str) and not _is_same(in_body, model, path):
            self.features.append(Feature("model", Costs.SUBSTITUTE, {"model": in_body}))
        # The speed of speech is that of its voice.
        self.tier = read_tier(body | {"speed": None} if request_type == "speech" else body)
        self.region = word(body.get("inference_geo"))
        self.is_filtered = False  # the usage may be taken out of its response

        self.choices = max(
            read_count(self.options, key, MAX_CHOICES) or 1 for key in dialect.choice_keys
        )
        prompts = body.get("prompt")
        if isinstance(prompts, list) and prompts and not isinstance(prompts[0], int):
            self.choices *= len(prompts)
        least = dialect.least_limit(model)
        given = {
            key: read_count(self.options, key, MAX_TOKENS, least) for key in dialect.limit_keys
        }
        self._limits = {key: limit for key, limit in given.items() if limit is not None}
        self.limit = max(self._limits.values(), default=None)

    def read_envelope(self, query_string: str, header: Callable[[str], str | None]) -> None:
        """Google's APIs take some options outside the body."""
        if self.dialect.tier_header:
            if "priority" in (header(self.dialect.tier_header) or "").lower():
                self.tier = "priority"
            is_masked = header("x-goog-fieldmask") is not None
            self.is_filtered = is_masked or self.dialect.filters_response(query_string)

    @property
    def has_an_obeyed_limit(self) -> bool:
        return any(key in self._limits for key in self.dialect.obeyed_keys(self._model))

    @property
    def may_reason(self) -> bool:
        """Reasoning is billed as output, and most of it is never shown."""
        reasoning = object_or_empty(self.body.get("reasoning"))
        effort = self.body.get("reasoning_effort") or reasoning.get("effort")
        if effort:
            return bool(effort != "none")
        thinks = object_or_empty(self.body.get("thinking")).get("type") not in (None, "disabled")
        return bool(thinks or reasoning or _REASONING_MODEL.search(self._model))

    def amendments(self, limit: int) -> JsonObject:
        """What a gateway must change, for the ceiling to hold and for a stream to report its usage. None removes."""
        limits: JsonObject = {}
        if not self.has_an_obeyed_limit:
            # Some providers refuse a request that has the limit under two names.
            unheeded = [key for key in self.dialect.limit_keys if key in self.options]
            limits = dict.fromkeys(unheeded) | {self.dialect.obeyed_keys(self._model)[0]: limit}
        if limits and self._options_key:
            limits = {self._options_key: limits}
        return limits | self.dialect.usage_amendment(self.body)
