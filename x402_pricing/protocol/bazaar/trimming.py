"""Ever smaller versions of a Bazaar declaration, for a header that must stay within its budget."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from ...web.json_schemas import Schema, object_at, with_each_part

_INPUTS = ("body", "queryParams")
_PROSE = ("title", "description", "examples", "example", "default", "deprecated", "$comment")


class Version(NamedTuple):
    declaration: dict[str, Any]
    has_schema: bool  # it still names every required field of the input


def versions_of(declaration: dict[str, Any]) -> Iterator[Version]:
    """The declaration itself first. What a buyer needs least goes soonest."""
    current = copy.deepcopy(declaration)

    def after(change: Callable[[dict[str, Any]], None], has_schema: bool = True) -> Version:
        change(current)
        return Version(copy.deepcopy(current), has_schema)

    yield Version(declaration, True)
    yield after(partial(_in_every_schema, partial(_without, ("title",))))
    yield after(partial(_in_the_output, _type_only))
    yield after(partial(_in_every_schema, partial(_without, _PROSE)))
    yield after(_drop_output_example)
    while any(_optional(schema) for schema, _ in _inputs(current)):
        yield after(_drop_some_optional_fields)
    yield after(partial(_in_the_inputs, lambda schema: with_each_part(schema, _type_only)))
    yield after(partial(_in_the_inputs, _type_only), has_schema=False)
    yield after(_drop_input_examples, has_schema=False)


def _inputs(declaration: dict[str, Any]) -> list[tuple[Schema, dict[str, Any]]]:
    """Each schema of the input, and its example."""
    schemas = object_at(declaration, "schema", "properties", "input", "properties")
    given = object_at(declaration, "info", "input")
    of_a_tool = (object_at(given, "inputSchema"), object_at(given, "example"))
    return [*((object_at(schemas, key), object_at(given, key)) for key in _INPUTS), of_a_tool]


def _replace(schema: Schema, change: Callable[[Schema], Schema]) -> None:
    changed = change(schema)
    schema.clear()
    schema.update(changed)


def _in_the_inputs(change: Callable[[Schema], Schema], declaration: dict[str, Any]) -> None:
    for schema, _ in _inputs(declaration):
        _replace(schema, change)


def _in_the_output(change: Callable[[Schema], Schema], declaration: dict[str, Any]) -> None:
    _replace(
        object_at(declaration, "schema", "properties", "output", "properties", "example"), change
    )


def _in_every_schema(change: Callable[[Schema], Schema], declaration: dict[str, Any]) -> None:
    _in_the_inputs(change, declaration)
    _in_the_output(change, declaration)


def _without(keys: tuple[str, ...], schema: Schema) -> Schema:
    kept = {key: value for key, value in schema.items() if key not in keys}
    return with_each_part(kept, partial(_without, keys))


def _type_only(schema: Schema) -> Schema:
    return {"type": schema["type"]} if "type" in schema else {}


def _optional(schema: Schema) -> list[str]:
    required = schema.get("required")
    required = required if isinstance(required, list) else []
    return [name for name in object_at(schema, "properties") if name not in required]


def _drop_some_optional_fields(declaration: dict[str, Any]) -> None:
    """The last quarter of them."""
    for schema, example in _inputs(declaration):
        optional = _optional(schema)
        schema.pop("additionalProperties", None)
        for name in optional[len(optional) * 3 // 4 :]:
            del schema["properties"][name]
            example.pop(name, None)


def _drop_output_example(declaration: dict[str, Any]) -> None:
    object_at(declaration, "info", "output").pop("example", None)


def _drop_input_examples(declaration: dict[str, Any]) -> None:
    for _, example in _inputs(declaration):
        example.clear()
