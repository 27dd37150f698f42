"""The middleware: listing prices, and selling a call."""

import sys
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Unpack

from fastmcp import FastMCP
from fastmcp.exceptions import FastMCPError
from fastmcp.server.dependencies import extract_version_spec
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.server.providers.addressing import parse_hashed_backend_name
from fastmcp.tools.base import InputRequiredToolResult, RawStructuredToolResult, Tool, ToolResult
from fastmcp.utilities.versions import VersionSpec
from mcp.types import LATEST_PROTOCOL_VERSION, CallToolRequestParams, ListToolsRequest, TextContent

from x402_pricing.errors import RequestError, log
from x402_pricing.keywords import SettingKeys
from x402_pricing.pricing import Config
from x402_pricing.shop.for_tools import (
    Ending,
    ListedTool,
    Refusal,
    Schema,
    ToolAnswer,
    encode,
    refusal_of,
    tasks_not_sold,
)

from .._shared.tool_results import Wire
from .._shared.tools import Results, ToolCall, ToolSeller

_BEHIND_A_CACHE = (
    "ResponseCachingMiddleware comes before PricingMiddleware, so it would give paid results away; "
    "add PricingMiddleware first"
)


class PricingMiddleware(Middleware):
    """Charges for a FastMCP server's tools, and shows their prices in `tools/list`.

    Args:
        config: The path of a settings file, a mapping of settings, or a `Pricing` to share. By
            default it is the file that `X402_CONFIG` names, if any.
        **settings: Any setting, such as `pay_to`, `network`, `facilitator`, `store` or `tools`.
            These win over `config` and the environment. The manual's Settings page lists them.

    Raises:
        ConfigError: A setting is wrong or missing.
    """

    def __init__(self, config: Config = None, **settings: Unpack[SettingKeys]) -> None:
        self._seller = ToolSeller(
            config, settings, Results(_read, _as_wire, _with_meta, _refusing, _of_error)
        )

    async def on_list_tools(
        self,
        context: MiddlewareContext[ListToolsRequest],
        call_next: CallNext[ListToolsRequest, Sequence[Tool]],
    ) -> Sequence[Tool]:
        """Add each tool's price to its description. FastMCP calls this.

        Args:
            context: The request for the list.
            call_next: The rest of the server.
        """
        tools = await call_next(context)
        if context.fastmcp_context:
            await self._seller.learn(partial(_every_tool, context.fastmcp_context.fastmcp))
        self._seller.catalogue.note(_listed(tools))
        return [self._with_price(tool) for tool in tools]

    def _with_price(self, tool: Tool) -> Tool:
        description = self._seller.describe(tool.name, tool.description)
        if description == tool.description:
            return tool
        return tool.model_copy(update={"description": description})

    async def on_call_tool(
        self,
        context: MiddlewareContext[CallToolRequestParams],
        call_next: CallNext[CallToolRequestParams, ToolResult],
    ) -> ToolResult:
        """Ask for payment, or run the tool and settle. FastMCP calls this.

        Args:
            context: The call.
            call_next: The rest of the server.
        """
        assert context.fastmcp_context
        server, request = context.fastmcp_context.fastmcp, context.fastmcp_context.request_context
        name = await _own_name(server, context.message.name)
        await self._seller.learn(partial(_every_tool, server), name)
        route = self._seller.priced.get(name)
        if route is None:
            return await call_next(context)
        obstacle = None if route.free else self._obstacle(server, name)
        if obstacle:
            return self._seller.refuse(name, refusal_of(obstacle))
        meta, http = (request.meta, request.request) if request else (None, None)
        schema = partial(_output_schema, server, name, _version_in(context.message))
        arguments = context.message.arguments or {}
        call = ToolCall(name, arguments, meta or {}, http, LATEST_PROTOCOL_VERSION, schema, server)
        return await self._seller.sell(route, call, partial(call_next, context))

    def _obstacle(self, server: FastMCP[Any], name: str) -> RequestError | None:
        tool = self._seller.catalogue.get(name)
        if tool and tool.runs_as_task:
            return tasks_not_sold()
        if mistake := self._mistake_in(server):
            log.error("%s", mistake)
            message = "This server is not set up to sell its tools; nothing was charged."
            return RequestError(500, "misconfigured", message)
        return None

    def _mistake_in(self, server: FastMCP[Any]) -> str | None:
        caching = sys.modules.get("fastmcp.server.middleware.caching")
        if caching is None or self not in server.middleware:
            return None
        before = server.middleware[: server.middleware.index(self)]
        is_cached = any(isinstance(each, caching.ResponseCachingMiddleware) for each in before)
        return _BEHIND_A_CACHE if is_cached else None


