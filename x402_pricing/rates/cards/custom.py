"""The third layer: a YAML, JSON or TOML file in dollars per million tokens, with tiers and time windows."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from ...documents.formats import read_rate_file
from ...documents.keys import as_list, as_mapping, fold, read_keys
from ...documents.unquoted import Unquoted
from ...errors import ConfigError, excerpt, under
from ...values.hours import Hours, hidden_windows, parse_hours
from ...values.money import EXACT, plain, to_number
from ...values.tariff import Bands
from .card import Rate
from .fields import CACHE_READ, CACHE_WRITE, INPUT, OUTPUT
from .litellm import is_in_litellms_format
from .table import RateTable, parse_rate

_FLAT = {
    "input_cost": INPUT,
    "output_cost": OUTPUT,
    "cache_read_cost": CACHE_READ,
    "cache_write_cost": CACHE_WRITE,
}
_TIERED = {"input_tiers": INPUT, "output_tiers": OUTPUT}
_CHEAP_MILLION = Decimal("0.001")
_HOW_TO_LIST = "list each model under pricing, and there under its provider"


class CustomModel(NamedTuple):
    base: dict[str, Rate]
    windows: list[tuple[Hours, dict[str, Rate]]]

    def window_at(self, timestamp: float) -> tuple[Hours, dict[str, Rate]] | None:
        return next((window for window in self.windows if window[0].include(timestamp)), None)


def load_custom(path: Path) -> tuple[RateTable[CustomModel], list[str]]:
    """The file's models, and warnings about them."""
    document = read_rate_file(path)
    table: RateTable[CustomModel] = RateTable(path.name)
    warnings, seen, has_rates = [], set(), False
    with document.located():
        _refuse_other_files(document.data)
        providers = read_keys(_plain(document.data), ("pricing",)).get("pricing", {})
        for provider, models in as_mapping(providers).items():
            with under("pricing", provider):
                if any(fold(key) in map(fold, (*_FLAT, *_TIERED)) for key in as_mapping(models)):
                    raise ConfigError(f"this model has no provider; {_HOW_TO_LIST}")
                for model, entry in as_mapping(models).items():
                    with under(model):
                        key = provider.strip().lower(), model.strip().lower()
                        if key in seen:
                            raise ConfigError(
                                "this model is listed twice, in different letter case; keep one"
                            )
                        seen.add(key)
                        parsed = _model(model, entry)
                    table.add(*key, parsed)
                    has_rates |= bool(parsed.base or parsed.windows)
                    warnings += [
                        f"{path.name}, {provider} {model}: {warning}"
                        for warning in _warnings_of(parsed)
                    ]
    if not has_rates:
        warnings.append(f"{path.name} has no rates, so it changes no price; {_HOW_TO_LIST}")
    return table, warnings


def _refuse_other_files(data: object) -> None:
    if is_in_litellms_format(data):
        raise ConfigError("these rates are in LiteLLM's format; give the file as litellm_prices")
    if (
        isinstance(data, Mapping)
        and data
        and not get_close_matches("pricing", list(map(fold, data)))
    ):
        raise ConfigError(f"this is not a rate file, since it has no key pricing; {_HOW_TO_LIST}")


def _warnings_of(model: CustomModel) -> Iterator[str]:
    yield from hidden_windows([hours for hours, _ in model.windows])
    for rates in (model.base, *(rates for _, rates in model.windows)):
        for rate in rates.values():
            costs = [rate] if isinstance(rate, Decimal) else [cost for _, cost in rate]
            written = [cost.scaleb(6, EXACT) for cost in costs]
            for cost in (cost for cost in written if 0 < cost < _CHEAP_MILLION):
                yield (
                    f"{plain(cost)} is read as dollars for a million tokens; "
                    f"if it is the rate of one token, write {plain(cost.scaleb(6, EXACT))}"
                )


def _plain(node: object) -> object:
    """Without the keys that are null, and with numbers such as 8_000, which YAML leaves as text."""
    if isinstance(node, Mapping):
        return {key: _plain(value) for key, value in node.items() if value is not None}
    if isinstance(node, list):
        return [_plain(item) for item in node]
    return node.typed if isinstance(node, Unquoted) else node


def _model(name: str, entry: object) -> CustomModel:
    for key, value in as_mapping(entry).items():
        if isinstance(value, Mapping) and not key.lower().endswith(("tiers", "windows")):
            raise ConfigError(
                f"{excerpt(key)} is not a rate; in TOML, a model name with a dot needs quotes: "
                f'[pricing.PROVIDER."{name}.{key}"]'
            )
    fields = read_keys(entry, (*_FLAT, *_TIERED, "time_windows"))
    windows = []
    with under("time_windows"):
        for index, item in enumerate(as_list(fields.get("time_windows", []))):
            with under(index):
                window = read_keys(item, (*_FLAT, *_TIERED, "start_hour", "end_hour", "days"))
                hours = parse_hours(
                    window.get("start_hour", 0), window.get("end_hour", 23), window.get("days")
                )
                windows.append((hours, _rates(window)))
    return CustomModel(_rates(fields), windows)


def _rates(fields: Mapping[str, object]) -> dict[str, Rate]:
    rates: dict[str, Rate] = {}
    for key, field in (*_FLAT.items(), *_TIERED.items()):
        with under(key):
            if key in _FLAT and key in fields:
                rates[field] = _per_token(fields[key])
            elif key in fields and as_list(fields[key]):
                rates[field] = _tiers(as_list(fields[key]))
    return rates


def _per_token(value: object) -> Decimal:
    return parse_rate(value).scaleb(-6, EXACT)


def _tiers(items: list[object]) -> Bands:
    bands: list[tuple[Decimal | None, Decimal]] = []
    for index, item in enumerate(items):
        with under(index):
            tier = read_keys(item, ("up_to", "cost"), required=("up_to", "cost"))
            up_to, below = to_number(tier["up_to"]), bands[-1][0] if bands else 0
            if up_to is None or below is None or (up_to != -1 and up_to <= below):
                raise ConfigError(
                    f"up_to is {excerpt(tier['up_to'])}; it must rise from tier to tier, with -1 last"
                )
            bands.append((None if up_to == -1 else up_to, _per_token(tier["cost"])))
    return [*bands[:-1], (None, bands[-1][1])]
