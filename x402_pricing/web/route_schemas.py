"""What is known of a route's input and output, from its seller and from its framework."""

from typing import Any, NamedTuple

from .json_schemas import Schema, inlined, object_at, schema_of
from .tool_request import TOOL

BODY_METHODS = ("POST", "PUT", "PATCH")


class Described(NamedTuple):
    """What a seller writes under `bazaar`."""

    input: dict[str, Any] | None = None
    input_schema: Schema | None = None
    output: object = None
    output_schema: Schema | None = None


class Shapes(NamedTuple):
    """Schemas with no references in them."""

    body: Schema | None = None
    query: Schema | None = None
    output: Schema | None = None
    is_form: bool = False

    def with_sellers(self, described: Described, method: str) -> "Shapes":
        """The seller's schemas come first, then these, and then what the seller's examples show."""
        where = "body" if method in (*BODY_METHODS, TOOL) else "query"
        given: dict[str, Any] = {
            where: _best(described.input_schema, getattr(self, where), described.input),
            "output": _best(described.output_schema, self.output, described.output),
        }
        return self._replace(**given)


def _best(sellers: Schema | None, frameworks: Schema | None, example: object) -> Schema | None:
    if sellers:
        return inlined(sellers, sellers)
    return frameworks or (None if example is None else schema_of(example))


def shapes_declared(declaration: dict[str, Any]) -> Shapes:
    """In a Bazaar declaration of the SDK's format."""
    schemas = object_at(declaration, "schema", "properties")
    inputs = object_at(schemas, "input", "properties")
    return Shapes(
        body=object_at(inputs, "body") or None,
        query=object_at(inputs, "queryParams") or None,
        output=object_at(schemas, "output", "properties", "example") or None,
        is_form=object_at(declaration, "info", "input").get("bodyType") == "form-data",
    )


def shapes_in(document: dict[str, Any], operation: dict[str, Any]) -> Shapes:
    """Of one operation of an OpenAPI document."""
    parameters = [each for each in operation.get("parameters", ()) if each.get("in") == "query"]
    query = {
        "type": "object",
        "properties": {each["name"]: _with_examples(each) for each in parameters},
        "required": [each["name"] for each in parameters if each.get("required")],
    }
    media_type, body = _content(operation.get("requestBody", {}))
    responses = operation.get("responses", {})
    success: dict[str, Any] = next(
        (responses[status] for status in responses if str(status)[0] == "2"), {}
    )
    return Shapes(
        body=inlined(body, document) or None,
        query=inlined(query, document) if parameters else None,
        output=inlined(_content(success)[1], document) or None,
        is_form="form" in media_type,
    )


def _content(holder: dict[str, Any]) -> tuple[str, Schema]:
    """Its first media type, and the schema of that."""
    for media_type, content in holder.get("content", {}).items():
        return media_type, _with_examples(content)
    return "", {}


def _with_examples(holder: dict[str, Any]) -> Schema:
    """Its schema, with the examples that OpenAPI keeps beside it."""
    examples = [each["value"] for each in holder.get("examples", {}).values() if "value" in each]
    examples += [holder["example"]] if "example" in holder else []
    schema: Schema = holder.get("schema", {})
    return schema | {"examples": examples} if examples else schema
