"""A route's Bazaar declaration: how it describes itself to directories, in each 402 and each settlement."""

import copy
import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

from ...documents.validation import plain_data
from ...errors import excerpt
from ...values.json_codec import encode_bytes
from ...web.json_schemas import Schema, object_at
from ...web.patterns import ANY_METHOD, segments_of
from ...web.request import Request
from ...web.route_schemas import BODY_METHODS, Described, Shapes, shapes_declared
from ...web.tool_request import TOOL
from .examples import example_of
from .trimming import Version, versions_of

BAZAAR = "bazaar"
_LISTED_METHODS = ("GET", "DELETE", *BODY_METHODS, TOOL)
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


class _Prepared(NamedTuple):
    """For one method."""

    versions: list[tuple[int, Version]]  # the valid ones, each with its size, largest first
    example: dict[str, Any]  # its `info.input`
    problems: list[str]


class Declaration:
    def __init__(self, given: Described | dict[str, Any], method: str, template: str) -> None:
        """`given` is what to make one from, or one in the SDK's format."""
        self._given, self._template = given, template
        self._main_method = method
        self._names = [] if method == TOOL else _PLACEHOLDER.findall(template)
        self._prepared: dict[str, _Prepared] = {}
        self.shapes: Shapes | None = None  # the framework's, once it has been asked

    def describe(self, shapes: Shapes) -> None:
        self.shapes, self._prepared = shapes, {}

    def shapes_for(self, method: str) -> Shapes:
        if isinstance(self._given, Described):
            return (self.shapes or Shapes()).with_sellers(self._given, method)
        return shapes_declared(self._given)

    def needs_input(self, method: str) -> bool:
        shapes = self.shapes_for(method)
        return any(schema and schema.get("required") for schema in (shapes.body, shapes.query))

    def example_for(self, method: str) -> dict[str, Any]:
        """The request that it shows, as the protocol writes it."""
        return self._for_method(method).example

    def for_request(self, request: Request, room: int) -> dict[str, Any] | None:
        """The fullest that is at most `room` bytes of JSON, if any is."""
        place = self._place_of(request) if self._names else None
        room -= len(encode_bytes(place)) if place else 0
        for size, (declaration, _) in self._for_method(request.method).versions:
            if size <= room:
                return _placed(declaration, *place) if place else declaration
        return None

    def warnings(self, room: int) -> Iterator[str]:
        methods = ("POST", "GET") if self._main_method == ANY_METHOD else (self._main_method,)
        prepared = min(map(self._for_method, methods), key=lambda each: len(each.problems))
        yield from prepared.problems
        fitting = [version for size, version in prepared.versions if size <= room]
        if not prepared.problems and not (fitting and fitting[0].has_schema):
            yield (
                f"its Bazaar declaration cannot fit in a 402's header with its input schema, so "
                f"{'the schema' if fitting else 'it'} is left out; give a shorter bazaar.input_schema"
            )

    def _place_of(self, request: Request) -> tuple[str, dict[str, str]]:
        """The route's template under its mount prefix, and the request's path parameters."""
        given = {name.replace("*", "path"): value for name, value in request.params.items()}
        values = {name: given.get(name, "") for name in self._names}
        filled = _PLACEHOLDER.sub(lambda found: values[found[1]], self._template)
        # The template may have some of the prefix in it already.
        missing = len(segments_of(request.path)) - len(segments_of(filled))
        prefix = "".join(f"/{part}" for part in segments_of(request.root)[: max(0, missing)])
        return prefix + _PLACEHOLDER.sub(r":\1", self._template), values

    def _for_method(self, method: str) -> _Prepared:
        method = "GET" if method == "HEAD" else method
        if method not in _LISTED_METHODS:
            return _Prepared([], {}, [f"Bazaar does not list the method {method}; remove bazaar"])
        if method not in self._prepared:
            self._prepared[method] = self._prepare(method)
        return self._prepared[method]

    def _prepare(self, method: str) -> _Prepared:
        problems: list[str] = []
        if not isinstance(self._given, Described):
            declaration = copy.deepcopy(self._given)
        elif method == TOOL:
            declaration = _declare_tool(self._template, self._given, self.shapes_for(method))
        else:
            declaration = _declare(self._given, self.shapes_for(method), method, problems)
        if method != TOOL:
            declaration = self._with_method_and_path(declaration, method)
        declaration = plain_data(declaration)
        if fault := _fault_in(declaration):
            problems.append(f"directories would refuse its Bazaar declaration: {fault}")
        valid = (each for each in versions_of(declaration) if not _fault_in(each.declaration))
        versions = [(len(encode_bytes(each.declaration)), each) for each in valid]
        example = object_at(declaration, "info", "input")
        if method == TOOL:
            example = {"body": example.get("example")}
        return _Prepared(versions, example, problems)

    def _with_method_and_path(self, declaration: dict[str, Any], method: str) -> Any:
        from x402.extensions.bazaar import bazaar_resource_server_extension

        adapter = SimpleNamespace(get_path=str)
        pattern = _PLACEHOLDER.sub(r":\1", self._template) if self._names else None
        context = SimpleNamespace(method=method, route_pattern=pattern, adapter=adapter)
        return bazaar_resource_server_extension.enrich_declaration(declaration, context)


