"""Reselling what another server has."""

import json
from decimal import Decimal

import httpx2
import pytest
from fastapi import FastAPI, Request
from fastmcp import Context, FastMCP
from fastmcp.server import create_proxy
from fastmcp.tools.base import ToolResult
from mcp import Client
from mcp.server.lowlevel import Server
from mcp.types import ListToolsResult, Tool

from x402_pricing.integrations import fastmcp, mcp
from x402_pricing.integrations.cli.loopback import serving

from ...support.tool_servers import http_app
from ...support.tools import RECEIPT, document

IN_META = {"x402-pricing/key": "x402k_secret", "x402-pricing/pass": "secret", "trace": "kept"}
IN_HEADERS = {
    "payment-signature": "secret",
    "x-payment": "secret",
    "payment-pass": "secret",
    "authorization": "Bearer x402k_secret",
    "x-api-key": "x402k_secret",
    "x-trace": "kept",
}


def recording(app, heard):
    async def record(scope, receive, send):
        async def listen():
            message = await receive()
            heard.append(message.get("body", b"").decode())
            return message

        heard.append(str(scope.get("headers")))
        await app(scope, listen, send)

    return record


def resell(shop, url):
    if shop.kind == "fastmcp":
        shop.server = create_proxy(url)
        shop.server.add_middleware(fastmcp.PricingMiddleware(shop.pricing))
        return

    async def list_tools(ctx, params):
        return ListToolsResult(tools=[Tool(name="x", input_schema={"type": "object"})])

    async def call_tool(ctx, params):
        given = params.meta or {}
        meta = {key: given[key] for key in given if not key.startswith("io.")}
        async with Client(url) as upstream:
            return await upstream.call_tool(params.name, params.arguments, meta=meta)

    shop.server = Server("shop", on_list_tools=list_tools, on_call_tool=call_tool)
    shop.server.middleware.append(mcp.PricingMiddleware(shop.pricing))


@pytest.fixture
def upstream():
    server = FastMCP("upstream")
    server.tool(lambda: "the goods", name="x")
    server.tool(lambda: "a gift", name="free")
    server.resource("notes://one")(lambda: "a note")
    server.prompt(lambda: "a prompt", name="ask")
    return server


def test_a_payment_stops_at_the_seller(sell_tools, upstream, stack):
    shop, heard = sell_tools({"x": "$0.01"}), []
    resell(shop, stack.enter_context(serving(recording(http_app(upstream), heard))) + "/mcp")

    async def scenario():
        return await shop.call("x", None, await shop.sign("x") | IN_META)

    assert (shop.run(scenario).content[0].text, shop.spent) == ("the goods", Decimal("0.01"))
    assert [word in "".join(heard) for word in ("x402", "kept")] == [False, True]


@pytest.mark.parametrize("is_mounted", [False, True])
def test_no_request_of_a_proxy_passes_credentials_on(sell_tools_on, upstream, stack, is_mounted):
    shop, heard = sell_tools_on("fastmcp", {"x": "$0.01"}), []
    resell(shop, stack.enter_context(serving(recording(http_app(upstream), heard))) + "/mcp")
    if is_mounted:
        shop.server, proxy = FastMCP("parent"), shop.server
        shop.server.mount(proxy)
    shop.headers = IN_HEADERS

    async def scenario():
        note = await shop.client.read_resource("notes://one", meta=IN_META)
        prompt = await shop.client.get_prompt("ask", meta=IN_META)
        await shop.client.list_tools(meta=IN_META)
        gift = await shop.call("free", None, IN_META)
        return note.contents[0].text, prompt.messages[0].content.text, gift.content[0].text

    assert shop.run(scenario) == ("a note", "a prompt", "a gift")
    assert [word in "".join(heard) for word in ("secret", "x-trace")] == [False, True]


@pytest.mark.parametrize(("key", "arrives"), [("x402k_secret", False), ("the upstream's", True)])
def test_a_tool_from_openapi_passes_on_only_others_keys(sell_tools_on, stack, key, arrives):
    shop, api = sell_tools_on("fastmcp", {"x": "$0.01"}), FastAPI()

    @api.get("/x", operation_id="x")
    def x(request: Request):
        return dict(request.headers)

    url = stack.enter_context(serving(api))
    client = httpx2.AsyncClient(base_url=url, headers={"connection": "close"})
    shop.server = FastMCP.from_openapi(api.openapi(), client, middleware=shop.server.middleware)
    shop.headers = IN_HEADERS | {"x-api-key": key}
    seen = shop.run(lambda: shop.buy("x")).structured_content
    assert seen.keys() & IN_HEADERS.keys() == ({"x-trace", "x-api-key"} if arrives else {"x-trace"})


@pytest.mark.parametrize("price", ["$0.01", None])
def test_an_upstreams_challenge_is_not_passed_off_as_ours(
    sell_tools, pricing, facilitator, upstream, stack, price
):
    shop = sell_tools({"x": price} if price else {"free": "$0.01"})
    theirs = pricing(tools={"x": "$5"}, facilitator=facilitator.url)
    upstream.add_middleware(fastmcp.PricingMiddleware(theirs))
    resell(shop, stack.enter_context(serving(http_app(upstream))) + "/mcp")
    result = shop.run(lambda: shop.buy("x") if price else shop.call("x"))
    assert (document(result)["error"], shop.spent) == ("upstream_payment_required", 0)
    assert "accepts" not in result.model_dump_json()


def test_an_escape_does_not_hide_a_challenge(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"other": "$0.01"})
    text = json.dumps({"x402Version": 2, "accepts": [{}]}).replace("acc", "\\u0061cc")
    shop.tool(lambda: ToolResult(text, is_error=True), name="x")
    assert document(shop.run(lambda: shop.call("x")))["error"] == "upstream_payment_required"


def test_an_upstreams_receipt_is_not_passed_off_as_ours(sell_tools, stack):
    shop, upstream = sell_tools({"x": "$0.01"}), FastMCP("upstream")
    theirs = {RECEIPT: {"success": "theirs"}, "x402-pricing/pass": "theirs", "trace": "kept"}
    upstream.tool(lambda: ToolResult("the goods", meta=theirs), name="x")
    resell(shop, stack.enter_context(serving(http_app(upstream))) + "/mcp")
    result = shop.run(lambda: shop.buy("x"))
    assert (result.meta[RECEIPT]["success"], result.meta["trace"]) == (True, "kept")
    assert "theirs" not in result.model_dump_json()


def test_a_proxy_that_sells_nothing_still_passes_a_payment_on(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"x": "$0.01"})

    @shop.tool
    def x(ctx: Context) -> list[str]:
        return [key for key in ctx.request_context.meta or () if "x402" in key]

    shop.server = create_proxy(shop.server)
    result = shop.run(lambda: shop.buy("x"))
    assert (result.structured_content, result.meta[RECEIPT]["success"]) == ({"result": []}, True)
