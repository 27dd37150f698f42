"""What a paid call of an MCP tool adds, beside what a paid ASGI request adds."""

import asyncio
import base64
import gc
import json
import statistics
import time
from contextlib import AsyncExitStack
from typing import Any

from apps import NETWORK, SELLER, InstantAsync, asgi_app, by_function, payment_for
from fastmcp import FastMCP
from in_process import BATCH, ROUNDS, call_asgi, scope_for
from mcp.server.mcpserver import MCPServer

from x402_pricing import Pricing
from x402_pricing.integrations import fastmcp, mcp

TOOLS = {"static": "$0.01", "function": by_function}
VERSION = "2026-07-28"
ENVELOPE = {
    "io.modelcontextprotocol/protocolVersion": VERSION,
    "io.modelcontextprotocol/clientCapabilities": {},
}


async def ok(city: str) -> str:
    return "ok"


def mcp_app(kind: str, is_priced: bool) -> Any:
    """Its streamable HTTP app."""
    middleware = []
    if is_priced:
        pricing = Pricing(tools=TOOLS, pay_to=SELLER, network=NETWORK, facilitator=InstantAsync())
        middleware.append((mcp if kind == "mcp" else fastmcp).PricingMiddleware(pricing))
    if kind == "mcp":
        server = MCPServer("shop", middleware=middleware, log_level="ERROR")
    else:
        server = FastMCP("shop", middleware=middleware)
    for name in TOOLS:
        server.tool(name=name)(ok)
    return server.streamable_http_app() if kind == "mcp" else server.http_app()


async def call_tool(app: Any, name: str, meta: dict[str, Any]) -> tuple[float, dict[str, Any]]:
    params = {"name": name, "arguments": {"city": "Oslo"}, "_meta": ENVELOPE | meta}
    body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})
    headers = {"host": "127.0.0.1:80", "content-type": "application/json"}
    headers |= {"mcp-protocol-version": VERSION, "mcp-method": "tools/call", "mcp-name": name}
    scope = scope_for("/mcp", headers, "POST")
    unread, chunks = [{"type": "http.request", "body": body.encode()}], []

    async def receive() -> dict[str, Any]:
        return unread.pop() if unread else await asyncio.Future()

    async def send(message: dict[str, Any]) -> None:
        chunks.append(message.get("body", b""))

    began = time.perf_counter()
    await app(scope, receive, send)
    return time.perf_counter() - began, json.loads(b"".join(chunks))["result"]


async def tool_batch(app: Any, name: str, is_priced: bool) -> float:
    metas: list[dict[str, Any]] = [{}] * BATCH
    if is_priced:
        challenges = [(await call_tool(app, name, {}))[1]["content"][0]["text"] for _ in metas]
        payments = (payment_for(base64.b64encode(text.encode()).decode()) for text in challenges)
        metas = [{"x402/payment": json.loads(base64.b64decode(payment))} for payment in payments]
    calls = [await call_tool(app, name, meta) for meta in metas]
    assert all(result["content"][0]["text"] == "ok" for _, result in calls)
    assert all(("x402/payment-response" in result["_meta"]) == is_priced for _, result in calls)
    return sum(seconds for seconds, _ in calls) / BATCH * 1e6


async def request_batch(app: Any, name: str, is_priced: bool) -> float:
    scopes = [scope_for(f"/{name}", {}) for _ in range(BATCH)]
    if is_priced:
        _, challenges = await call_asgi(app, scopes)
        payments = (payment_for(headers["payment-required"]) for _, headers in challenges)
        scopes = [scope_for(f"/{name}", {"payment-signature": payment}) for payment in payments]
    seconds, answers = await call_asgi(app, scopes)
    assert all(status == 200 for status, _ in answers)
    return seconds / BATCH * 1e6


async def measure() -> None:
    print(
        "| A paid call, µs | Bare | Priced | Adds | ASGI adds | Ratio |\n|---|--:|--:|--:|--:|--:|"
    )
    turns = [(request_batch, asgi_app("bare"), False), (request_batch, asgi_app("ours"), True)]
    for kind in ("mcp", "fastmcp"):
        tools = [(tool_batch, mcp_app(kind, is_priced), is_priced) for is_priced in (False, True)]
        async with AsyncExitStack() as running:
            for _, app, _ in tools:
                await running.enter_async_context(app.router.lifespan_context(app))
            gc.freeze()
            for name, case in (("static", "static price"), ("function", "with a quote")):
                rounds = [
                    [await batch(app, name, is_priced) for batch, app, is_priced in turns + tools]
                    for _ in range(ROUNDS + 1)
                ]
                medians = map(statistics.median, zip(*rounds[1:], strict=True))
                bare_request, paid_request, bare, paid = medians
                adds, asgi_adds = paid - bare, paid_request - bare_request
                figures = f"{bare:.0f} | {paid:.0f} | {adds:.0f} | {asgi_adds:.0f}"
                print(f"| `{kind}`, {case} | {figures} | {adds / asgi_adds:.2f} |", flush=True)


def run() -> None:
    asyncio.run(measure())
