"""Reading a call's arguments as its tool will get them, for a price."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from fastmcp.server.dependencies import without_injected_parameters
from fastmcp.server.providers.fastmcp_provider import FastMCPProviderTool
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.types import get_cached_typeadapter
from fastmcp.utilities.versions import VersionSpec

from x402_pricing.shop.for_tools import Declared, Input, Shape, object_at

from .._shared.tools import ReadArguments, with_defaults_of


async def reader_for(tool: Tool | None) -> ReadArguments | None:
    if isinstance(tool, FastMCPProviderTool):
        version = VersionSpec(eq=tool.version) if tool.version else None
        return await reader_for(await tool._server.get_tool(tool._original_name, version))
    if isinstance(tool, TransformedTool) and tool.fn is tool.forwarding_fn:
        parent = await reader_for(tool.parent_tool)
        return parent and partial(_read_transformed, tool, parent)
    if isinstance(tool, FunctionTool):
        return partial(Declared, shape=_shape_of(tool.fn))
    return with_defaults_of(tool.parameters) if tool else None


@lru_cache(maxsize=1024)
def _shape_of(function: Callable[..., Any]) -> Shape:
    """That of its arguments alone, so that validating them does not call it."""
    schema: Any = get_cached_typeadapter(without_injected_parameters(function)).core_schema
    call = schema["schema"] if schema["type"] == "definitions" else schema
    return Shape(call["arguments_schema"], definitions=schema.get("definitions", ()))


def _read_transformed(
    tool: TransformedTool, read_parents: ReadArguments, as_sent: Input, given: dict[str, Any]
) -> Input:
    """It fills in its own defaults, and passes each argument on under its old name."""
    properties = object_at(tool.parameters, "properties")
    defaults = {name: each["default"] for name, each in properties.items() if "default" in each}
    old_names = {
        change.name: old
        for old, change in tool.transform_args.items()
        if isinstance(change.name, str)
    }

    def renamed(arguments: dict[str, Any]) -> dict[str, Any]:
        return {old_names.get(name, name): value for name, value in arguments.items()}

    sent_on = Input(as_sent.reader, renamed(as_sent.sent), as_sent.kind)
    parents = read_parents(sent_on, renamed(defaults | given))
    found = Input(as_sent.reader, as_sent.sent, as_sent.kind)
    for name in properties:
        found.declare(name, parents.child(old_names.get(name, name)))
    return found
