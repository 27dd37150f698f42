"""What a request to a model can cost, read from the request alone and with no tokenizer."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

from ..errors import Unpriceable, excerpt
from ..values.money import EXACT, ZERO
from .card import Card
from .fields import CACHE_WRITE, CACHE_WRITE_1H, IMAGE_QUALITIES, INPUT, OUTPUT
from .providers import request_shape
from .providers.base import JsonObject, object_or_empty
from .usage import Usage, image_sides

MAX_TOKENS = 1_000_000
MAX_CHOICES = 128
BYTES_PER_TOKEN = 4  # for estimates; a bound takes every byte for a token
_FRAMING = 8  # tokens that a provider may add around each message or part
_TOOL_PROMPT = 1000
_UNSEEN_INPUT = 200_000  # stands in for the context window of a model that the catalogue lacks
# OpenAI's mini models count an image 33 times over.
_IMAGE_TOKENS, _MINI_IMAGE_TOKENS = 6_000, 50_000
_OUTPUT_IMAGE_TOKENS = 8_000
_SEARCHES = 10
_AUDIO_BYTES_PER_SECOND = 750  # 6 kbit/s, the thinnest that speech codecs go
_AUDIO_TOKENS_PER_CHARACTER = 4
_VIDEO_SECONDS = 20

_ENDINGS = {
    "/chat/completions": "chat_completion",
    "/messages": "chat_completion",
    "/completions": "text_completion",
    "/responses": "responses",
    "/embeddings": "embedding",
    "/rerank": "rerank",
    "/audio/speech": "speech",
    "/audio/transcriptions": "transcription",
    "/audio/translations": "transcription",
    "/images/generations": "image_generation",
    "/images/variations": "image_variation",
    "/images/edits": "image_edit",
    "/videos": "video_generation",
    "/remix": "video_remix",
}
_TELLING_KEYS = {
    "messages": "chat_completion",
    "contents": "chat_completion",
    "input": "responses",
    "prompt": "text_completion",
}
_IMAGE_PARTS = ("image", "image_url", "input_image")
# Parts and fields that bring in text which the request itself does not hold, or holds compressed.
_UNSEEN_PARTS = (
    "document",
    "file",
    "input_file",
    "item_reference",
    "container_upload",
    "compaction",
    "reasoning",
)
_UNSEEN_KEYS = (
    "previous_response_id",
    "conversation",
    "cachedContent",
    "mcp_servers",
    "web_search_options",
)
PRICED_KEYS = (
    *(
        "model",
        "max_tokens",
        "max_completion_tokens",
        "max_output_tokens",
        "n",
        "best_of",
        "prompt",
        "input",
        "tools",
    ),
    *(
        "stream",
        "stream_options",
        "service_tier",
        "speed",
        "modalities",
        "size",
        "quality",
        "seconds",
        *_UNSEEN_KEYS,
    ),
)
_CLIENT_TOOLS = ("None", "function", "custom", "bash", "text_editor", "computer", "memory")


def read_model(body: object, params: Mapping[str, str]) -> str:
    model = params.get("model") or (body.get("model") if isinstance(body, dict) else None)
    if not isinstance(model, str) or not model.strip():
        raise Unpriceable("unknown_model", 'The request names no model; send JSON with a "model".')
    return model


def read_tier(fields: object) -> str | None:
    """The service tier of a request or of a report. Anthropic calls its dearest one a speed."""
    given = object_or_empty(fields)
    tier = "fast" if given.get("speed") == "fast" else _word(given.get("service_tier"))
    return None if tier == "auto" else tier


def guess_request_type(path: str, body: object) -> str:
    for ending, request_type in _ENDINGS.items():
        if path.partition("?")[0].rstrip("/").endswith(ending):
            return request_type
    for key, request_type in _TELLING_KEYS.items():
        if key in object_or_empty(body):
            return request_type
    return "chat_completion"


class ModelCall:
    def __init__(
        self,
        body: object,
        path: str,
        request_type: str,
        card: Card,
        max_output: int,
        max_input: int | None,
    ) -> None:
        if not isinstance(body, dict):
            raise Unpriceable("unknown_model", "The request's body must be a JSON object.")
        self._body, self._type, self._card = body, request_type, card
        self._shape = request_shape(path)
        self._options = self._shape.options(body)
        self._bytes = self._nodes = self._images = self._file_bytes = 0
        self._marks: set[str] = set()
        self._measure()
        self._choices = max(
            self._count(key, MAX_CHOICES) or 1 for key in ("n", "best_of", "candidateCount")
        )
        prompts = body.get("prompt")
        if isinstance(prompts, list) and prompts and not isinstance(prompts[0], int):
            self._choices *= len(prompts)
        keys = self._shape.limit_keys(request_type)
        self._asked = max(self._count(key, MAX_TOKENS) or 0 for key in keys)
        self._limit = self._asked or max_output
        self._writes = request_type in ("chat_completion", "text_completion", "responses")
        self._input = self._bound_input(max_input)

    def _count(self, key: str, most: int) -> int | None:
        value = self._options.get(key)
        # A form's field.
        if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 9:
            value = int(value)
        if value is not None and (type(value) is not int or not 1 <= value <= most):
            raise Unpriceable(
                "bad_limit", f"{key} is {excerpt(value)}; send a whole number from 1 to {most:,}."
            )
        return value

    def _measure(self) -> None:
        pending: list[object] = [self._body]
        while pending:
            node = pending.pop()
            if isinstance(node, str):
                self._bytes += len(node.encode("utf-8", "replace"))
            elif isinstance(node, list):
                self._bytes += len(node) + 2
                pending += node
            elif not isinstance(node, dict):
                self._bytes += len(str(node))
            elif node.keys() == {"filename", "size"} and type(node["size"]) is int:
                self._file_bytes += max(0, node["size"])
                pending.append(node["filename"])
            else:
                self._nodes += 1
                kind = node.get("type")
                is_image = kind in _IMAGE_PARTS
                self._images += is_image
                if kind in _UNSEEN_PARTS or "fileData" in node or "inlineData" in node:
                    self._marks.add("unseen")
                self._marks.update(key for key in ("cache_control", "input_audio") if key in node)
                for key, value in node.items():
                    # An image costs by its size, not its bytes.
                    if not (is_image and key in ("image_url", "source")):
                        pending += (key, value)

    def _server_tools(self) -> list[JsonObject]:
        tools = self._body.get("tools")
        listed = [object_or_empty(tool) for tool in tools] if isinstance(tools, list) else []
        return [tool for tool in listed if not str(tool.get("type")).startswith(_CLIENT_TOOLS)]

    def _bound_input(self, max_input: int | None) -> int:
        body, window = self._body, self._card.context_window
        per_image = _MINI_IMAGE_TOKENS if "-mini" in self._card.model else _IMAGE_TOKENS
        bound = (
            self._bytes + self._nodes * _FRAMING + self._images * per_image + self._file_bytes // 10
        )
        bound += _TOOL_PROMPT if body.get("tools") else 0
        stored_prompt = isinstance(body.get("prompt"), dict)
        if (
            "unseen" in self._marks
            or stored_prompt
            or self._server_tools()
            or any(k in body for k in _UNSEEN_KEYS)
        ):
            bound += max_input or window or _UNSEEN_INPUT
        # One conversation cannot pass the model's window. A batch of inputs can.
        is_conversation = self._type in ("chat_completion", "responses") and self._card.has(OUTPUT)
        return min(bound, window) if window and is_conversation else bound

    def expected(self) -> Usage:
        """What the request itself says of its usage. The length of a text reply is left out."""
        body, card = self._body, self._card
        tokens = min(
            -(-self._bytes // BYTES_PER_TOKEN) + self._images * _IMAGE_TOKENS // 4, self._input
        )
        search = object_or_empty(body.get("web_search_options")) or next(
            iter(self._server_tools()), {}
        )
        usage = Usage(
            service_tier=read_tier(body),
            search_context_size=_word(search.get("search_context_size")),
        )
        if self._type.startswith("image_"):
            size, quality = body.get("size"), _word(body.get("quality"))
            sent = int(self._type != "image_generation" and card.has("input_cost_per_image"))
            by_token = card.has(OUTPUT, "output_cost_per_image_token")
            drawn = self._choices * _OUTPUT_IMAGE_TOKENS // 2 if by_token else 0
            return replace(
                usage,
                input_tokens=tokens if card.has(INPUT) else 0,
                input_images=sent,
                output_images=self._choices,
                output_tokens=drawn,
                output_image_tokens=drawn,
                image_size=size if image_sides(size) else "1024x1024",
                image_quality={"standard": "medium", "hd": "high", None: "auto"}.get(
                    quality, quality
                ),
                premium_image=quality in ("hd", "premium"),
            )
        if self._type.startswith("video_"):
            return replace(
                usage, output_video_seconds=self._count("seconds", 3600) or _VIDEO_SECONDS
            )
        if self._type == "transcription" and not card.has(INPUT):
            return replace(
                usage, input_audio_seconds=self._file_bytes // (16 * _AUDIO_BYTES_PER_SECOND) + 1
            )
        characters = len(body["input"]) if isinstance(body.get("input"), str) else self._bytes
        if card.has("input_cost_per_character") and (self._type == "speech" or not card.has(INPUT)):
            return replace(usage, input_characters=characters)
        spoken = characters * _AUDIO_TOKENS_PER_CHARACTER // 2 if self._type == "speech" else 0
        return replace(usage, input_tokens=tokens, output_tokens=spoken, output_audio_tokens=spoken)

    def _output(self) -> int:
        """Any model that is billed for output gets the allowance, whatever kind of request this looks like."""
        embeds = not self._card.has(OUTPUT) and (not self._writes or "embed" in self._card.model)
        return 0 if embeds else self._limit * self._choices

    def estimate(self) -> Decimal:
        """For prepaid billing: the likely input, and all the output that the request allows."""
        usage = self.expected()
        if usage.input_tokens and not usage.output_tokens:
            unseen = (
                self._input > 2 * (self._bytes + self._nodes * _FRAMING + _TOOL_PROMPT)
                and not self._images
            )
            tokens = self._input if unseen else usage.input_tokens
            usage = replace(
                usage,
                input_tokens=tokens,
                output_tokens=self._output(),
                search_queries=self._searches(),
            )
        return self._card.cost(usage)

    def ceiling(self) -> Decimal:
        return max((self._card.cost(usage) for usage in self._worst_cases()), default=ZERO)

    def _searches(self) -> int:
        searches = int("web_search_options" in self._body)
        for tool in self._server_tools():
            if str(tool["type"]).startswith("web_search"):
                most = tool.get("max_uses")
                searches += min(most, 1000) if type(most) is int and most > 0 else _SEARCHES
        return searches

    def _worst_cases(self) -> Iterator[Usage]:
        usage, card = self.expected(), self._card
        if usage.output_images:
            drawn, read = usage.output_tokens * 2, self._input if usage.input_tokens else 0
            usage = replace(
                usage, input_tokens=read, output_tokens=drawn, output_image_tokens=drawn
            )
            usage = replace(
                usage, input_image_tokens=0 if self._type == "image_generation" else read
            )
            for quality in (
                IMAGE_QUALITIES if usage.image_quality == "auto" else (usage.image_quality,)
            ):
                yield replace(usage, image_quality=quality)
            return
        if not usage.input_tokens:
            yield replace(
                usage, input_audio_seconds=EXACT.multiply(Decimal(usage.input_audio_seconds), 16)
            )
            return
        output = usage.output_tokens * 2 or self._output()
        modalities = str(
            self._options.get("modalities") or self._options.get("responseModalities")
        ).lower()
        output_kinds = (
            ["audio"]
            if self._type == "speech"
            else [k for k in ("audio", "image") if k in modalities]
        )
        outputs = [{}, *({f"output_{kind}_tokens": output} for kind in output_kinds)]
        outputs += (
            [{"reasoning_tokens": output}] if card.has("output_cost_per_reasoning_token") else []
        )
        kinds: list[tuple[str, ...]] = [()]
        if card.has(CACHE_WRITE) and ("cache_control" in self._marks or "claude" not in card.model):
            kinds.append(("cache_write_tokens",))
            kinds += (
                [("cache_write_tokens", "cache_write_1h_tokens")]
                if card.has(CACHE_WRITE_1H)
                else []
            )
        kinds += (
            [("input_audio_tokens",)] if "input_audio" in self._marks or self._file_bytes else []
        )
        kinds += [("input_image_tokens",)] if self._images else []
        # A context tier can make a longer request cheaper, so each threshold below the bound is a candidate too.
        sizes = {
            at for tiers in card.context_tiers.values() for at, *_ in tiers if at < self._input
        } | {self._input}
        sessions = sum(tool["type"] == "code_interpreter" for tool in self._server_tools())
        sessions *= card.has("code_interpreter_cost_per_session")
        usage = Usage(
            output_tokens=output,
            search_queries=self._searches(),
            search_context_size=usage.search_context_size,
            code_sessions=sessions,
        )
        for tier in {None, read_tier(self._body)}:
            for size in sizes:
                for kind in kinds:
                    for extra in outputs:
                        counts: dict[str, Any] = {
                            "input_tokens": size,
                            **dict.fromkeys(kind, size),
                            **extra,
                        }
                        yield replace(usage, service_tier=tier, **counts)

    def amendments(self) -> JsonObject:
        """What a gateway must add to the request, for the ceiling to hold and for a stream to report its usage."""
        if not self._writes or not self._output():
            return {}
        limit = (
            {}
            if self._asked
            else self._shape.limit_amendment(self._type, self._card.model, self._limit)
        )
        return limit | self._shape.usage_amendment(self._type, self._body)

    def summary(self) -> str:
        if self._writes and self._output():
            return f"up to {self._input:,} tokens in and {self._output():,} out"
        return self._type.replace("_", " ")


def _word(value: object) -> str | None:
    return value.lower()[:20] if isinstance(value, str) else None
