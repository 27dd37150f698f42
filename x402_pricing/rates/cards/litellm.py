"""The second layer: a file in the format of LiteLLM's `model_prices_and_context_window.json`."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from ...documents.files import read_json
from ...errors import ConfigError, under
from ...values.money import EXACT, to_number
from .card import search_rates
from .fields import (
    CACHE_READ,
    FILE_SEARCH,
    INPUT,
    MULTIPLIER,
    OUTPUT,
    REASONING,
    REQUEST,
    SEARCH,
    above,
    is_rate,
)
from .table import RateTable, parse_rate, per_million_in_doubt

# Not a model: its rate is that of a code session with any of its provider's models.
CONTAINER = "container"
_IS_A_PRICE = re.compile("cost|pricing|multiplier")
# Other names for our rates, each with how many units it prices. Our own name wins.
_SYNONYMS = {
    "input_cost_per_token_cache_hit": (CACHE_READ, 1),
    "file_search_cost_per_1k_calls": (FILE_SEARCH, 1000),
    "output_cost_per_video": (REQUEST, 1),
    **{
        f"output_cost_per_image_{name}": (
            f"output_cost_per_image_above_{side}_and_{side}_pixels",
            1,
        )
        for name, side in (("0.5k", 512), ("1k", 1024), ("2k", 2048), ("4k", 4096))
    },
}
_MULTIPLIED = ("us", "eu", "fast")
_HOURS = re.compile(r"(\d\d):(\d\d)-(\d\d):(\d\d)")
_EVERY_DAY = range(1, 8)
_DAY = 24 * 60


class _Window(NamedTuple):
    start: int  # minutes into the UTC day
    minutes: int
    weekdays: Sequence[int]  # Monday is 1


class OffPeak(NamedTuple):
    rates: dict[str, Decimal]
    windows: Sequence[_Window]
    weekday_zone: tzinfo

    def includes(self, timestamp: float) -> bool:
        minute = int(timestamp // 60) % _DAY
        weekday = datetime.fromtimestamp(timestamp, self.weekday_zone).isoweekday()
        return any(
            weekday in window.weekdays and (minute - window.start) % _DAY < window.minutes
            for window in self.windows
        )


class LitellmModel(NamedTuple):
    rates: dict[str, Decimal]
    left_out: Sequence[str]
    context_window: int | None
    off_peak: OffPeak | None


def load_litellm(path: Path) -> tuple[RateTable[LitellmModel], list[str]]:
    """The file's models, and warnings about them."""
    try:
        document = read_json(path)
    except ConfigError as error:
        if path.suffix.lower() not in (".yaml", ".yml", ".toml") or not path.is_file():
            raise
        raise ConfigError(
            f"{path}: LiteLLM's format is JSON; give a file of your own rates as custom_pricing_file"
        ) from error
    table: RateTable[LitellmModel] = RateTable(path.name)
    has_rates, doubts = False, []
    with document.located():
        if not isinstance(document.data, Mapping):
            raise ConfigError(
                'expected models and their rates, such as {"my-model": {"input_cost_per_token": 1e-6}}'
            )
        for key, entry in document.data.items():
            if key.strip().lower() == "sample_spec":  # the format's own documentation
                continue
            with under(key):
                fields = _fields(entry)
                if original := document.data.get(str(fields.get("alias_of"))):
                    fields = _fields(original) | fields
                model, parsed = key.strip().lower(), _model(fields)
                has_rates |= bool(parsed.rates)
                doubts += [f"{key}: {doubt}" for doubt in per_million_in_doubt(parsed.rates)[:1]]
                prefix, slash, bare = model.partition("/")
                provider = str(fields.get("litellm_provider", "")).strip().lower()
                provider = provider or (prefix if slash else "")
                table.add(provider, model, parsed)
                if slash and provider.startswith(prefix):
                    table.add(provider, bare, parsed, alias=True)
    if not has_rates:
        return table, [
            f"{path.name} has no rates in LiteLLM's format, so it changes no price; a file with "
            "its models under pricing is a custom_pricing_file"
        ]
    others = f" ({len(doubts) - 1} more models have such a rate)" if len(doubts) > 1 else ""
    return table, [f"{path.name}, {doubt}{others}" for doubt in doubts[:1]]


