"""Keys that mean something, but in another place. "Unknown key" would send their writer the wrong way."""

from collections.abc import Mapping

from ..documents.keys import fold
from ..errors import ConfigError, under
from ..prices.spelling import kinds_named
from ..rates.cards.litellm import is_in_litellms_format
from .schema import PricingBlock, Root, RouteSection

ROUTE_KEYS = frozenset(map(fold, (*RouteSection.model_fields, *RouteSection.aliases)))
_SETTINGS = frozenset(map(fold, (*Root.model_fields, *Root.aliases)))
_OF_A_PRICING_BLOCK = frozenset(map(fold, PricingBlock.model_fields))
_IN_ITS_PLACE = {
    "network": "a route names its networks under accepts; write accepts: [{network: ...}]",
    "wallets": "a route names its wallets as pay_to",
}


def refuse_misplaced_settings(given: Mapping[str, object]) -> None:
    if is_in_litellms_format(given):
        raise ConfigError(_is_a_rate_file("litellm_prices"))
    if "definitions" in given and "properties" in given:
        raise ConfigError("this is a JSON Schema, for your editor; name the settings file itself")
    for key, value in given.items():
        name = fold(key)
        outer, dot, inner = str(key).partition(".")
        if dot and fold(outer) in _SETTINGS:
            with under(key):
                raise ConfigError(f"a key with a dot is nested; write {outer}: {{{inner}: ...}}")
        if name == "pricing" and (value is None or _lists_providers(value)):
            raise ConfigError(_is_a_rate_file("custom_pricing_file"))
        if name in ROUTE_KEYS and name not in _SETTINGS:
            for_all = ", or for every route, under defaults" if name in ("price", "timeout") else ""
            with under(key):
                raise ConfigError(f"this is a route's key; put it under one of routes{for_all}")


def refuse_key_as_route(key: str) -> None:
    if fold(key) in ROUTE_KEYS:
        raise ConfigError("this is a route's key, and no route; indent it under one")
    if fold(key) in _SETTINGS:
        raise ConfigError("this is a setting, and no route; put it at the top level")


def refuse_misplaced_route_keys(given: object) -> None:
    if not isinstance(given, Mapping):
        return
    for key in given:
        name = fold(key)
        with under(key):
            if name in ROUTE_KEYS:
                continue
            if kinds_named({key: None}):
                raise ConfigError(f"beside other keys, a price stands under price: {{{key}: ...}}")
            if name in _SETTINGS and name != "facilitator":  # which has a message of its own
                at_the_top = "this is a setting of the whole app; put it at the top level"
                raise ConfigError(_IN_ITS_PLACE.get(name, at_the_top))


def _lists_providers(value: object) -> bool:
    return isinstance(value, Mapping) and _OF_A_PRICING_BLOCK.isdisjoint(map(fold, value))


def _is_a_rate_file(setting: str) -> str:
    return (
        f"these are model rates, and not settings; name their file as {setting} in the settings, "
        f"or try it with: x402-pricing cost MODEL --{setting.replace('_', '-')} FILE"
    )
