"""The ways in which each server can be put together."""

from decimal import Decimal

import httpx
import pytest
from fastmcp import FastMCP, FastMCPApp
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from fastmcp.server.providers.addressing import hashed_backend_name
from fastmcp.utilities.tasks import TaskConfig
from mcp.server.lowlevel import Server
from mcp.types import CallToolResult, ListToolsResult, TextContent, Tool

from x402_pricing import per_unit
from x402_pricing.integrations import fastmcp, mcp
from x402_pricing.integrations.cli.loopback import serving

from ...support.tool_servers import http_app
from ...support.tools import RECEIPT, document


def test_two_middlewares_charge_once(sell_tools):
    shop = sell_tools({"x": "$0.01"})
    module = mcp if shop.kind == "mcp" else fastmcp
    shop.server.middleware.append(module.PricingMiddleware(shop.pricing))
    shop.tool(lambda: mcp.get_payment().id, name="x")
    result = shop.run(lambda: shop.buy("x"))
    assert (result.content[0].text, shop.spent) == (shop.ledger[0]["id"], Decimal("0.01"))


def test_the_low_level_server_with_its_tools_on_two_pages(sell_tools_on, caplog):
    shop = sell_tools_on("mcp", {"second": "$0.01"})

    async def list_tools(ctx, params):
        name, following = ("second", None) if params and params.cursor else ("first", "more")
        return ListToolsResult(
            tools=[Tool(name=name, input_schema={"type": "object"})], next_cursor=following
        )

    async def call_tool(ctx, params):
        return CallToolResult(content=[TextContent(type="text", text=params.name)])

    shop.server = Server("shop", on_list_tools=list_tools, on_call_tool=call_tool)
    shop.server.middleware.append(mcp.PricingMiddleware(shop.pricing))
    assert (shop.run(lambda: shop.buy("second")).content[0].text, shop.states) == (
        "second",
        ["settled"],
    )
    assert "no such tool" not in caplog.text


@pytest.mark.parametrize(
    ("params", "error"),
    [
        ({"arguments": [1]}, "malformed_request"),
        ({"arguments": {"items": "[" * 5000 + "]" * 5000}}, "malformed_request"),
        ({"arguments": {"items": [1]}, "task": {"ttl": 1000}}, "task_not_sold"),
        ({"arguments": {"items": [1]}, "_meta": "text"}, "Payment required"),
    ],
)
@pytest.mark.parametrize("protocol", ["legacy"])
def test_the_official_server_has_checked_nothing_before_us(sell_tools_on, params, error):
    shop = sell_tools_on("mcp", {"count": per_unit("$0.01", "body.items")})

    @shop.tool
    def count(items: list) -> int:
        return len(items)

    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "count"} | params}
    with serving(http_app(shop.server, stateless_http=True, json_response=True)) as url:
        result = httpx.post(f"{url}/mcp", json=call, headers={"accept": "application/json"}).json()[
            "result"
        ]
    assert (result["isError"], f'"error":"{error}"' in result["content"][0]["text"]) == (True, True)


@pytest.mark.parametrize("priced_in", ["parent", "child", "both"])
def test_a_mounted_fastmcp_tool_is_charged_once(sell_tools_on, pricing, priced_in):
    shop = sell_tools_on("fastmcp", {"docs_render": "$0.01", "render": "$0.01"})
    child = FastMCP("child")
    if priced_in != "parent":
        child.add_middleware(fastmcp.PricingMiddleware(shop.pricing))
    if priced_in == "child":
        shop.server = FastMCP("parent")
    child.tool(lambda: "the goods", name="render")
    shop.server.mount(child, namespace="docs")
    result = shop.run(lambda: shop.buy("docs_render"))
    assert (result.content[0].text, result.meta[RECEIPT]["success"]) == ("the goods", True)
    assert (shop.states, shop.spent) == (["settled"], Decimal("0.01"))


@pytest.mark.parametrize("namespace", [None, "docs"])
def test_the_hashed_name_of_an_apps_tool_has_its_price(sell_tools_on, namespace):
    shop = sell_tools_on("fastmcp", {"docs_save" if namespace else "save": "$0.01"})
    app = FastMCPApp("notes")
    app.tool(name="save")(lambda: "saved")
    shop.server.add_provider(app, namespace=namespace or "")
    result = shop.run(lambda: shop.buy(hashed_backend_name("notes", "save")))
    assert (result.content[0].text, shop.spent) == ("saved", Decimal("0.01"))


def test_a_cheap_tool_does_not_open_a_dear_one_that_it_calls(sell_tools):
    shop = sell_tools({"proxy": "$0.01", "dear": "$1"})
    shop.tool(lambda: "the goods", name="dear")

    @shop.tool
    async def proxy(name: str):
        return await shop.server.call_tool(name, {})

    result = shop.run(lambda: shop.buy("proxy", {"name": "dear"}))
    assert "inner_call_not_sold" in result.content[0].text
    assert (result.is_error, shop.spent) == (True, 0)


def test_a_tool_whose_name_ends_in_anothers_is_not_taken_for_a_mounted_one(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"preview_render": "$0.01", "render": "$1"})
    shop.tool(lambda: "the goods", name="render")

    @shop.tool
    async def preview_render():
        return await shop.server.call_tool("render")

    result = shop.run(lambda: shop.buy("preview_render"))
    assert (result.is_error, shop.spent) == (True, 0)


def test_a_cache_inside_us_is_paid_for_each_time_and_keeps_no_receipt(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"x": "$0.01"})
    shop.server.add_middleware(ResponseCachingMiddleware())
    shop.tool(lambda: "the goods", name="x")

    async def scenario():
        return [(await shop.buy("x")).meta["x402-pricing/payment-id"] for _ in range(2)]

    assert shop.run(scenario) == [entry["id"] for entry in shop.ledger]
    assert shop.spent == Decimal("0.02")


def test_nothing_is_sold_behind_a_cache(sell_tools_on, caplog):
    shop = sell_tools_on("fastmcp", {"x": "$0.01"})
    shop.server.middleware.insert(0, ResponseCachingMiddleware())
    shop.tool(lambda: "the goods", name="x")
    assert document(shop.run(lambda: shop.call("x")))["error"] == "misconfigured"
    assert "add PricingMiddleware first" in caplog.text


def test_a_fastmcp_tool_that_may_run_as_a_task_is_refused_before_it_runs(sell_tools_on, caplog):
    shop = sell_tools_on("fastmcp", {"x": "$0.01"})

    async def x():
        return "the goods"

    async def scenario():
        shop.tool(
            x, task=TaskConfig(mode="optional")
        )  # the server would not start with it, for want of a queue
        return await shop.call("x")

    assert document(shop.run(scenario))["error"] == "task_not_sold"
    assert "TOOL x is refused" in caplog.text
