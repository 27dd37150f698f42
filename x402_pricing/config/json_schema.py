"""The JSON Schema of a settings file, made from the definition that loading uses.

It takes every spelling that loads, and refuses unknown keys and values of the wrong kind. How settings
fit together is left to `check`. It keeps to draft 7, which every editor knows.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from types import UnionType
from typing import Any, Literal, TypeAlias, Union, get_args, get_origin

from pydantic import BaseModel

from ..billing.schemas import Override, Patch
from ..documents.keys import fold
from ..prices.conditions import COMPARISONS
from ..prices.function import Function
from ..prices.managed import Managed
from ..prices.match import match, when
from ..prices.schedule import schedule, window
from ..prices.sources import ROOTS
from ..prices.spelling import BUILDERS, aliases_among
from ..rates.fields import REQUEST_TYPES
from ..values.addresses import EVM_ADDRESS, SOLANA_ADDRESS
from ..values.durations import ISO_DURATION
from ..values.hours import DAYS
from .definition import Key, as_written, keys_of_builder, keys_of_model, summary_of
from .fields import SIZE_UNITS
from .schema import FacilitatorSection, Root, RouteSection, Section

Schema: TypeAlias = dict[str, Any]

_NULL = {"type": "null"}
_DIGITS = r"[-+]?[0-9.][0-9._]*([eE][-+]?[0-9]+)?"


def settings_schema() -> Schema:
    root = _model(Root)
    root["patternProperties"] |= {"^[xX]-": {}, r"^\$schema$": {}}
    forms = _simple_forms() | _nested_forms() | _named_objects()
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "x402-pricing settings",
        **root,
        "definitions": {name: _or_null(form) for name, form in forms.items()},
    }


def _form(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _any_of(*schemas: Schema) -> Schema:
    """Where each is of another type they become one, since an editor explains that much better."""
    if len(schemas) == 1:
        return schemas[0]
    types = [kind for schema in schemas for kind in _types_of(schema)]
    if not all(map(_types_of, schemas)) or len(set(types)) < len(types):
        return {"anyOf": list(schemas)}
    return {name: value for schema in schemas for name, value in schema.items()} | {"type": types}


def _types_of(schema: Schema) -> list[str]:
    kind = schema.get("type", [])
    return [kind] if isinstance(kind, str) else list(kind)


def _or_null(schema: Schema) -> Schema:
    """An empty key is as good as absent. Every named form takes null."""
    if "$ref" in schema:
        return {"allOf": [schema]}  # beside a $ref, a description would be ignored
    return _any_of(schema, _NULL) if schema else {}


def _list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _pair(first: Schema, second: Schema) -> Schema:
    return {"type": "array", "items": [first, second], "minItems": 2, "maxItems": 2}


def _text(pattern: str, advice: str = "a number", *examples: str) -> Schema:
    """Or text with a `${VAR}`, which may stand for anything."""
    such_as = f", such as {' or '.join(examples[:3])}" if examples else ""
    schema = {
        "type": "string",
        "pattern": rf"^\s*(?:{pattern})\s*$|\$\{{",
        "patternErrorMessage": f"Write {advice}{such_as}.",
    }
    return schema | {"examples": examples} if examples else schema


def _spellings(names: Iterable[str]) -> str:
    """A pattern for these words in any letter case, and with any of the marks that `fold` drops."""
    return "|".join(
        "[-_ ]*".join(f"[{c}{c.upper()}]" if c.isalpha() else c for c in fold(name))
        for name in names
    )


def _words(*words: str) -> Schema:
    return _any_of({"enum": words}, _text(_spellings(words), f"one of {', '.join(words)}"))


def _has_key(*names: str) -> Schema:
    """In any spelling, which `required` cannot say."""
    no_such_key = {"propertyNames": {"not": {"pattern": f"^({_spellings(names)})$"}}}
    return _any_of({"required": [names[0]]}, {"not": no_such_key})


def _object(
    values: Mapping[str, Schema],
    required: Iterable[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Schema:
    """An editor offers the proper keys, and takes their other spellings."""
    names = {name: [name] for name in values}
    for alias, name in (aliases or {}).items():
        names[name].append(alias)
    schema: Schema = {
        "type": "object",
        "properties": dict(values),
        "patternProperties": {
            f"^(?!{name}$)({_spellings(names[name])})$": value for name, value in values.items()
        },
        "additionalProperties": False,
    }
    needed = [_has_key(*names[name]) for name in required]
    return schema | {"allOf": needed} if needed else schema


def _values(keys: Iterable[Key]) -> dict[str, Schema]:
    """Without the keys that only Python can give a value."""
    values = {}
    for key in keys:
        schema = _of_type(key.type)
        if schema is None:
            continue
        value: Schema = {"allOf": [schema], "not": _NULL} if key.is_required else _or_null(schema)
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
    return _object(_values(keys), _required(keys), getattr(model, "aliases", None))


def _arguments(builder: Callable[..., object]) -> Schema:
    keys = keys_of_builder(builder)
    values = _values(keys)
    return _object(values, _required(keys), aliases_among(values))


def _of_type(annotation: Any) -> Schema | None:
    """None for what a file cannot hold, such as a function."""
    written, form = as_written(annotation)
    origin, arguments = get_origin(written), get_args(written)
    if form:
        return _form(form)
    if origin in (Union, UnionType):
        options = [schema for schema in map(_of_type, arguments) if schema is not None]
        return _any_of(*options) if options else None
    if origin is Literal:
        return _words(*arguments)
    if origin and issubclass(origin, Mapping):
        return {"type": "object", "additionalProperties": _of_type(arguments[1])}
    if origin and issubclass(origin, Iterable):
        return {"type": "array", "items": _of_type(arguments[0])}
    if isinstance(written, type) and issubclass(written, BaseModel):
        return _form(written.__name__)
    return _PLAIN_TYPES.get(written)


_PLAIN_TYPES: dict[object, Schema] = {
    object: {},
    Any: {},
    str: _form("String"),
    bool: _form("Flag"),
    int: _form("Whole"),
    float: _form("Number"),
    Decimal: _form("Money"),
}


def _simple_forms() -> dict[str, Schema]:
    amount = {"type": "number", "minimum": 0}
    truths = ("true", "false", "yes", "no", "on", "off", "t", "f", "y", "n", "1", "0")
    any_case = re.sub("[A-Z]", lambda letter: _spellings(letter[0]), ISO_DURATION)
    day = "|".join(f"({_spellings([name[:3]])})[a-zA-Z]*" for name in DAYS)
    return {
        # An editor takes an unquoted 4.10 for a number. We do not.
        "String": {"type": ["string", "number"], "not": {"type": "integer"}},
        "Text": {"type": ["string", "number", "boolean"]},
        "Flag": _any_of(
            {"type": "boolean"},
            {"type": "integer", "minimum": 0, "maximum": 1},
            _text(_spellings(truths), "true or false"),
        ),
        "Number": _any_of(amount, _text(_DIGITS)),
        "Whole": _any_of({"type": "integer", "minimum": 0}, _text(_DIGITS)),
        "Hour": _any_of({"type": "integer", "minimum": 0, "maximum": 23}, _text(_DIGITS)),
        "Money": _any_of(amount, _text(rf"\$?\s*([0-9]+,)*{_DIGITS}", "dollars", "$0.01")),
        "Share": _any_of(amount, _text(rf"{_DIGITS}\s*%?", "a share", "20%")),
        "Duration": _any_of(
            {"type": "number", "exclusiveMinimum": 0},
            _text(
                f"{_DIGITS}|[0-9]+ ?[smhdwSHDW]|{any_case}",
                "a length of time",
                "90s",
                "1h",
                "7d",
                "P1M",
            ),
        ),
        "Size": _any_of(
            {"type": "integer", "minimum": 1},
            _text(f"{_DIGITS} ?({_spellings(SIZE_UNITS)})", "a size", "10MiB"),
        ),
        "Days": _any_of(
            _list_of(_text(day, "a day", *(name[:3] for name in DAYS))),
            _text(rf"(({day})\s*,?\s*)+", "days"),
        ),
        # An editor takes an unquoted 0x… for a number too.
        "Address": _any_of(
            _text(f"{EVM_ADDRESS.pattern}|{SOLANA_ADDRESS.pattern}", "a wallet's address"),
            {"type": "number", "minimum": 2**32},
        ),
        "Network": {"type": "string", "examples": ["base", "base-sepolia", "solana-devnet"]},
        "Url": _text(f"({_spellings(['http', 'https'])})://.+", "an HTTP URL"),
        "Store": _text(
            f"({_spellings(['sqlite', 'postgresql', 'postgres', 'redis', 'rediss', 'memory'])})://.*",
            "a store's URL",
            "sqlite:///store.db",
            "postgresql://host/database",
            "redis://host:6379/0",
        ),
        "OwnPath": _any_of(
            _text(
                f"/.+|{_spellings(['off', 'no', 'false', ''])}",
                "a path that starts with /, or false",
            ),
            {"const": False},
        ),
        "Source": _text(
            rf"body|({_spellings(ROOTS)})\..+", "body.KEY, query.KEY, headers.NAME or params.NAME"
        ),
        "RequestType": _words(*REQUEST_TYPES),
    }


def _nested_forms() -> dict[str, Schema]:
    function_name = _text(r".+:\s*[^\s:/]+", "where the function is", "file.py:name")
    named_function = _object({"fn": function_name}, ["fn"])
    limits = _object(dict.fromkeys(COMPARISONS, _any_of({"type": "number"}, _text(_DIGITS))))
    up_to = _any_of(_form("Number"), _NULL)
    tier = _object({"up_to": up_to, "price": _form("Price")}, ["price"], {"unit_price": "price"})
    point = dict.fromkeys(("threshold", "multiplier"), _form("Number"))
    of_an_override = keys_of_model(Override)
    route_keys = (*RouteSection.model_fields, *RouteSection.aliases)
    return {
        "Function": _any_of(function_name, named_function),
        "Quantity": _any_of(_form("Source"), named_function),
        "Condition": _any_of(_form("Text"), _list_of(_form("Condition")), limits),
        "Conditions": {
            "type": "object",
            "propertyNames": _form("Source"),
            "additionalProperties": _form("Condition"),
        },
        "Rules": _list_of(_arguments(when)),
        "Windows": _list_of(_arguments(window)),
        "Tiers": _list_of(_any_of(tier, _pair(up_to, _form("Price")))),
        "SurgeTiers": _list_of(
            _any_of(_pair(*point.values()), _object(point | {"name": _form("Text")}, point))
        ),
        "Facilitator": _any_of(
            _words("cdp", "sandbox"),
            _form("Url"),
            function_name,
            _form(FacilitatorSection.__name__),
        ),
        "Override": _object(
            _values(of_an_override) | {"id": _form("Text")},
            [name for name in _required(of_an_override) if name != "name"],
        ),
        # A mapping with any route key is read as a route, and never as a price.
        "Route": {
            "type": ["object", "string", "number"],
            "if": {"type": "object", **_has_key(*route_keys)},
            "then": _form(RouteSection.__name__),
            "else": _form("Price"),
            "properties": _values(keys_of_model(RouteSection)),  # to offer before any is written
        },
        "Price": _any_of(_simple_forms()["Money"], _price_mapping()),
    }


def _named_objects() -> dict[str, Schema]:
    models = [model for model in (*Section.__subclasses__(), Patch) if model is not Root]
    sections = {model.__name__: _model(model) for model in models}
    return sections | {kind: _arguments(builder) for kind, builder in BUILDERS.items()}


def price_keys() -> dict[str, dict[str, Schema]]:
    """For each kind of price, the keys of its mapping: the kind's own name, and any beside it."""
    managed = _values(keys_of_builder(Managed))
    return {
        **{kind: {kind: _by_arguments(builder)} for kind, builder in BUILDERS.items()},
        "match": _choice(match, "rules", _form("Rules")),
        "schedule": _choice(schedule, "windows", _form("Windows")),
        "fn": _values(keys_of_builder(Function)),
        "metric": {name: managed[name] for name in ("metric", "quantity")},
        "fee": {name: managed[name] for name in ("fee", "quantity")},
    }