def _declare(
    described: Described, shapes: Shapes, method: str, problems: list[str]
) -> dict[str, Any]:
    from x402.extensions.bazaar import OutputConfig, declare_discovery_extension

    has_body = method in BODY_METHODS
    schema, example = shapes.body if has_body else shapes.query, described.input
    if example is None:
        schema, example = _with_example(schema or {}, problems)
    output = _output_example(described, shapes)
    declaration: dict[str, Any] = declare_discovery_extension(
        input_schema=schema or None,
        body_type=("form-data" if shapes.is_form else "json") if has_body else None,
        output=OutputConfig(example={}) if shapes.output else None,
    )[BAZAAR]
    # The SDK takes only objects for examples, and no query beside a body.
    info, schemas = declaration["info"], declaration["schema"]["properties"]
    if example:
        info["input"]["body" if has_body else "queryParams"] = example
    if has_body and shapes.query:
        query_schema, info["input"]["queryParams"] = _with_example(shapes.query, problems)
        schemas["input"]["properties"]["queryParams"] = query_schema
    if shapes.output:
        schemas["output"]["properties"]["example"] = shapes.output
        info["output"] = {"type": "json"} | ({} if output is None else {"example": output})
    return declaration


def _declare_tool(name: str, described: Described, shapes: Shapes) -> dict[str, Any]:
    from x402.extensions.bazaar import (
        DeclareMcpDiscoveryConfig,
        OutputConfig,
        declare_mcp_discovery_extension,
    )

    schema, example = shapes.body or {"type": "object"}, described.input
    if example is None:
        made_up = example_of(schema)
        example = None if made_up.lacking else made_up.value  # a tool is listed without one too
    output = OutputConfig(example=_output_example(described, shapes))
    config = DeclareMcpDiscoveryConfig(name, schema, example=example or None, output=output)
    declaration: dict[str, Any] = declare_mcp_discovery_extension(config)[BAZAAR]
    return declaration


def _output_example(described: Described, shapes: Shapes) -> Any:
    if described.output is not None or not shapes.output:
        return described.output
    made_up = example_of(shapes.output)
    return None if made_up.lacking else made_up.value


def _with_example(schema: Schema, problems: list[str]) -> tuple[Schema, Any]:
    """A field with no example is listed as optional, or the route would not be listed at all."""
    example, lacking = example_of(schema)
    if lacking:
        problems.append(
            f"no Bazaar example could be made for {', '.join(map(excerpt, lacking))}; "
            "give the field examples, or give the route bazaar.input"
        )
        schema = schema | {"required": [name for name in schema["required"] if name not in lacking]}
    return schema, example


def _fault_in(declaration: dict[str, Any]) -> str | None:
    from x402.extensions.bazaar import validate_and_extract, validate_discovery_extension_spec

    # A request fills in the path's parameters, so there are none to judge yet.
    declaration = copy.deepcopy(declaration)
    object_at(declaration, "info", "input").pop("pathParams", None)
    errors = validate_discovery_extension_spec(declaration).errors
    try:
        errors = errors or validate_and_extract(declaration).errors
    except ValueError as error:
        errors = [" ".join(str(error).split())]
    return excerpt(errors[0], 200) if errors else None


def _placed(declaration: dict[str, Any], template: str, values: dict[str, str]) -> dict[str, Any]:
    info = declaration["info"]
    placed = info | {"input": info["input"] | {"pathParams": values}}
    return declaration | {"info": placed, "routeTemplate": template}
