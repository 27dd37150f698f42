"""A result that a client would throw on is not delivery."""

from decimal import Decimal

import pytest
from fastmcp.server.middleware.response_limiting import ResponseLimitingMiddleware
from fastmcp.tools.base import Tool as FastTool
from fastmcp.tools.base import ToolResult
from mcp.server.lowlevel import Server
from mcp.types import CallToolResult, ImageContent, ListToolsResult, TextContent, Tool

from x402_pricing.integrations import mcp

from ...support.tools import RECEIPT, document

COUNT = {"type": "object", "properties": {"n": {"type": "number"}}, "required": ["n"]}
GOODS = TextContent(type="text", text="the goods")


def answer_with(shop, schema, block, structured):
    """Neither kind of tool has its result checked by its server."""

    class Unchecked(FastTool):
        async def run(self, arguments):
            return ToolResult([block], structured)

    async def list_tools(ctx, params):
        tool = Tool(name="x", input_schema={"type": "object"}, output_schema=schema)
        return ListToolsResult(tools=[tool])

    async def call_tool(ctx, params):
        return CallToolResult(content=[block], structured_content=structured)

    if shop.kind == "fastmcp":
        shop.server.add_tool(
            Unchecked(name="x", parameters={"type": "object"}, output_schema=schema)
        )
    else:
        shop.server = Server("shop", on_list_tools=list_tools, on_call_tool=call_tool)
        shop.server.middleware.append(mcp.PricingMiddleware(shop.pricing))


@pytest.mark.parametrize(
    ("schema", "block", "structured", "why"),
    [
        (COUNT, GOODS, None, "gave no structured content"),
        (COUNT, GOODS, {"n": "the goods"}, "$.n fails its output schema's 'type'"),
        (COUNT | {"$ref": "#/$defs/gone"}, GOODS, {"n": 1}, "its output schema is not valid"),
        (None, ImageContent(data="the goods!", mime_type="image/png"), None, "not base64"),
    ],
)
def test_it_is_withheld_and_not_charged(sell_tools, caplog, schema, block, structured, why):
    shop = sell_tools({"x": "$0.01"})
    answer_with(shop, schema, block, structured)
    result = shop.run(lambda: shop.buy("x"))
    assert (document(result)["error"], shop.states, shop.spent) == (
        "invalid_result",
        ["released"],
        0,
    )
    assert "the goods" not in result.model_dump_json()
    assert why in caplog.text


def test_one_that_was_paid_for_first_is_flagged_and_has_its_receipt(sell_tools):
    shop = sell_tools({"x": {"price": "$0.01", "settle": "before"}})
    answer_with(shop, COUNT, GOODS, None)
    result = shop.run(lambda: shop.buy("x"))
    assert (document(result)["error"], result.meta[RECEIPT]["success"]) == ("invalid_result", True)
    assert "refund" in shop.ledger[0]["attention"]


@pytest.mark.parametrize("content", ["the goods", [{"type": "prose", "text": "the goods"}]])
def test_a_middleware_may_make_what_is_no_result(sell_tools, content):
    shop = sell_tools({"x": "$0.01"})
    shop.tool(lambda: "fine", name="x")

    async def spoil(context, call_next):
        result = await call_next(context)
        if context.method != "tools/call":
            return result
        changed = {"content": content}
        return result | changed if shop.kind == "mcp" else result.model_copy(update=changed)

    shop.server.middleware.append(spoil)
    result = shop.run(lambda: shop.buy("x"))
    assert (document(result)["error"], shop.spent) == ("invalid_result", 0)


def test_a_schema_that_clients_are_not_shown_does_not_count(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"x": "$0.01"})
    shop.server.add_middleware(ResponseLimitingMiddleware(max_size=500))

    @shop.tool
    def x() -> str:
        return "the goods" * 500

    result = shop.run(lambda: shop.buy("x"))
    assert (result.is_error, result.structured_content, shop.spent) == (
        False,
        None,
        Decimal("0.01"),
    )


def test_each_version_of_a_tool_has_its_own_schema(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"x": "$0.01"})

    @shop.tool(name="x", version="2")
    def new() -> int:
        return 2

    @shop.tool(name="x", version="1")
    def old() -> str:
        return "one"

    result = shop.run(lambda: shop.buy("x"))
    assert (result.structured_content, shop.spent) == ({"result": 2}, Decimal("0.01"))
