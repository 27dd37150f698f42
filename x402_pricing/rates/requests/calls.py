"""What a request can cost on one model."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from ..cards.card import Card
from ..cards.fields import CACHE_WRITE, CACHE_WRITE_1H, CACHE_WRITE_12H, CITATION, OUTPUT, REASONING
from ..providers import anthropic, compatible
from ..providers.base import Costs, Feature, count_at, listed, word
from ..usage import Usage
from .media import media_usage, worst_media_usages
from .model_request import ModelRequest

BYTES_PER_TOKEN = 4  # for estimates; a bound takes every byte for a token
_FRAMING = 8  # tokens that a provider may add around each message or part
_TOOL_PROMPT = 1000
_UNSEEN_INPUT = 200_000  # stands in for the context window of a model that no layer gives one
# OpenAI's mini models count an image 33 times over.
_IMAGE_TOKENS, _MINI_IMAGE_TOKENS = 6_000, 50_000
_DRAWN_TOKENS = 2520  # Gemini's largest image, which it finishes whatever the limit
_FILE_BYTES_PER_TOKEN = 10
_USES, _MOST_USES = 10, 1000  # of a server-side tool
_RESEARCH_SEARCHES = 100
_FEES = {
    Costs.SEARCHES: "search_queries",
    Costs.FILE_SEARCHES: "file_searches",
    Costs.MAPS_QUERIES: "maps_queries",
}
_BRING_INPUT = (*_FEES, Costs.INPUT, Costs.CODE_SESSION, Costs.ADVICE, Costs.UNKNOWN)


class Limits(NamedTuple):
    """The seller's."""

    output: int
    input: int | None
    are_enforced: bool  # by a gateway, which amends the request


def most_uses(feature: Feature, request: ModelRequest) -> int:
    usual = max(_USES, count_at(request.body, "max_turns"))
    for fields, key in ((feature.options, "max_uses"), (request.body, "max_tool_calls")):
        if stated := count_at(fields, key):
            may_be_ignored = type(fields[key]) is not int
            return min(max(stated, usual) if may_be_ignored else stated, _MOST_USES)
    return min(usual, _MOST_USES)


