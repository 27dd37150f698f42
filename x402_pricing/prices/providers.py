"""Whether an override's provider and model are ones that a request can have."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from ..errors import excerpt
from ..rates.cards.card import MissingRate
from ..rates.cards.catalogue import find_provider, providers
from ..rates.cards.layers import Cards
from ..rates.cards.overrides import Caller
from .base import Price
from .kinds.tokens import Tokens


def provider_warnings(provider: str, prices: Iterable[Price], cards: Cards) -> Iterator[str]:
    """A request has the provider that its price names, or else its model's in the catalogue."""
    parts = (part for price in prices for part in price.walk() if isinstance(part, Tokens))
    known = {each.id for each in providers()} | {part.provider for part in parts if part.provider}
    name = provider.lower()
    listed = find_provider(name)
    is_in_a_rate_file = not listed and cards.has_provider(name)
    close = [listed.id] if listed else get_close_matches(name, known, 1, 0.75)
    if name not in known and (close or not is_in_a_rate_file):
        fix = f"did you mean {close[0]}?" if close else "write one such as openai or anthropic"
        yield (
            f"provider_id {excerpt(provider)} is no known provider's id, so this applies only "
            f"where a price names it; {fix}"
        )


def model_warnings(pattern: str, provider: str | None, cards: Cards, at: float) -> Iterator[str]:
    if "," in pattern:
        yield f"{excerpt(pattern)} is read as one name; make an override for each model"
    elif not (
        pattern.endswith("*")
        or any(_has_rates(pattern, each, cards, at) for each in (provider, None))
    ):
        yield f"no known model is named {excerpt(pattern)}, so this applies only to a new one"


def _has_rates(model: str, provider: str | None, cards: Cards, at: float) -> bool:
    try:
        cards.find(model, at, Caller(provider_id=provider))
    except MissingRate:
        return False
    return True
