"""A price that an operator sends while the app runs. It is read as a file's is, but it is only data."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from itertools import count

from ..documents.files import load_unique_json
from ..documents.keys import fold
from ..documents.unquoted import Unquoted
from ..errors import ConfigError, excerpt, under
from ..prices.base import Price
from ..prices.kinds.fallback import WithFallback
from ..prices.spelling import as_price
from ..prices.written import CODE, as_data
from ..values.money import plain
from .misplaced import ROUTE_KEYS
from .routes import RouteSpec, read_route
from .sources import MAX_NESTING, without_variables

_MOST_VALUES = 10_000
# The keys of a route that make up its price, and say nothing else.
_PRICE_KEYS = ("price", "match", "fallback", "pricing", "type", "models")
_NO_CODE = "a price that is set here cannot name code; put a function in the settings or the app"


def read_live_price(given: object, default: Price) -> Price:
    """`given` is JSON, or text as a file has it. It may be under the keys that a route has for its price."""
    data = _only_data(_parsed(given) if isinstance(given, str) else given, count(), 0)
    if data is None or data == {}:
        raise ConfigError('the price is empty; write one, such as "$0.01"')
    keys = {fold(key): key for key in data} if isinstance(data, dict) else {}
    for name in sorted(keys.keys() & set(ROUTE_KEYS) - set(_PRICE_KEYS)):
        with under(keys[name]):
            raise ConfigError("only a route's price can be changed here; set this in the settings")
    # With no folder, nothing can be imported.
    if not keys.keys() & {"price", "pricing", "type", "models"}:
        return as_price(data)
    return read_route(data, None, default).price or default


def _parsed(text: str) -> object:
    from ..documents.yaml_reader import parse_yaml  # PyYAML is too slow to load with the package

    lines = text.lstrip("\ufeff").replace("\xa0", " ").replace("\r\n", "\n")
    if lines.strip().isdigit():  # as a number it would be dollars, whatever was meant
        return lines.strip()
    if lines.lstrip().startswith("{"):
        with suppress(ValueError, ArithmeticError):  # it may still be YAML
            return load_unique_json(lines)
    return parse_yaml(textwrap.dedent(lines), "the text").data


def _only_data(value: object, counter: Iterator[int], depth: int) -> object:
    if next(counter) > _MOST_VALUES or depth > MAX_NESTING:
        raise ConfigError(f"a price has at most {_MOST_VALUES:,} values, {MAX_NESTING} deep")
    if isinstance(value, dict | list):
        checked = {}
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            with under(key):
                if fold(key) == CODE:
                    raise ConfigError(_NO_CODE)
                checked[key] = _only_data(item, counter, depth + 1)
        return checked if isinstance(value, dict) else list(checked.values())
    if isinstance(value, str):
        return without_variables(value)
    if isinstance(value, float):
        return Decimal(repr(value))
    if value is None or isinstance(value, int | Decimal):
        return value
    raise ConfigError(f"{excerpt(value)} is no text, number, list or mapping")


def as_stored(value: object) -> object:
    """JSON as it was sent, with its decimals as the floats that a store gives back."""
    if isinstance(value, dict):
        return {key: as_stored(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(as_stored, value))
    if not isinstance(value, Decimal):
        return value
    if Decimal(repr(float(value))) != value:
        raise ConfigError(f"{excerpt(value)} has too many digits for a number; write it as text")
    return float(value)


def written_price(spec: RouteSpec, default: Price) -> object:
    """As data, all that a route's settings say of its price."""
    options = spec.options
    given = {key: value for key in _PRICE_KEYS if (value := getattr(options, key)) is not None}
    if options.pricing:
        given["pricing"] = {key: value for key, value in options.pricing if value is not None}
    if given.keys() <= {"price"}:
        return as_data(spec.price or default)
    if given.keys() == {"match", "fallback"} and isinstance(spec.price, WithFallback):
        given["price"] = given["fallback"]  # so that these are read as a route's keys
    return as_data(spec.price if given.keys() == {"fallback"} else given)


def as_text(data: object) -> str:
    """What `read_live_price` reads as that data."""
    from ..documents.yaml_writer import as_yaml

    if not isinstance(data, Mapping):
        return data if isinstance(data, str) else f"${plain(Decimal(str(data)))}"
    if _tests_a_fraction(data):  # in YAML the rule would also take it for text
        return json.dumps(_escaped(data), indent=2, ensure_ascii=False)
    return as_yaml(_escaped(data))


def _tests_a_fraction(value: object, is_in_a_rule: bool = False) -> bool:
    if isinstance(value, dict):
        return any(_tests_a_fraction(v, is_in_a_rule or k == "where") for k, v in value.items())
    if isinstance(value, list):
        return any(_tests_a_fraction(item, is_in_a_rule) for item in value)
    return is_in_a_rule and isinstance(value, float)


def _escaped(value: object) -> object:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_escaped, value))
    is_text = isinstance(value, str) and not isinstance(value, Unquoted)
    return str(value).replace("${", "$${") if is_text else value