class ModelCall:
    def __init__(self, request: ModelRequest, card: Card, limits: Limits) -> None:
        self._request, self._contents, self._limits = request, request.contents, limits
        self.card, self.tier = card, request.tier
        asked = request.limit
        self._tools = [each for each in request.features if each.costs in _BRING_INPUT]
        self._refers = self._contents.refers or bool(self._tools)
        self.most_input = self._bound_input()
        self._media = media_usage(request, card, self._likely_input())
        self.limit = self._default_limit() if asked.asked is None else asked.asked
        obeys_either = card.provider in compatible.OBEY_EITHER_LIMIT and asked.has_the_apis_own
        is_obeyed = asked.is_obeyed or obeys_either
        if not (is_obeyed or limits.are_enforced):
            self.limit = max(self.limit, limits.output)

    def _default_limit(self) -> int:
        """The seller's, unless the provider would refuse the call for it."""
        limit, asked = self._limits.output, self._request.limit
        if asked.budget >= limit:
            return asked.budget + limit
        window = self.card.context_window
        if (
            not (window and self._limits.are_enforced and asked.name)
            or self._request.has_long_window
        ):
            return limit
        room = window - self._likely_input()
        # The input is only estimated, so all of the room may be too much.
        fitting = max(window - self.most_input, room // 2)
        return fitting if room < limit and fitting >= asked.least else limit

    def _bound_input(self) -> int:
        request, contents, window = self._request, self._contents, self.card.context_window
        if window and request.has_long_window:
            window = max(window, anthropic.LONG_WINDOW)
        per_image = _MINI_IMAGE_TOKENS if "-mini" in self.card.model else _IMAGE_TOKENS
        held = contents.bytes + contents.objects * _FRAMING + contents.images * per_image
        held += contents.file_bytes // _FILE_BYTES_PER_TOKEN
        if contents.tools:
            held += _TOOL_PROMPT + sum(
                count_at(each.options, "schema_tokens") for each in request.features
            )
        if request.type == "rerank":  # the query is read with each document
            held += len(str(request.body.get("query"))) * len(listed(request.body.get("documents")))
        # One pass cannot go beyond the model's window. A batch of inputs can, and so can the passes of tools.
        is_conversation = request.type in ("chat_completion", "responses") and self.card.has(OUTPUT)
        most = window if window and is_conversation else None
        held = min(held, most or held)
        if not self._refers:
            return held
        if self._limits.input:
            return held + self._limits.input
        return most or held + (window or _UNSEEN_INPUT)

    def _likely_input(self) -> int:
        contents = self._contents
        tokens = -(-contents.bytes // BYTES_PER_TOKEN) + contents.images * _IMAGE_TOKENS // 4
        return min(tokens, self.most_input)

    @property
    def most_output(self) -> int:
        """Any model that is billed for output gets the allowance, whatever kind of request this looks like."""
        request, card = self._request, self.card
        if not card.has(OUTPUT) and (not request.writes_text or "embed" in card.model):
            return 0
        each = self.limit * self._passes + request.beyond_the_limit(self._limits.output)
        if compatible.REASONS_BEYOND_LIMIT.search(card.model):
            each += self._limits.output
        return each * request.choices

    @property
    def keeps_to_its_limit(self) -> bool:
        """Research, the passes of tools, and some models' reasoning are known not to."""
        if self._media or self._tools or self.card.has(CITATION):
            return False
        return self._request.writes_text and not compatible.MAY_PASS_LIMIT.search(self.card.model)

    @cached_property
    def _passes(self) -> int:
        if not self._request.dialect.limits_each_pass:
            return 1
        tools = [tool for tool in self._tools if "type" in tool.options]
        return 1 + min(sum(most_uses(tool, self._request) for tool in tools), _USES)

    def expected(self) -> Usage:
        """What the request itself says of its usage. The length of a text reply is left out."""
        searches = [tool.options for tool in self._tools if tool.costs is Costs.SEARCHES]
        return replace(
            self._media or Usage(input_tokens=self._likely_input()),
            service_tier=self._likely_tier(),
            code_sessions=sum(tool.costs is Costs.CODE_SESSION for tool in self._tools),
            region=self._request.region,
            search_context_size=word(searches[0].get("search_context_size")) if searches else None,
            search_queries=int(any(search.get("always") is True for search in searches)),
        )

    def _likely_tier(self) -> str | None:
        """Asking for a discount earns none from a provider that may ignore the field."""
        has_flex = self.card.provider in ("openai", "azure", "google")
        is_ignored = self.tier in ("batch", "balanced") or (self.tier == "flex" and not has_flex)
        return None if is_ignored else self.tier

    def if_unreported(self) -> Usage | None:
        """The most of all that a response does not show, for a request that may keep its usage from being reported."""
        request = self._request
        is_stub = any(tool.name == "background" for tool in self._tools)
        lacks_usage = (
            request.dialect.usage_amendment(request.body) and not self._limits.are_enforced
        )
        if request.type == "transcription":
            return max(self._worst_cases(), key=self.card.cost)
        if self._media or not (is_stub or lacks_usage or request.is_filtered):
            return None
        return replace(
            self._with_every_use,
            input_tokens=self.most_input if self._refers else 0,
            output_tokens=self.most_output if request.may_reason or is_stub else 0,
        )

    def estimate(self) -> Decimal:
        return self.card.cost(self.estimated_usage())

    def estimated_usage(self) -> Usage:
        """For prepaid billing: the likely input, and all else that the request allows."""
        if self._media:
            return self.expected()
        is_seen = not (self._refers or self._contents.file_bytes)
        tokens = self._likely_input() if is_seen else self.most_input
        return replace(self._with_every_use, input_tokens=tokens, output_tokens=self.most_output)

    def ceiling(self) -> Decimal:
        return max(map(self.card.cost, self._worst_cases()))

    def most_for_a_pass(self, most_input: int, most_output: int) -> Decimal:
        """Of one more over the same conversation, with no tools."""
        base = Usage(region=self._request.region)
        return max(map(self.card.cost, self._text_cases(base, most_input, most_output)))

    @cached_property
    def _with_every_use(self) -> Usage:
        uses = dict.fromkeys(_FEES.values(), 0)
        for tool in self._tools:
            if tool.costs in _FEES:
                uses[_FEES[tool.costs]] += most_uses(tool, self._request)
        if self.card.has(CITATION):
            uses["search_queries"] = _RESEARCH_SEARCHES
        counts: dict[str, Any] = uses
        return replace(self.expected(), **counts)

    def _worst_cases(self) -> Iterator[Usage]:
        if self._media:
            return worst_media_usages(self._request, self.expected(), self.most_input)
        return self._text_cases(self._with_every_use, self.most_input, self.most_output)

    def _text_cases(self, base: Usage, most_input: int, most_output: int) -> Iterator[Usage]:
        # A context tier can make a longer request cheaper, so each threshold below the bound is a candidate too.
        thresholds = {tier.above for tiers in self.card.context_tiers.values() for tier in tiers}
        sizes = {most_input, *(size for size in thresholds if size < most_input)}
        cases = product({None, self.tier}, sizes, self._input_kinds, self._outputs(most_output))
        for tier, size, kind, output in cases:
            counts: dict[str, Any] = dict.fromkeys(("input_tokens", *kind), size) | output
            yield replace(base, service_tier=tier, **counts)

    @cached_property
    def _input_kinds(self) -> list[tuple[str, ...]]:
        return list(self._each_input_kind())

    def _each_input_kind(self) -> Iterator[tuple[str, ...]]:
        card, contents = self.card, self._contents
        yield ()
        # Only Claude waits to be asked before it caches.
        if card.has(CACHE_WRITE) and (contents.asks_to_cache or "claude" not in card.model):
            yield ("cache_write_tokens",)
            if card.has(CACHE_WRITE_1H):
                yield ("cache_write_tokens", "cache_write_1h_tokens")
        if card.has(CACHE_WRITE_12H) and any(
            each.costs is Costs.LONG_CACHE for each in self._request.features
        ):
            yield ("cache_write_tokens", "cache_write_12h_tokens")
        may_hold = {
            "audio": contents.has_audio or contents.file_bytes,
            "image": contents.images,
            "video": False,
        }
        for kind, is_held in may_hold.items():
            if (is_held or self._refers) and card.has(f"input_cost_per_{kind}_token"):
                yield (f"input_{kind}_tokens",)

    def _outputs(self, most: int) -> Iterator[dict[str, int]]:
        """Each kind that the model has a rate for, whether or not the request asks for it."""
        card = self.card
        yield {"output_tokens": most}
        for kind in ("audio", "image", "video") if most else ():
            if card.has(f"output_cost_per_{kind}_token"):
                tokens = (
                    max(most, _DRAWN_TOKENS * self._request.choices) if kind == "image" else most
                )
                yield {"output_tokens": tokens, f"output_{kind}_tokens": tokens}
        if card.has(CITATION):  # deep research: no limit holds its reading or its reasoning
            unseen = self._limits.input or card.context_window or _UNSEEN_INPUT
            yield {
                "output_tokens": most + 2 * unseen,
                "citation_tokens": unseen,
                "reasoning_tokens": unseen,
            }
        elif card.has(REASONING):
            yield {"output_tokens": most, "reasoning_tokens": most}

    def summary(self) -> str:
        if self._request.writes_text and self.card.has(OUTPUT):
            return f"up to {self.most_input:,} tokens in and {self.most_output:,} out"
        return self._request.type.replace("_", " ")
