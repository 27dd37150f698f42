"""A small value that fits a JSON schema, since Bazaar checks a declaration's example against its schema."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from ...web.json_schemas import Schema, fits

_MAX_DEPTH, _MAX_ITEMS, _MAX_LENGTH = 8, 10, 200
_BY_FORMAT = {
    "date": "2030-01-31",
    "date-time": "2030-01-31T12:00:00Z",
    "time": "12:00:00Z",
    "duration": "P1D",
    "email": "name@example.com",
    "hostname": "example.com",
    "ipv4": "192.0.2.1",
    "ipv6": "2001:db8::1",
    "uri": "https://example.com/",
    "uuid": "00000000-0000-4000-8000-000000000000",
    "uuid4": "00000000-0000-4000-8000-000000000000",
}


class Example(NamedTuple):
    value: Any
    lacking: list[str]  # the required fields for which no value was found


def example_of(schema: Schema) -> Example:
    """`schema` has no references."""
    for value in _candidates(schema, 0):
        if value is not None and fits(value, schema):
            return Example(value, [])
    fields = _fields(schema, 0)
    return Example(fields, [name for name in _required(schema) if name not in fields])


def _fitting(schema: object, depth: int) -> Iterator[object]:
    if not isinstance(schema, dict):
        schema = {}
    if depth <= _MAX_DEPTH:
        yield from (value for value in _candidates(schema, depth) if fits(value, schema))


def _candidates(schema: Schema, depth: int) -> Iterator[object]:
    """The schema's own values come first."""
    yield from _listed(schema, "examples")
    yield from (schema[key] for key in ("example", "default") if schema.get(key) is not None)
    yield from _listed(schema, "enum")
    if "const" in schema:
        yield schema["const"]
    for key in ("anyOf", "oneOf", "allOf"):
        for option in _listed(schema, key):
            yield from _fitting(option, depth + 1)
    kinds = schema.get("type", "object" if "properties" in schema or not depth else "string")
    for kind in kinds if isinstance(kinds, list) else [kinds]:
        yield from _made_up(kind, schema, depth)


def _made_up(kind: object, schema: Schema, depth: int) -> Iterator[object]:
    if kind == "object":
        yield _fields(schema, depth)
    elif kind == "array":
        yield from _lists(schema, depth)
    elif kind in ("integer", "number"):
        yield from _numbers(schema)
    elif kind == "string":
        text = _BY_FORMAT.get(str(schema.get("format")), "text")
        padded = text.ljust(min(_whole(schema, "minLength", 0), _MAX_LENGTH), "x")
        yield padded[: _whole(schema, "maxLength", _MAX_LENGTH)]
    else:
        yield True if kind == "boolean" else None


def _fields(schema: Schema, depth: int) -> dict[str, object]:
    """Those that are required, and those for which the schema has examples."""
    properties = schema.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    shown = [
        name
        for name, part in properties.items()
        if isinstance(part, dict) and part.keys() & {"example", "examples"}
    ]
    fields = {}
    for name in dict.fromkeys([*_required(schema), *shown]):
        for value in _fitting(properties.get(name), depth + 1):
            fields[name] = value
            break
    return fields


def _lists(schema: Schema, depth: int) -> Iterator[object]:
    """Not empty if that can be helped: a price by quantity would make that free."""
    parts = _listed(schema, "prefixItems")
    count = min(max(_whole(schema, "minItems", 1), 1), _MAX_ITEMS)
    if parts:
        yield [next(_fitting(part, depth + 1), None) for part in parts]
    items = list(islice(_fitting(schema.get("items"), depth + 1), count))
    yield items[:1] * count
    yield items
    yield []


def _numbers(schema: Schema) -> Iterator[object]:
    lows = _limits(schema, "minimum", "exclusiveMinimum")
    highs = _limits(schema, "maximum", "exclusiveMaximum")
    yield 1
    for low in lows:
        yield from (math.ceil(low), math.floor(low) + 1)
        yield from ((low + high) / 2 for high in highs)
    for high in highs:
        yield from (math.floor(high), math.ceil(high) - 1)
    for step in filter(None, _limits(schema, "multipleOf")):
        yield step * (math.floor(max(lows, default=0) / step) + 1)


def _limits(schema: Schema, *keys: str) -> list[float]:
    given = (schema.get(key) for key in keys)
    return [limit for limit in given if isinstance(limit, int | float) and math.isfinite(limit)]


def _whole(schema: Schema, key: str, default: int) -> int:
    return int(next(iter(_limits(schema, key)), default))


def _required(schema: Schema) -> list[str]:
    return [name for name in _listed(schema, "required") if isinstance(name, str)]


def _listed(schema: Schema, key: str) -> list[Any]:
    listed = schema.get(key)
    return listed if isinstance(listed, list) else []
