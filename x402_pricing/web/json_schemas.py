"""JSON schemas, as directories are shown them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

Schema: TypeAlias = dict[str, Any]

SCALARS = {"string", "integer", "number", "boolean", "null"}
_MAX_REFERENCES = 6  # within one another
_ONE = ("items", "additionalProperties", "propertyNames", "contains", "not", "if", "then", "else")
_LISTS = ("anyOf", "oneOf", "allOf", "prefixItems")
_BY_NAME = ("properties", "patternProperties")
_OF_A_DOCUMENT = ("$ref", "$id", "$schema", "$defs", "definitions", "discriminator")
_TYPES = ((bool, "boolean"), (int | float, "number"), (str, "string"), (type(None), "null"))


def object_at(node: object, *keys: str) -> dict[str, Any]:
    """The object that these keys lead to, or an empty one."""
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return node if isinstance(node, dict) else {}


def with_each_part(schema: Schema, change: Callable[[Schema], Schema]) -> Schema:
    """`schema`, with `change` made to the schemas directly in it."""

    def changed(part: object) -> object:
        return change(part) if isinstance(part, dict) else part

    result = dict(schema)
    for key, value in schema.items():
        if key in _ONE:
            result[key] = changed(value)
        elif key in _LISTS and isinstance(value, list):
            result[key] = [changed(part) for part in value]
        elif key in _BY_NAME and isinstance(value, dict):
            result[key] = {name: changed(part) for name, part in value.items()}
    return result


def inlined(schema: Schema, document: Mapping[str, Any], within: tuple[str, ...] = ()) -> Schema:
    """With no references, so that it can stand inside another. One that leads out of `document` allows anything."""
    reference = schema.get("$ref")
    own = {key: value for key, value in schema.items() if key not in _OF_A_DOCUMENT}
    own = with_each_part(own, lambda part: inlined(part, document, within))
    if not isinstance(reference, str) or reference in within or len(within) >= _MAX_REFERENCES:
        return own
    target: Any = document if reference.startswith("#/") else None
    for key in reference.split("/")[1:]:
        target = target.get(key) if isinstance(target, Mapping) else None
    return (
        inlined(target, document, (*within, reference)) | own if isinstance(target, dict) else own
    )


def types_of(schema: Schema) -> set[str]:
    """With "any" for a choice that names none."""
    choices = schema.get("anyOf") or schema.get("oneOf")
    if choices:
        return {name for choice in choices for name in types_of(object_at(choice))}
    given = schema.get("type", "any")
    return {given} if isinstance(given, str) else set(given)


def takes_text_as_it_is(schema: Schema) -> bool:
    """If not, the official MCP server parses a text that is JSON."""
    types = types_of(schema)
    return "string" in types and types <= SCALARS


def schema_of(example: object) -> Schema:
    """What can be told from one value."""
    if isinstance(example, dict):
        properties = {name: schema_of(value) for name, value in example.items()}
        return {"type": "object", "properties": properties}
    if isinstance(example, list):
        items = [schema_of(item) for item in example]
        are_alike = items and all(item == items[0] for item in items)
        return {"type": "array", "items": items[0]} if are_alike else {"type": "array"}
    return {"type": next(name for kind, name in _TYPES if isinstance(example, kind))}


def fits(value: object, schema: Schema) -> bool:
    from jsonschema import Draft202012Validator  # it takes a moment to load

    try:
        return Draft202012Validator(schema).is_valid(value)
    except Exception:  # the schema is broken, so directories will not take it either
        return False
