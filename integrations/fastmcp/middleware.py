"""The middleware: listing prices, and selling a call."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import dropwhile
from typing import Any, Unpack

from fastmcp import Context
from fastmcp.exceptions import FastMCPError, ToolError
from fastmcp.server.dependencies import extract_version_spec
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.tools.base import InputRequiredToolResult, RawStructuredToolResult, Tool, ToolResult
from fastmcp.utilities.versions import VersionSpec
from mcp.types import LATEST_PROTOCOL_VERSION, CallToolRequestParams, ListToolsRequest, TextContent

from x402_pricing.errors import REFUSAL_READERS, Refuse, RequestError, excerpt
from x402_pricing.keywords import SettingKeys
from x402_pricing.pricing import Config
from x402_pricing.shop.for_tools import (
    Ending,
    ListedTool,
    Refusal,
    ToolAnswer,
    encode,
    misconfigured,
    refusal_of,
    tasks_not_sold,
)

from .._shared.tool_results import Wire
from .._shared.tool_visit import ToolVisit, visit_of
from .._shared.tools import Results, ToolCall, ToolSeller
from .arguments import reader_for
from .lookup import (
    SCRIPTS,
    SEARCHED,
    Server,
    Stop,
    every_tool,
    follow,
    is_a_cache,
    listed,
    output_schema,
    own_name,
    tool_called,
    way_to_one_of,
)
from .routes import may_have_route_tools, route_call
from .wire import receive_for_servers_with

_BEHIND_A_CACHE = (
    "ResponseCachingMiddleware comes before PricingMiddleware, so it would give paid results away; "
    "add PricingMiddleware first"
)
_IN_A_MOUNT = (
    "{} calls the tools of a mounted server, so it would give {} away; "
    "put the transform on the outer server, or price the tool on the mounted one"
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
        if not may_have_route_tools():
            self._seller.warn_if_all_is_free()
        receive_for_servers_with(PricingMiddleware)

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
            await self._seller.learn(partial(self._every_tool, context.fastmcp_context.fastmcp))
        self._seller.catalogue.note(listed(tools))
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
        server, visit = context.fastmcp_context.fastmcp, _visit_of(context.fastmcp_context)
        name = await own_name(server, context.message.name)
        await self._seller.learn(partial(self._every_tool, server), name)
        route = self._seller.priced.get(name)
        price = route.bound if route else None
        obstacle = self._obstacle(server, name) if price and not price.free else None
        obstacle = obstacle or await self._way_round_us(server, name)
        if obstacle:
            return self._seller.refuse(name, visit, refusal_of(obstacle))
        version = _version_in(context.message)
        run: Callable[[], Awaitable[ToolResult]] = partial(call_next, context)
        at_route = await route_call(server, name, version, visit)
        if route is None and at_route is None:
            return await run()
        tool = None
        if route and price and route.needs_the_schema(price):
            tool = await tool_called(server, context.message.name, version)
        call = ToolCall(
            name,
            context.message.arguments or {},
            visit,
            LATEST_PROTOCOL_VERSION,
            partial(output_schema, server, name, version),
            server,
            await _is_in_script(visit, Stop(server, name)),
            at_route.errand if at_route else None,
            await reader_for(tool),
        )
        if at_route and not at_route.is_under_way:
            run = partial(
                self._seller.sell_at_route, at_route.errand, call, partial(at_route.run, run)
            )
        return await (self._seller.sell(route, price, call, run) if route and price else run())

    async def _every_tool(self, server: Server) -> list[ListedTool]:
        return await every_tool(server, self._seller.priced)

    async def _way_round_us(self, server: Server, name: str) -> RequestError | None:
        """A mounted server's own `call_tool` or `execute` reaches its tools without coming by here."""
        is_parent = any(provider._served_servers() for provider in server.providers)
        way = await way_to_one_of(server, name, SCRIPTS, SEARCHED) if is_parent else []
        if len(way) < 2:
            return None
        for priced, route in self._seller.priced.items():
            stops = [] if route.free or priced == name else (await follow(server, priced))[0]
            within = list(dropwhile(lambda stop: stop.server is not way[-1].server, stops))
            if within and not any(map(_has_a_price, within)):
                return misconfigured(_IN_A_MOUNT.format(excerpt(name), excerpt(priced)))
        return None

    def _obstacle(self, server: Server, name: str) -> RequestError | None:
        tool = self._seller.catalogue.get(name)
        if tool and tool.runs_as_task:
            return tasks_not_sold()
        mistake = self._mistake_in(server)
        return misconfigured(mistake) if mistake else None

    def _mistake_in(self, server: Server) -> str | None:
        if self not in server.middleware:
            return None
        before = server.middleware[: server.middleware.index(self)]
        return _BEHIND_A_CACHE if any(map(is_a_cache, before)) else None


def _refusal_in(error: Exception) -> RequestError | None:
    return Refuse(400, str(error)) if isinstance(error, ToolError) else None


REFUSAL_READERS.append(_refusal_in)


def _has_a_price(stop: Stop) -> bool:
    ours = (layer for layer in stop.server.middleware if isinstance(layer, PricingMiddleware))
    return any(layer._seller.charges_for(stop.name) for layer in ours)


def _visit_of(context: Context) -> ToolVisit:
    """There is none if the server's own code made the call, or another middleware wraps ours."""
    request = context.request_context
    if request is None:
        return ToolVisit({}, None)
    return visit_of(request.session) or ToolVisit(request.meta or {}, request.request)


async def _is_in_script(visit: ToolVisit, stop: Stop) -> bool:
    if visit.server is None or stop == (visit.server, visit.called):
        return False
    way = await way_to_one_of(visit.server, visit.called, SCRIPTS)
    return bool(way) and stop not in way


def _version_in(call: CallToolRequestParams) -> VersionSpec | None:
    version = extract_version_spec(dict(call.meta or {}))
    return VersionSpec(eq=version) if version else None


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
