"""Laying the catalogue, the files and an override over one another."""

import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

from ..errors import excerpt, log
from .card import Card, Layer, MissingRate
from .catalogue import find_listing
from .custom import CustomModel, load_custom
from .litellm import load_litellm
from .overrides import Caller, OverrideIndex
from .table import RateTable
from .usage import Usage

MAX_MODEL_NAME = 200


class Cards:
    def __init__(self, custom_pricing_file: Path | None, litellm_prices: Path | None) -> None:
        self._litellm = load_litellm(litellm_prices) if litellm_prices else None
        custom, self.warnings = (
            load_custom(custom_pricing_file) if custom_pricing_file else (None, [])
        )
        self._custom: RateTable[CustomModel] | None = custom
        for warning in self.warnings:
            log.warning("%s", warning)

    def find(
        self,
        model: str,
        at: float,
        caller: Caller,
        overrides: OverrideIndex | None = None,
        tier: str | None = None,
    ) -> Card:
        name = model.strip().lower()
        if len(name) > MAX_MODEL_NAME:
            raise MissingRate(f"A model name has at most {MAX_MODEL_NAME} characters")
        listing = find_listing(name, caller.provider_id)
        provider = caller.provider_id or (listing.provider if listing else None)
        # A dated alias must not be a way round the seller's own rates for the model.
        names = [name, listing.model.id.lower()] if listing else [name]
        layers: list[Layer] = [("the catalogue", listing.rates(at, tier))] if listing else []
        layers += self._file_layers(names, provider, at)
        override = (
            overrides.find(name, caller._replace(provider_id=provider)) if overrides else None
        )
        if override:
            layers.append(override)
        card = Card(name, layers, listing.model.context_window if listing else None)
        if not card.rates:
            where = f" of {caller.provider_id}" if caller.provider_id else ""
            raise MissingRate(
                f"The model {excerpt(model)}{where} has no rates; check its name, or add it to a rate file"
            )
        return card

    def _file_layers(self, names: list[str], provider: str | None, at: float) -> Iterator[Layer]:
        if self._litellm:
            rates = self._litellm.first(names, provider)
            if rates:
                yield self._litellm.name, rates
        if self._custom:
            custom = self._custom.first(names, provider)
            if custom:
                yield self._custom.name, custom.base
                if window := custom.window_at(at):
                    hours, window_rates = window
                    yield f"{self._custom.name}, {hours}", window_rates


class Rates:
    """What model usage costs: the offline catalogue, under a LiteLLM-format file, under a custom TOML file."""

    def __init__(
        self,
        custom_pricing_file: str | os.PathLike[str] | None = None,
        *,
        litellm_prices: str | os.PathLike[str] | None = None,
    ) -> None:
        self._cards = Cards(
            *(Path(path) if path else None for path in (custom_pricing_file, litellm_prices))
        )

    def cost(
        self,
        model: str,
        usage: Usage,
        provider: str | None = None,
        at: datetime | float | None = None,
    ) -> Decimal:
        """The exact cost in dollars at a time (by default, now). A model or unit with no rate is a `LookupError`."""
        caller = Caller(provider_id=provider and provider.strip().lower())
        return self._cards.find(model, timestamp(at), caller, tier=usage.service_tier).cost(usage)


def timestamp(at: datetime | float | None) -> float:
    if isinstance(at, datetime):
        return (at if at.tzinfo else at.replace(tzinfo=UTC)).timestamp()
    return time.time() if at is None else at