async def _own_name(server: FastMCP[Any], called: str) -> str:
    """The tool of an app also answers to a name with a hash in it."""
    hashed = parse_hashed_backend_name(called)
    if hashed is None or await server.get_tool(called):
        return called
    tool = await server.get_tool_by_hash(*hashed)
    return tool.name if tool else hashed[1]


async def _every_tool(server: FastMCP[Any]) -> list[ListedTool]:
    return _listed(await server.list_tools(run_middleware=False))


def _version_in(call: CallToolRequestParams) -> VersionSpec | None:
    version = extract_version_spec(dict(call.meta or {}))
    return VersionSpec(eq=version) if version else None


async def _output_schema(
    server: FastMCP[Any], name: str, version: VersionSpec | None
) -> Schema | None:
    called = await server.get_tool(name, version)
    listed = (tool for tool in await server.list_tools() if called and tool.key == called.key)
    return next((tool.output_schema for tool in listed), None)


def _listed(tools: Iterable[Tool]) -> list[ListedTool]:
    """The versions of a tool count as one, which has a schema, or runs as a task, if any of them does."""
    by_name: dict[str, ListedTool] = {}
    for tool in tools:
        other = by_name.get(tool.name) or ListedTool(tool.name, {}, None)
        runs_as_task = other.runs_as_task or tool.task_config.supports_tasks()
        output_schema = tool.output_schema or other.output_schema
        by_name[tool.name] = ListedTool(tool.name, tool.parameters, output_schema, runs_as_task)
    return list(by_name.values())


def _read(result: ToolResult) -> ToolAnswer:
    if not isinstance(result, ToolResult):  # an extension's, such as a task
        return ToolAnswer(Ending.DEFERRED)
    if isinstance(result, InputRequiredToolResult):
        return ToolAnswer(Ending.INPUT_REQUIRED)
    if result.is_error:
        return ToolAnswer(Ending.FAILED)
    texts = (block.text for block in result.content if isinstance(block, TextContent))
    return ToolAnswer(Ending.DELIVERED, result.structured_content, next(texts, ""))


def _as_wire(result: ToolResult) -> Wire:
    """In the latest version of the protocol. FastMCP adapts it to a client of an earlier one."""
    fields = result.model_dump(by_alias=True, exclude_none=True, warnings=False)
    wire = {"resultType": "complete", "content": fields["content"], "_meta": fields.get("meta", {})}
    if result.structured_content is not None or isinstance(result, RawStructuredToolResult):
        wire["structuredContent"] = result.structured_content
    return wire


def _with_meta(result: ToolResult, meta: dict[str, object]) -> ToolResult:
    """A copy, since a cache may give the same result to the next buyer."""
    return result.model_copy(update={"meta": (result.meta or {}) | meta})


def _refusing(refusal: Refusal, structured: dict[str, Any] | None) -> ToolResult:
    return ToolResult(encode(refusal.document), structured, refusal.meta or None, is_error=True)


def _of_error(error: Exception) -> ToolResult | None:
    return ToolResult(str(error), is_error=True) if isinstance(error, FastMCPError) else None
