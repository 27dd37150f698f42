"""The second layer: a file in the format of LiteLLM's `model_prices_and_context_window.json`."""

from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path

from ..documents.files import read_json
from ..errors import ConfigError, under
from .card import search_rates
from .fields import SEARCH, is_rate
from .table import RateTable, parse_rate


def load_litellm(path: Path) -> RateTable[dict[str, Decimal]]:
    document = read_json(path)
    table: RateTable[dict[str, Decimal]] = RateTable(path.name)
    with document.located():
        if not isinstance(document.data, Mapping):
            raise ConfigError(
                'expected models and their rates, such as {"my-model": {"input_cost_per_token": 1e-6}}'
            )
        for key, entry in document.data.items():
            if key.strip().lower() == "sample_spec":  # the format's own documentation
                continue
            with under(key):
                if not isinstance(entry, Mapping):
                    raise ConfigError("expected this model's rates, as an object")
                fields = {
                    name.strip().lower(): value
                    for name, value in entry.items()
                    if value is not None
                }
                model, rates = key.strip().lower(), _rates(fields)
                provider = str(fields.get("litellm_provider", "")).strip().lower()
                provider = provider or (model.partition("/")[0] if "/" in model else "")
                table.add(provider, model, rates)
                if model.startswith(f"{provider}/"):
                    table.add(provider, model.removeprefix(f"{provider}/"), rates, alias=True)
    return table


def _rates(fields: Mapping[str, object]) -> dict[str, Decimal]:
    rates = {}
    for field, value in fields.items():
        with under(field):
            if field == SEARCH and isinstance(value, Mapping):
                for size, rate in value.items():
                    if rate is not None:
                        rates[f"{SEARCH}_{size.strip().lower().rpartition('_')[2]}_context"] = (
                            parse_rate(rate)
                        )
            elif field == SEARCH:
                rates.update(search_rates(parse_rate(value)))
            elif is_rate(field):
                rates[field] = parse_rate(value)
    return rates
