"""Tools of the official MCP server: one priced by its arguments, one with a free tier, one metered.

uvicorn mcp_server:app --port 8000
python mcp_server.py  # over stdio
"""

from mcp.server.mcpserver import MCPServer

from x402_pricing import free_tier, metered, per_unit
from x402_pricing.integrations.mcp import PricingMiddleware, get_payment

tools = {
    "render": per_unit("$0.01", quantity="body.pages"),
    "define": free_tier("$0.002", requests=2, period="1d"),
    "search": metered(max="$0.10", unit="$0.001"),
}
server = MCPServer("shop", middleware=[PricingMiddleware(tools=tools)])


@server.tool()
def render(pages: int) -> str:
    """Render a document."""
    return f"{pages} pages rendered"


@server.tool()
def define(word: str) -> str:
    """Define a word."""
    return f"{word}: a word of {len(word)} letters"


@server.tool()
def search(text: str) -> list[str]:
    """Find the fruits whose names hold the text."""
    found = [fruit for fruit in ("apple", "banana", "cherry", "mango") if text in fruit]
    get_payment().charge(quantity=len(found))
    return found


app = server.streamable_http_app()

if __name__ == "__main__":
    server.run()
