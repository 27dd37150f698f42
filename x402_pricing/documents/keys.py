"""Keys as people write them: camelCase, snake_case and kebab-case, in any letter case, mean the same."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

from ..errors import ConfigError, excerpt, under

_IGNORED = str.maketrans("", "", "_- \t\xa0")
_ALIKE = 0.65  # difflib's own 0.6 takes pricing for per_client
_NO_TIME_ZONE = "only a schedule has a time_zone, beside its windows; any other hours are in UTC"
# Settings, most of them tollbooth's, that have no counterpart here. Dropping one in silence would change
# what a seller relies on.
_LACKING = {
    "timezone": _NO_TIME_ZONE,
    "tz": _NO_TIME_ZONE,
    "hooks": "hooks are not supported; use the on_quoted, on_settled and on_failed callbacks",
    "ratelimit": "rate limits (rateLimit) are not supported; set them in your proxy or framework",
    "verificationcache": "verificationCache is not supported; use access_pass to sell repeated access",
    "stores": "stores is not supported; write one URL as store, such as redis://host:6379/0",
    "chains": "a facilitator for each chain (chains) is not supported; name one that serves all your networks",
    "openapi": "importing routes from an upstream's openapi document is not supported; list the routes",
    "defaultprice": "an upstream's defaultPrice is not supported; use defaults.price",
    "module": "a custom settlement strategy (module) is not supported; use a facilitator",
    "facilitator": "a facilitator for one route is not supported; set facilitator at the top level",
}


def fold(key: object) -> str:
    return str(key).translate(_IGNORED).lower()


def as_mapping(value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise ConfigError(
            f"expected keys with values, not {'nothing' if value is None else type(value).__name__}"
        )
    return value


def as_list(value: object) -> list[object]:
    if not isinstance(value, list | tuple):
        raise ConfigError(
            f"expected a list, not {'nothing' if value is None else type(value).__name__}"
        )
    return list(value)


def read_keys(
    given: object,
    names: Collection[str],
    aliases: Mapping[str, str] | None = None,
    required: Collection[str] = (),
) -> dict[str, Any]:
    """The mapping under its proper keys. An unknown, repeated or missing key is an error."""
    proper = {fold(name): name for name in names} | {
        fold(alias): name for alias, name in (aliases or {}).items()
    }
    fields: dict[str, object] = {}
    for key, value in as_mapping(given).items():
        with under(key):
            name = proper.get(fold(key))
            if name is None:
                close = get_close_matches(fold(key), proper, 1, _ALIKE)
                hint = (
                    f"did you mean {proper[close[0]]}?"
                    if close
                    else f"use one of {', '.join(names)}"
                )
                raise ConfigError(_LACKING.get(fold(key), f"unknown key {excerpt(key)}; {hint}"))
            if name in fields:
                raise ConfigError(f"{name} is given twice; keep one")
            fields[name] = value
    for name in required:
        if fields.get(name) is None:
            raise ConfigError(f"{name} is missing; add it")
    return fields
