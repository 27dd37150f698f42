"""The last layer: the one override that wins."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from .card import Layer, search_rates
from .fields import PATCH_FIELDS, SEARCH
from .table import per_million_in_doubt

ID_FIELDS = ("virtual_key_id", "provider_id", "provider_key_id")
# Strongest first, each with the ids that it needs.
SCOPES = {
    "virtual_key_provider_key": ("virtual_key_id", "provider_key_id"),
    "virtual_key_provider": ("virtual_key_id", "provider_id"),
    "virtual_key": ("virtual_key_id",),
    "provider_key": ("provider_key_id",),
    "provider": ("provider_id",),
    "global": (),
}
_CHEAP_TOKEN = Decimal("1e-10")


class Caller(NamedTuple):
    """Who asks for a model, and through what."""

    virtual_key_id: str | None = None
    provider_id: str | None = None
    provider_key_id: str | None = None
    request_type: str = "chat_completion"


def rates_set_by(patch: Mapping[str, Any]) -> dict[str, Any]:
    """Bifrost's template spells out every field, with zero for those that it leaves alone."""
    is_template = patch.keys() >= set(PATCH_FIELDS)
    return {
        field: rate
        for field, rate in patch.items()
        if rate is not None and not (is_template and Decimal(rate) == 0)
    }


def patch_warnings(patch: Mapping[str, Any]) -> list[str]:
    warnings = per_million_in_doubt(patch)
    for field, rate in rates_set_by(patch).items():
        if "token" not in field:
            continue
        if Decimal(rate) == 0:
            warnings.append(
                f"{field} is 0, so these tokens are free; to keep their usual rate, leave the field out"
            )
        elif Decimal(rate) < _CHEAP_TOKEN:
            warnings.append(f"{field} is under $0.0001 a million, so these tokens are nearly free")
    return warnings


class OverrideIndex:
    """Hash tables by scope and pattern: a look-up costs the length of the model's name, however many there are."""

    def __init__(self, oldest_first: Iterable[Mapping[str, object]] = ()) -> None:
        self._tables: dict[tuple[str | None, ...], dict[tuple[str, str], tuple[int, Layer]]] = {}
        self._count = 0
        for record in oldest_first:
            self.add(record)

    def add(self, record: Mapping[str, Any]) -> None:
        rates = {field: Decimal(rate) for field, rate in rates_set_by(record["patch"]).items()}
        if SEARCH in rates:
            rates.update(search_rates(rates[SEARCH]))
        key, provider, provider_key = (record.get(field) for field in ID_FIELDS)
        pattern = record["match_type"], record["pattern"].removesuffix("*").lower()
        self._count += 1
        for request_type in record["request_types"]:
            table = self._tables.setdefault(
                (key, provider and provider.lower(), provider_key, request_type), {}
            )
            table.setdefault(pattern, (self._count, (f"override {record['name']}", rates)))

    def find(self, model: str, caller: Caller) -> Layer | None:
        if not self._tables:
            return None
        for scope, needed in SCOPES.items():
            if not all(getattr(caller, field) for field in needed):
                continue
            key, provider, provider_key = (
                getattr(caller, field) if field in needed else None for field in ID_FIELDS
            )
            providers = (
                {None, caller.provider_id} if scope == "virtual_key_provider_key" else {provider}
            )
            found = (
                self._tables.get((key, each, provider_key, caller.request_type))
                for each in providers
            )
            if layer := _best(model, [table for table in found if table]):
                return layer
        return None


def _best(model: str, tables: list[dict[tuple[str, str], tuple[int, Layer]]]) -> Layer | None:
    prefixes = (("wildcard", model[:length]) for length in range(len(model), -1, -1))
    for pattern in (("exact", model), *prefixes) if tables else ():
        if hits := [table[pattern] for table in tables if pattern in table]:
            return min(hits, key=lambda hit: hit[0])[1]
    return None
