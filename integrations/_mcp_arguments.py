"""A tool's arguments as the official server gives them to it.

Some clients send a list or an object as JSON text, so that server parses such text for any parameter
that is not itself text. A price must see what the tool will.
"""

from collections.abc import Mapping
from typing import Any

from x402_pricing.errors import RequestError, excerpt
from x402_pricing.shop.for_tools import Schema, TooDeep, inlined, load_json, object_at

_SCALARS = {"string", "integer", "number", "boolean", "null"}


def as_the_tool_gets(arguments: Mapping[str, Any], schema: Schema | None) -> dict[str, Any]:
    """With no schema, any parameter may be one that is parsed."""
    parsed = dict(arguments)
    for name, value in arguments.items():
        may_be_json = isinstance(value, str) and value.lstrip().startswith(("[", "{", "null"))
        if may_be_json and (schema is None or _is_parsed(name, schema)):
            parsed[name] = _parse(name, value)
    return parsed


def _is_parsed(name: str, schema: Schema) -> bool:
    if name not in object_at(schema, "properties"):
        return False
    types = _types(inlined(object_at(schema, "properties", name), schema))
    return not ("string" in types and types <= _SCALARS)


def _types(schema: Schema) -> set[str]:
    choices = schema.get("anyOf") or schema.get("oneOf")
    if choices:
        return {name for choice in choices for name in _types(object_at(choice))}
    given = schema.get("type", "any")
    return {given} if isinstance(given, str) else set(given)


def _parse(name: str, text: str) -> object:
    try:
        return load_json(text)
    except TooDeep as error:
        message = f"The call cannot be priced: the JSON in {excerpt(name)} is {error}."
        raise RequestError(400, "malformed_request", message) from None
    except ValueError:
        return text
