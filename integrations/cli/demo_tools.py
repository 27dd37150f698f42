"""The demo's MCP server and its buyer, which need the mcp extra."""

from typing import Any

from mcp import Client
from mcp.server.mcpserver import MCPServer

from x402_pricing import Pricing
from x402_pricing.testing import Buyer

from ..mcp import PricingMiddleware


def render(pages: int) -> str:
    """Render a document."""
    return f"{pages} pages rendered"


async def buy_render(pricing: Pricing, buyer: Buyer, pages: int) -> tuple[str, str]:
    """The tool's description as it is listed, and what the paid call answers."""
    server = MCPServer("demo", middleware=[PricingMiddleware(pricing)], log_level="WARNING")
    server.add_tool(render)
    async with Client(server) as client:
        [tool] = (await client.list_tools()).tools
        challenge = await client.call_tool("render", {"pages": pages})
        payment: Any = buyer.sign(challenge)
        result = await client.call_tool("render", {"pages": pages}, meta=payment)
    return " ".join(str(tool.description).split()), result.structured_content["result"]
