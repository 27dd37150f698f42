"""Finding what sells in an MCP server which is loaded but not served."""

import asyncio
from collections.abc import Iterator
from typing import Any

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_tools import ListedTool

from .._layers import is_a
from .sellers import Seller


def is_mcp_server(app: object) -> bool:
    return (
        is_a(app, "fastmcp.server.server", "FastMCP")
        or is_a(app, "mcp.server.mcpserver", "MCPServer")
        or is_a(app, "mcp.server.lowlevel", "Server")
    )


def tool_sellers_of(server: Any, name: str) -> list[Seller]:
    is_fastmcp = is_a(server, "fastmcp.server.server", "FastMCP")
    sellers = list(_of_fastmcp(server) if is_fastmcp else _of_official(server))
    if not sellers:
        raise ConfigError(
            f"{name} has no PricingMiddleware; add that of "
            f"x402_pricing.integrations.{'fastmcp' if is_fastmcp else 'mcp'} to its middleware"
        )
    return sellers


def _of_fastmcp(server: Any) -> Iterator[Seller]:
    from ..fastmcp import PricingMiddleware, _every_tool

    for layer in server.middleware:
        if isinstance(layer, PricingMiddleware):
            warnings = layer._seller.catalogue.warnings(asyncio.run(_every_tool(server)))
            findings = [("warning", text) for text in warnings]
            if mistake := layer._mistake_in(server):
                findings.append(("error", mistake))
            yield Seller("", layer._seller.shop, has_middleware=False, tool_findings=findings)


def _of_official(server: Any) -> Iterator[Seller]:
    from ..mcp import PricingMiddleware

    for layer in server.middleware:
        if isinstance(layer, PricingMiddleware):
            findings = []
            if hasattr(server, "list_tools"):  # the low-level server lists them only for a client
                tools = [
                    ListedTool(tool.name, tool.input_schema, tool.output_schema)
                    for tool in asyncio.run(server.list_tools())
                ]
                findings = [("warning", text) for text in layer._seller.catalogue.warnings(tools)]
            yield Seller("", layer._seller.shop, has_middleware=False, tool_findings=findings)