def _price_mapping() -> Schema:
    kinds = price_keys()
    every_key = {name: value for keys in kinds.values() for name, value in keys.items()}
    one_kind = [
        {"if": _has_key(kind), "then": _only_keys(keys, f"This cannot stand beside {kind}.")}
        for kind, keys in kinds.items()
    ]
    no_kind = {"type": "object", **_only_keys(sorted(every_key.keys() - kinds.keys()))}
    return _object(every_key) | {"allOf": one_kind, "not": no_kind}


def _only_keys(names: Iterable[str], message: str = "") -> Schema:
    pattern = f"^({_spellings(names)})$"
    return {"propertyNames": {"pattern": pattern, "patternErrorMessage": message}}


def _by_arguments(builder: Callable[..., object]) -> Schema:
    first, *others = keys_of_builder(builder)
    by_name = _form(builder.__name__)
    # What is no mapping is the first argument.
    otherwise = {"type": "object"} if _required(others) else _values([first])[first.name]
    return {
        "if": {"type": ["object", "null"]},
        "then": by_name,
        "else": otherwise,
        "description": summary_of(builder),
    }


def _choice(builder: Callable[..., object], items_key: str, items: Schema) -> dict[str, Schema]:
    """Its fallback stands beside the list, or under the kind's name with it."""
    fallback = _values(key for key in keys_of_builder(builder) if key.name == "fallback")
    own = _any_of(items, _object({items_key: items} | fallback, [items_key]))
    return {builder.__name__: own | {"description": summary_of(builder)}} | fallback
