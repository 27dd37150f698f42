"""What we cannot bound and bill is refused before it is paid for, unless the seller allows it by name."""

import re
from collections.abc import Collection, Iterable

from ..documents.keys import fold
from ..errors import Unpriceable, excerpt
from ..values.money import ZERO
from .card import Card
from .fields import CACHE_WRITE_12H, CODE_SESSION, FILE_SEARCH, MAPS, REQUEST, SEARCH
from .providers.base import Costs, Feature

_FEES = {
    Costs.SEARCHES: SEARCH,
    Costs.FILE_SEARCHES: FILE_SEARCH,
    Costs.MAPS_QUERIES: MAPS,
    Costs.CODE_SESSION: CODE_SESSION,
}
# Those that cost no more than the standard rates.
_PLAIN_TIERS = (
    *("default", "standard", "standard_only", "unspecified", "on_demand", "shared"),
    *("flex", "batch", "scale", "reserved"),
)
_HINTS = {"response_format": "ask for json or verbose_json"}


def admit(
    features: Iterable[Feature], tier: str | None, card: Card, allowed: Collection[str]
) -> None:
    """Raises `Unpriceable`. A fee that has no rate and is allowed gets a rate of zero on `card`."""
    for name, costs, _ in features:
        if costs is Costs.UNKNOWN:
            _refuse_unless_allowed(name, allowed, "cannot bill")
        elif costs is Costs.LONG_CACHE and not card.has(CACHE_WRITE_12H):
            _refuse_unless_allowed(name, allowed, "has no rate for the ttl in")
        elif costs in _FEES and not card.has(_FEES[costs], f"{_FEES[costs]}_medium_context"):
            # Perplexity's fee for a request is that of its searches.
            if not (costs is Costs.SEARCHES and card.has(REQUEST)):
                _refuse_unless_allowed(name, allowed, "has no rate for")
            card.lay("allow", {_FEES[costs]: ZERO})
    if tier and tier not in _PLAIN_TIERS and not card.prices_tier(tier):
        _refuse_unless_allowed(tier, allowed, "has no rates for the service tier")


def allowed_name(name: str) -> str:
    """In any spelling, and with or without the date of its version."""
    return fold(re.sub(r"_(\d{8}|\d{4}_\d\d_\d\d)$", "", name.strip()))


def _refuse_unless_allowed(name: str, allowed: Collection[str], problem: str) -> None:
    if allowed_name(name) not in allowed:
        fix = _HINTS.get(name, "send the request without it")
        raise Unpriceable("unsupported_feature", f"This seller {problem} {excerpt(name)}; {fix}.")
