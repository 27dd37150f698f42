"""The first layer: the offline `genai-prices` catalogue.

Its own look-up remembers every name, takes "gpt-4o-anything" for a known model, and costs an unknown unit at zero.
So only its data is used, not its calculator.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from ..values.money import EXACT
from .fields import CACHE_READ, CACHE_WRITE, CACHE_WRITE_1H, INPUT, OUTPUT, SEARCH, tier_suffix

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, ModelPrice, Provider

_MILLION = 1_000_000
_FIELDS = {
    "input_mtok": (INPUT, _MILLION),
    "output_mtok": (OUTPUT, _MILLION),
    "cache_read_mtok": (CACHE_READ, _MILLION),
    "cache_write_mtok": (CACHE_WRITE, _MILLION),
    "cache_write_1h_mtok": (CACHE_WRITE_1H, _MILLION),
    "cache_audio_read_mtok": ("cache_read_input_audio_token_cost", _MILLION),
    "cache_image_read_mtok": ("cache_read_input_image_token_cost", _MILLION),
    "input_audio_mtok": ("input_cost_per_audio_token", _MILLION),
    "input_image_mtok": ("input_cost_per_image_token", _MILLION),
    "output_audio_mtok": ("output_cost_per_audio_token", _MILLION),
    "output_image_mtok": ("output_cost_per_image_token", _MILLION),
    "output_reasoning_mtok": ("output_cost_per_reasoning_token", _MILLION),
    "input_mchars": ("input_cost_per_character", _MILLION),
    "audio_hours": ("input_cost_per_second", 3600),
    "input_audio_hours": ("input_cost_per_audio_per_second", 3600),
    "web_searches_kcount": (SEARCH, 1000),
    "requests_kcount": ("input_cost_per_request", 1000),
}
# What may follow a model's name without making it another model: a date, a revision, "latest".
_RELEASE = re.compile(r"[-@:](?:latest|preview|exp|[0-9]{2,4}|[0-9]{8}|v[0-9](?::[0-9])?)$")
_VENDOR = re.compile(r"^(?:[a-z-]+[./])+")


class Listing(NamedTuple):
    provider: str
    model: "ModelInfo"

    def rates(self, at: float, service_tier: str | None) -> dict[str, Decimal]:
        moment = datetime.fromtimestamp(at, UTC)
        standard = _rates(self.model.get_prices(moment))
        contexts = {"batch": {"processing": "batch"}, "priority": {"service_tier": "priority"}}
        if service_tier:
            contexts.setdefault(service_tier, {"service_tier": service_tier, "speed": service_tier})
        special = {
            field + tier_suffix(tier): rate
            for tier, context in (contexts.items() if self.model.price_variants else ())
            for field, rate in _rates(self.model.get_prices(moment, context)).items()
            if rate != standard.get(field) and not field.endswith("_tokens")
        }
        return standard | special


def _rates(prices: "ModelPrice") -> dict[str, Decimal]:
    rates = {}
    for key, price in vars(prices).items():
        if price is not None and key in _FIELDS:
            field, per = _FIELDS[key]
            rates[field] = EXACT.divide(getattr(price, "base", price), per)
            for tier in getattr(price, "tiers", ()):
                start = tier.start if tier.start % 1000 else f"{tier.start // 1000}k"
                rates[f"{field}_above_{start}_tokens"] = EXACT.divide(tier.price, per)
    return rates


def providers() -> list["Provider"]:
    from genai_prices.data import providers as bundled

    return list(bundled)


@lru_cache(maxsize=512)
def find_listing(model: str, provider: str | None) -> Listing | None:
    from genai_prices.data_snapshot import find_provider_by_id

    known = providers()
    if provider:
        candidates = [find_provider_by_id(known, provider)]
    else:
        candidates = [
            each for each in known if each.model_match and each.model_match.is_match(model)
        ]
        # Its embedding models have no telling prefix.
        candidates += [find_provider_by_id(known, "openai")]
    for candidate in filter(None, candidates):
        found = candidate.find_model(model, all_providers=known)
        if found and _is_named(found, model):
            return Listing(candidate.id, found)
    return None


def _is_named(listed: "ModelInfo", model: str) -> bool:
    spellings = set()
    for name in (model, _VENDOR.sub("", model)):
        while name not in spellings:
            spellings.add(name)
            name = _RELEASE.sub("", name)
    if listed.id.lower() in spellings:
        return True
    for clause in _clauses(listed.match):
        for kind, text in vars(clause).items():
            if isinstance(text, str) and (
                re.fullmatch(text, model) if kind == "regex" else text.lower() in spellings
            ):
                return True
    return False


def _clauses(logic: object) -> Iterator[object]:
    if hasattr(logic, "or_"):
        for clause in logic.or_:
            yield from _clauses(clause)
    elif hasattr(logic, "and_"):  # its patterns only exclude; they name no model
        yield from (
            clause
            for inner in logic.and_
            for clause in _clauses(inner)
            if not hasattr(clause, "regex")
        )
    else:
        yield logic
