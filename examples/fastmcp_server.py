"""A FastMCP server, with a price that depends on a tool's arguments.

uvicorn fastmcp_server:app --port 8000
"""

from fastmcp import FastMCP

from x402_pricing import match, when
from x402_pricing.integrations.fastmcp import PricingMiddleware

tools = {"draw": match(when({"body.size": "large"}, "$0.05"), fallback="$0.01")}
server = FastMCP("shop", middleware=[PricingMiddleware(tools=tools)])


@server.tool
def draw(size: str = "small") -> str:
    """Draw a picture."""
    return f"a {size} picture"


app = server.http_app()
