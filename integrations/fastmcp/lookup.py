"""What a server's tools are, behind its mounts and transforms."""

import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

from fastmcp import FastMCP
from fastmcp.server.providers.addressing import parse_hashed_backend_name
from fastmcp.server.providers.fastmcp_provider import FastMCPProviderTool
from fastmcp.tools.base import Tool
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.versions import VersionSpec

from x402_pricing.shop.for_tools import ListedTool, Schema

Server: TypeAlias = FastMCP[Any]
# The tools that call whichever others the buyer names, by their functions' modules and names.
SCRIPTS = ("fastmcp.experimental.transforms.code_mode", "execute")
SEARCHED = ("fastmcp.server.transforms.search.base", "call_tool")


class Stop(NamedTuple):
    """A server that a call goes through, and its name there."""

    server: Server
    name: str


def servers_in(server: Server) -> Iterator[Server]:
    yield server
    for provider in server.providers:
        for mounted in provider._served_servers():
            yield from servers_in(mounted)


def is_a_cache(middleware: object) -> bool:
    caching = sys.modules.get("fastmcp.server.middleware.caching")
    return caching is not None and isinstance(middleware, caching.ResponseCachingMiddleware)


async def follow(
    server: Server, name: str, version: VersionSpec | None = None
) -> tuple[list[Stop], Tool | None]:
    """The way of a call, and the tool that does its work."""
    tool = await server.get_tool(name, version)
    while isinstance(tool, TransformedTool) and tool.fn is tool.forwarding_fn:
        tool = tool.parent_tool
    stops = [Stop(server, name)]
    if isinstance(tool, FastMCPProviderTool):
        version = VersionSpec(eq=tool.version) if tool.version else None
        further, tool = await follow(tool._server, tool._original_name or name, version)
        stops += further
    return stops, tool


async def way_to_one_of(server: Server, name: str, *kinds: tuple[str, str]) -> list[Stop]:
    """Empty, unless the tool is of one of these kinds."""
    if not any(module in sys.modules for module, _ in kinds):
        return []
    stops, tool = await follow(server, name)
    function = getattr(tool, "fn", None)
    kind = getattr(function, "__module__", None), getattr(function, "__name__", None)
    return stops if kind in kinds else []


async def tool_called(
    server: Server, called: str, version: VersionSpec | None = None
) -> Tool | None:
    """The tool of an app also answers to a name with a hash in it."""
    tool, hashed = await server.get_tool(called, version), parse_hashed_backend_name(called)
    return await server.get_tool_by_hash(*hashed) if hashed and not tool else tool


async def own_name(server: Server, called: str) -> str:
    hashed = parse_hashed_backend_name(called)
    if hashed is None:
        return called
    tool = await tool_called(server, called)
    return tool.name if tool else hashed[1]


async def every_tool(server: Server, priced: Collection[str]) -> list[ListedTool]:
    """A search transform or CodeMode lists only its own, and the others can still be called."""
    tools = list(await server.list_tools(run_middleware=False))
    unlisted = set(priced) - {tool.name for tool in tools}
    tools += filter(None, [await server.get_tool(name) for name in unlisted])
    return listed(tools)


async def output_schema(server: Server, name: str, version: VersionSpec | None) -> Schema | None:
    """As clients are shown it."""
    called = await server.get_tool(name, version)
    shown = (tool for tool in await server.list_tools() if called and tool.key == called.key)
    return next((tool.output_schema for tool in shown), None)


def listed(tools: Iterable[Tool]) -> list[ListedTool]:
    """The versions of a tool count as one, which has a schema, or runs as a task, if any of them does."""
    by_name: dict[str, ListedTool] = {}
    for tool in tools:
        other = by_name.get(tool.name) or ListedTool(tool.name, {}, None)
        runs_as_task = other.runs_as_task or tool.task_config.supports_tasks()
        schema = tool.output_schema or other.output_schema
        by_name[tool.name] = ListedTool(tool.name, tool.parameters, schema, runs_as_task)
    return list(by_name.values())
