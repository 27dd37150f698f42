"""An MCP server of each kind."""

import json
from typing import Any

from fastmcp import FastMCP
from fastmcp.tools.base import Tool, ToolResult
from mcp.server.mcpserver import Context, MCPServer
from mcp.types import CallToolResult, TextContent
from starlette.concurrency import run_in_threadpool

from x402_pricing.integrations import fastmcp, mcp, starlette

from .tools import STATUS, tools_for


def new_server(kind, pricing):
    if kind == "mcp":
        return MCPServer("shop", middleware=[mcp.PricingMiddleware(pricing)], log_level="CRITICAL")
    return FastMCP("shop", middleware=[fastmcp.PricingMiddleware(pricing)])


def http_app(server, **options):
    make = server.http_app if isinstance(server, FastMCP) else server.streamable_http_app
    return make(**options)


def app_with_tools(kind, routes, handle, pricing):
    """A tool for each route, which takes any arguments and gives them to `handle` as a body."""
    server = new_server(kind, pricing)

    async def run(name, arguments):
        payment = None if name == "free" else mcp.get_payment()
        body = json.dumps(arguments, separators=(",", ":")).encode() if arguments else b""
        answer = await run_in_threadpool(handle, payment, body)
        chunks = [answer.body] if isinstance(answer.body, bytes) else answer.body
        content = [TextContent(type="text", text=b"".join(chunks).decode())]
        return {
            "content": content,
            "is_error": answer.status >= 400,
            "meta": {STATUS: answer.status},
        }

    async def official_tool(ctx: Context):
        params = ctx.request_context.params
        return CallToolResult(**await run(params["name"], params["arguments"]))

    class AnyArguments(Tool):
        async def run(self, arguments: dict[str, Any]):
            return ToolResult(**await run(self.name, arguments))

    for name in (*tools_for(routes), "free"):
        if kind == "mcp":
            server.add_tool(official_tool, name)
        else:
            server.add_tool(AnyArguments(name=name, parameters={"type": "object"}))
    app = http_app(server, stateless_http=True, json_response=True)
    return starlette.PricingMiddleware(app, pricing)  # for the paths under /pricing
