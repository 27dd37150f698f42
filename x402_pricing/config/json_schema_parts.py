"""Pieces of JSON Schema that take keys and words in any spelling, and that an editor explains well."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from ..documents.keys import fold

Schema: TypeAlias = dict[str, Any]

NULL = {"type": "null"}


def named(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def any_of(*schemas: Schema) -> Schema:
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


def or_null(schema: Schema) -> Schema:
    """An empty key is as good as absent. Every named form takes null."""
    if "$ref" in schema:
        return {"allOf": [schema]}  # beside a $ref, a description would be ignored
    return any_of(schema, NULL) if schema else {}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def pair_of(first: Schema, second: Schema) -> Schema:
    return {"type": "array", "items": [first, second], "minItems": 2, "maxItems": 2}


def text_like(pattern: str, advice: str = "a number", *examples: str) -> Schema:
    """Or text with a `${VAR}`, which may stand for anything."""
    such_as = f", such as {' or '.join(examples[:3])}" if examples else ""
    schema = {
        "type": "string",
        "pattern": rf"^\s*(?:{pattern})\s*$|\$\{{",
        "patternErrorMessage": f"Write {advice}{such_as}.",
    }
    return schema | {"examples": examples} if examples else schema


def spellings(names: Iterable[str]) -> str:
    """A pattern for these words in any letter case, and with any of the marks that `fold` drops."""
    return "|".join(
        "[-_ ]*".join(f"[{c}{c.upper()}]" if c.isalpha() else c for c in fold(name))
        for name in names
    )


def one_of_words(*words: str) -> Schema:
    return any_of({"enum": words}, text_like(spellings(words), f"one of {', '.join(words)}"))


def has_key(*names: str) -> Schema:
    """In any spelling, which `required` cannot say."""
    no_such_key = {"propertyNames": {"not": {"pattern": f"^({spellings(names)})$"}}}
    return any_of({"required": [names[0]]}, {"not": no_such_key})


def object_with(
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
            f"^(?!{name}$)({spellings(names[name])})$": value for name, value in values.items()
        },
        "additionalProperties": False,
    }
    needed = [has_key(*names[name]) for name in required]
    return schema | {"allOf": needed} if needed else schema


def only_keys(names: Iterable[str], message: str = "") -> Schema:
    pattern = f"^({spellings(names)})$"
    return {"propertyNames": {"pattern": pattern, "patternErrorMessage": message}}