def is_in_litellms_format(data: object) -> bool:
    entries = data.values() if isinstance(data, Mapping) else ()
    return any(
        isinstance(entry, Mapping) and entry.keys() & {"litellm_provider", INPUT, OUTPUT}
        for entry in entries
    )


def _fields(entry: object) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise ConfigError("expected this model's rates, as an object")
    return {name.strip().lower(): value for name, value in entry.items() if value is not None}


def _model(fields: Mapping[str, Any]) -> LitellmModel:
    rates, applied = _rates(fields), {*_SYNONYMS, SEARCH}
    if tiers := _by_range(fields.get("tiered_pricing")):
        rates = tiers | rates
        applied.add("tiered_pricing")
    off_peak = None
    if isinstance(schedule := fields.get("off_peak_pricing"), Mapping):
        with under("off_peak_pricing"):
            off_peak = read_off_peak(schedule, _rates(_fields(schedule)))
    if off_peak:
        applied.add("off_peak_pricing")
    # As a rate of its own, it would miss the output's context and service tiers.
    if REASONING in rates and rates[REASONING] == rates.get(OUTPUT):
        del rates[REASONING]
    left_out = [
        name
        for name in fields
        if _IS_A_PRICE.search(name) and not (name in applied or is_rate(name))
    ]
    return LitellmModel(rates, left_out, _whole(fields.get("max_input_tokens")), off_peak)


def _rates(fields: Mapping[str, object]) -> dict[str, Decimal]:
    rates = {}
    for field, value in fields.items():
        with under(field):
            if field == SEARCH and isinstance(value, Mapping):
                for size, rate in _fields(value).items():
                    rates[f"{SEARCH}_{size.rpartition('_')[2]}_context"] = parse_rate(rate)
            elif field == SEARCH:
                rates.update(search_rates(parse_rate(value)))
            elif is_rate(field):
                rates[field] = parse_rate(value)
            elif field in _SYNONYMS:
                name, units = _SYNONYMS[field]
                rates.setdefault(name, EXACT.divide(parse_rate(value), units))
            elif field == "provider_specific_entry" and isinstance(value, Mapping):
                for name in value.keys() & _MULTIPLIED:
                    rates[MULTIPLIER + name] = parse_rate(value[name])
    return rates


def _by_range(tiers: object) -> dict[str, Decimal]:
    """The request's input chooses one range, whose rates price all of it."""
    rates = {}
    for index, tier in enumerate(tiers if isinstance(tiers, list) else ()):
        with under("tiered_pricing", index):
            fields = _fields(tier)
            if not (isinstance(fields.get("range"), list) and fields["range"]):
                return {}  # it goes by something other than tokens
            start = _whole(fields["range"][0])
            for field, rate in _rates(fields).items():
                rates[above(field, start)] = rate
    return rates


def _whole(value: object) -> int | None:
    number = to_number(value)
    return int(number) if number and 0 < number < 10**9 else None


def read_off_peak(given: Mapping[str, Any], rates: dict[str, Decimal]) -> OffPeak | None:
    """None if it is in a form that we do not know. The usual rates then apply, and `cost` says so."""
    try:
        zone = ZoneInfo(given["weekday_timezone"]) if given.get("weekday_timezone") else UTC
        windows = [
            _window(hours, each.get("weekdays") or _EVERY_DAY)
            for each in (given, *given.get("windows", ()))
            for hours in _listed(each.get("hours_utc", []))
        ]
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        return None
    return OffPeak(rates, windows, zone) if windows else None


def _listed(hours: Any) -> Sequence[str]:
    return [hours] if isinstance(hours, str) else list(hours)


def _window(hours: str, weekdays: Sequence[int]) -> _Window:
    found = _HOURS.fullmatch(hours)
    if found is None:
        raise ValueError(hours)
    start_hour, start_minute, end_hour, end_minute = map(int, found.groups())
    start, end = start_hour * 60 + start_minute, end_hour * 60 + end_minute
    return _Window(start, (end - start) % _DAY or _DAY, [int(day) for day in weekdays])
