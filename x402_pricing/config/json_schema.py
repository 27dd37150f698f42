"""The JSON Schema of a settings file, made from the definition that loading uses.

It takes every spelling that loads, and refuses unknown keys and values of the wrong kind. How settings
fit together is left to `check`. It keeps to draft 7, which every editor knows.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from ..billing.schemas import Override, Patch
from ..prices.demand.capacity import FACTOR, UNITS
from ..prices.kinds.conditions import COMPARISONS
from ..prices.kinds.function import Function
from ..prices.kinds.managed import Managed
from ..prices.kinds.match import match, when
from ..prices.kinds.schedule import schedule, window
from ..prices.sources import ROOTS
from ..prices.spelling import BUILDERS, aliases_among
from ..rates.cards.fields import REQUEST_TYPES
from ..values.addresses import EVM_ADDRESS, SOLANA_ADDRESS
from ..values.durations import ISO_DURATION
from ..values.hours import DAYS
from .definition import Key, as_written, keys_of_builder, keys_of_model, summary_of
from .fields import SIZE_UNITS
from .json_schema_parts import (
    NULL,
    Schema,
    any_of,
    has_key,
    list_of,
    named,
    object_with,
    one_of_words,
    only_keys,
    or_null,
    pair_of,
    spellings,
    text_like,
)
from .schema import FacilitatorSection, Root, RouteSection, Section

_DIGITS = r"[-+]?[0-9.][0-9._]*([eE][-+]?[0-9]+)?"


def settings_schema() -> Schema:
    root = _model(Root)
    root["patternProperties"] |= {"^[xX]-": {}, r"^\$schema$": {}}
    forms = _simple_forms() | _nested_forms() | _named_objects()
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "x402-pricing settings",
        **root,
        "definitions": {name: or_null(form) for name, form in forms.items()},
    }


def _values(keys: Iterable[Key]) -> dict[str, Schema]:
    """Without the keys that only Python can give a value."""
    values = {}
    for key in keys:
        schema = _of_type(key.type)
        if schema is None:
            continue
        value: Schema = {"allOf": [schema], "not": NULL} if key.is_required else or_null(schema)
        if key.meaning:
            value["description"] = key.plain_meaning
        if isinstance(key.default, str | int | float):
            value["default"] = key.default
        values[key.name] = value
    return values


def _required(keys: Iterable[Key]) -> list[str]:
    return [key.name for key in keys if key.is_required]


def _model(model: type[BaseModel]) -> Schema:
    keys = keys_of_model(model)
    return object_with(_values(keys), _required(keys), getattr(model, "aliases", None))


def _arguments(builder: Callable[..., object]) -> Schema:
    keys = keys_of_builder(builder)
    values = _values(keys)
    return object_with(values, _required(keys), aliases_among(values))


def _of_type(annotation: Any) -> Schema | None:
    """None for what a file cannot hold, such as a function."""
    written, form = as_written(annotation)
    origin, arguments = get_origin(written), get_args(written)
    if form:
        return named(form)
    if origin in (Union, UnionType):
        options = [schema for schema in map(_of_type, arguments) if schema is not None]
        return any_of(*options) if options else None
    if origin is Literal:
        return one_of_words(*arguments)
    if origin and issubclass(origin, Mapping):
        return {"type": "object", "additionalProperties": _of_type(arguments[1])}
    if origin and issubclass(origin, Iterable):
        return list_of(_of_type(arguments[0]) or {})
    if isinstance(written, type) and issubclass(written, BaseModel):
        return named(written.__name__)
    return _PLAIN_TYPES.get(written)


_PLAIN_TYPES: dict[object, Schema] = {
    object: {},
    Any: {},
    str: named("String"),
    bool: named("Flag"),
    int: named("Whole"),
    float: named("Number"),
    Decimal: named("Money"),
}


def _simple_forms() -> dict[str, Schema]:
    amount = {"type": "number", "minimum": 0}
    truths = ("true", "false", "yes", "no", "on", "off", "t", "f", "y", "n", "1", "0")
    any_case = re.sub("[A-Z]", lambda letter: spellings(letter[0]), ISO_DURATION)
    day = "|".join(f"({spellings([name[:3]])})[a-zA-Z]*" for name in DAYS)
    return {
        # An editor takes an unquoted 4.10 for a number. We do not.
        "String": {"type": ["string", "number"], "not": {"type": "integer"}},
        "Text": {"type": ["string", "number", "boolean"]},
        "Flag": any_of(
            {"type": "boolean"},
            {"type": "integer", "minimum": 0, "maximum": 1},
            text_like(spellings(truths), "true or false"),
        ),
        "Number": any_of(amount, text_like(_DIGITS)),
        "Whole": any_of({"type": "integer", "minimum": 0}, text_like(_DIGITS)),
        "Hour": any_of({"type": "integer", "minimum": 0, "maximum": 23}, text_like(_DIGITS)),
        "Money": any_of(amount, text_like(rf"\$?\s*([0-9]+,)*{_DIGITS}", "dollars", "$0.01")),
        "Share": any_of(amount, text_like(rf"{_DIGITS}\s*%?", "a share", "20%")),
        "Duration": any_of(
            {"type": "number", "exclusiveMinimum": 0},
            text_like(
                f"{_DIGITS}|[0-9]+ ?[smhdwSHDW]|{any_case}",
                "a length of time",
                "90s",
                "1h",
                "7d",
                "P1M",
            ),
        ),
        "Capacity": text_like(
            rf"{_DIGITS}\s*/\s*({spellings(UNITS)})", "a capacity", "50/s", "30/min", "100/h"
        ),
        "SurgeMax": any_of(named("Money"), text_like(FACTOR, "a factor", "100x")),
        "Size": any_of(
            {"type": "integer", "minimum": 1},
            text_like(f"{_DIGITS} ?({spellings(SIZE_UNITS)})", "a size", "10MiB"),
        ),
        "Days": any_of(
            list_of(text_like(day, "a day", *(name[:3] for name in DAYS))),
            text_like(rf"(({day})\s*,?\s*)+", "days"),
        ),
        # An editor takes an unquoted 0x… for a number too.
        "Address": any_of(
            text_like(f"{EVM_ADDRESS.pattern}|{SOLANA_ADDRESS.pattern}", "a wallet's address"),
            {"type": "number", "minimum": 2**32},
        ),
        "Network": {"type": "string", "examples": ["base", "base-sepolia", "solana-devnet"]},
        "Url": text_like(f"({spellings(['http', 'https'])})://.+", "an HTTP URL"),
        "Store": text_like(
            f"({spellings(['sqlite', 'postgresql', 'postgres', 'redis', 'rediss', 'memory'])})://.*",
            "a store's URL",
            "sqlite:///store.db",
            "postgresql://host/database",
            "redis://host:6379/0",
        ),
        "CountOrOff": any_of(
            {"type": "integer", "minimum": 1},
            text_like(f"[1-9][0-9]*|{spellings(['off', 'no', 'false'])}", "a number, or false"),
            {"const": False},
        ),
        "OwnPath": any_of(
            text_like(
                f"/.+|{spellings(['off', 'no', 'false', ''])}",
                "a path that starts with /, or false",
            ),
            {"const": False},
        ),
        "Source": text_like(
            rf"body|({spellings(ROOTS)})\..+", "body.KEY, query.KEY, headers.NAME or params.NAME"
        ),
        "RequestType": one_of_words(*REQUEST_TYPES),
    }


def _nested_forms() -> dict[str, Schema]:
    function_name = text_like(r".+:\s*[^\s:/]+", "where the function is", "file.py:name")
    named_function = object_with({"fn": function_name}, ["fn"])
    limits = object_with(dict.fromkeys(COMPARISONS, any_of({"type": "number"}, text_like(_DIGITS))))
    up_to = any_of(named("Number"), NULL)
    tier = object_with(
        {"up_to": up_to, "price": named("Price")}, ["price"], {"unit_price": "price"}
    )
    point = dict.fromkeys(("threshold", "multiplier"), named("Number"))
    of_an_override = keys_of_model(Override)
    route_keys = (*RouteSection.model_fields, *RouteSection.aliases)
    return {
        "Function": any_of(function_name, named_function),
        "Quantity": any_of(named("Source"), named_function),
        "Condition": any_of(named("Text"), list_of(named("Condition")), limits),
        "Conditions": {
            "type": "object",
            "propertyNames": named("Source"),
            "additionalProperties": named("Condition"),
        },
        "Rules": list_of(_arguments(when)),
        "Windows": list_of(_arguments(window)),
        "Tiers": list_of(any_of(tier, pair_of(up_to, named("Price")))),
        "SurgeTiers": list_of(
            any_of(pair_of(*point.values()), object_with(point | {"name": named("Text")}, point))
        ),
        "Facilitator": any_of(
            one_of_words("cdp", "sandbox"),
            named("Url"),
            function_name,
            named(FacilitatorSection.__name__),
        ),
        "Override": object_with(
            _values(of_an_override) | {"id": named("Text")},
            [name for name in _required(of_an_override) if name != "name"],
        ),
        # A mapping with any route key is read as a route, and never as a price.
        "Route": {
            "type": ["object", "string", "number"],
            "if": {"type": "object", **has_key(*route_keys)},
            "then": named(RouteSection.__name__),
            "else": named("Price"),
            "properties": _values(keys_of_model(RouteSection)),  # to offer before any is written
        },
        "Price": any_of(_simple_forms()["Money"], _price_mapping()),
    }


def _named_objects() -> dict[str, Schema]:
    models = [model for model in (*Section.__subclasses__(), Patch) if model is not Root]
    sections = {model.__name__: _model(model) for model in models}
    return sections | {kind: _arguments(builder) for kind, builder in BUILDERS.items()}


def price_keys() -> dict[str, dict[str, Schema]]:
    """For each kind of price, the keys of its mapping: the kind's own name, and any beside it."""
    managed = _values(keys_of_builder(Managed))
    of_a_quantity = ("quantity", "default", "count")
    return {
        **{kind: {kind: _by_arguments(builder)} for kind, builder in BUILDERS.items()},
        "match": _choice(match, "rules", named("Rules")),
        "schedule": _choice(schedule, "windows", named("Windows")),
        "fn": _values(keys_of_builder(Function)),
        "metric": {name: managed[name] for name in ("metric", *of_a_quantity)},
        "fee": {name: managed[name] for name in ("fee", *of_a_quantity)},
    }


def _price_mapping() -> Schema:
    kinds = price_keys()
    every_key = {name: value for keys in kinds.values() for name, value in keys.items()}
    one_kind = [
        {"if": has_key(kind), "then": only_keys(keys, f"This cannot stand beside {kind}.")}
        for kind, keys in kinds.items()
    ]
    no_kind = {"type": "object", **only_keys(sorted(every_key.keys() - kinds.keys()))}
    return object_with(every_key) | {"allOf": one_kind, "not": no_kind}


def _by_arguments(builder: Callable[..., object]) -> Schema:
    first, *others = keys_of_builder(builder)
    by_name = named(builder.__name__)
    # What is no mapping is the first argument.
    otherwise = {"type": "object"} if _required(others) else _values([first])[first.name]
    return {
        "if": {"type": ["object", "null"]},
        "then": by_name,
        "else": otherwise,
        "description": summary_of(builder),
    }


def _choice(builder: Callable[..., object], items_key: str, items: Schema) -> dict[str, Schema]:
    """Its other arguments stand beside the list, or under the kind's name with it."""
    others = _values(keys_of_builder(builder)[1:])
    own = any_of(items, object_with({items_key: items} | others, [items_key]))
    return {builder.__name__: own | {"description": summary_of(builder)}} | others
