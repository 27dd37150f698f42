"""A price sees a tool's arguments as the tool will."""

import asyncio
from pathlib import Path
from typing import Annotated

import pytest
from fastapi import FastAPI, Request
from fastmcp import Client, Context, FastMCP
from fastmcp.exceptions import ToolError as FastMcpToolError
from fastmcp.server import create_proxy
from fastmcp.tools.base import Tool
from fastmcp.tools.tool_transform import ArgTransform
from mcp.server.mcpserver.exceptions import ToolError
from pydantic import BaseModel, Field, StringConstraints

from x402_pricing import access_pass, each, match, per_unit, schedule, surge, when, window
from x402_pricing.integrations import fastmcp, starlette
from x402_pricing.integrations.fastapi import require_payment

from ...support.commands import cli
from ...support.shops import SELLER
from ...support.tools import document

Lowered = Annotated[str, StringConstraints(to_lower=True)]
BY_ARGUMENTS = match(
    when({"body.model": "large"}, "$0.50"),
    when({"body.hd": True}, "$0.20"),
    when({"body.options.passes": {"gt": 1}}, "$0.10"),
    fallback="$0.01",
)


class Options(BaseModel):
    passes: int = Field(2, alias="numPasses")


def draw(text: str, model: Lowered = "large", hd: bool = False, options: Options | None = None):
    return "a picture"


def test_defaults_aliases_and_coercions(sell_tools):
    shop = sell_tools({"draw": BY_ARGUMENTS})
    shop.tool(draw)
    small = {"model": "small"}
    calls = [
        {},
        {"model": "LARGE"},
        small | {"hd": "yes"},
        small | {"hd": 1},
        small | {"hd": "off"},
    ]
    calls += [small | {"options": {}}, small | {"options": {"numPasses": "1"}}]

    async def scenario():
        return [await shop.price("draw", arguments) for arguments in calls]

    assert shop.run(scenario) == ["$0.50", "$0.50", "$0.20", "$0.20", "$0.01", "$0.10", "$0.01"]


def test_settling_first_does_not_charge_for_arguments_that_are_refused(sell_tools):
    shop = sell_tools({"draw": {"price": "$1", "settle": "before"}})
    shop.tool(draw)

    async def scenario():
        return [
            (await shop.buy("draw", {"text": "a", "hd": hd})).is_error for hd in ("maybe", "on")
        ]

    assert (shop.run(scenario), shop.outcomes) == (
        [True, False],
        [("released", None), ("settled", None)],
    )


def prices_at(server, *calls):
    async def ask():
        async with Client(server) as client:
            answers = [document(await client.call_tool_mcp(*call)) for call in calls]
            return [answer.get("price") or answer["error"] for answer in answers]

    return asyncio.run(ask())


def test_behind_a_mount_a_transform_and_a_proxy(market):
    def with_context(context: Context, model: Lowered = "large"): ...

    inner = FastMCP("inner", tools=[draw, with_context])
    changes = {"model": ArgTransform(default="small"), "hd": ArgTransform(name="fine")}
    inner.add_tool(Tool.from_tool(Tool.from_function(draw), name="sketch", transform_args=changes))
    tools = dict.fromkeys(("in_draw", "in_with_context", "far_draw"), BY_ARGUMENTS)
    tools["in_sketch"] = match(when({"body.fine": True}, "$0.20"), fallback=BY_ARGUMENTS)
    server = FastMCP("shop", middleware=[fastmcp.PricingMiddleware(market.pricing(tools=tools))])
    server.mount(inner, "in")
    server.mount(create_proxy(inner), "far")
    assert (
        prices_at(server, ("in_draw", {"model": "Large"}), ("in_with_context", {})) == ["$0.50"] * 2
    )
    sketches = (("in_sketch", each) for each in ({}, {"fine": "on"}, {"model": "LARGE"}))
    assert prices_at(server, *sketches) == ["$0.01", "$0.20", "$0.50"]
    far = ("far_draw", {}), ("far_draw", {"model": "small", "hd": "yes"})
    assert prices_at(server, *far) == ["$0.50", "ambiguous_request"]


@pytest.mark.parametrize(
    "server", ["mcp.server.mcpserver import MCPServer", "fastmcp import FastMCP"]
)
def test_quote_goes_by_the_default_too(server, monkeypatch):
    monkeypatch.setenv("X402_PAY_TO", SELLER)
    module = server.split()[0].partition(".")[0]
    Path("paged.py").write_text(
        f"from {server} as Server\nfrom x402_pricing import per_unit\n"
        f"from x402_pricing.integrations.{module} import PricingMiddleware\n"
        "tools = {'render': per_unit('$0.01', 'body.pages')}\n"
        "server = Server('shop', middleware=[PricingMiddleware(tools=tools)])\n"
        "@server.tool()\ndef render(pages: int = 10): ...\n"
    )
    assert cli("quote", "paged.py:server", "TOOL", "render").out.startswith("TOOL render: $0.10")


def test_a_price_may_raise_the_servers_own_error(sell_tools, kind):
    def refuse(request):
        raise (ToolError if kind == "mcp" else FastMcpToolError)("No such style.")

    shop = sell_tools({"draw": refuse})
    shop.tool(draw)
    fault = document(shop.run(lambda: shop.call("draw", {"text": "a"})))
    assert (fault["status"], fault["message"]) == (400, "No such style.")


@pytest.mark.parametrize(
    ("route", "words"),
    [
        (
            per_unit("$0.003", "body.max_tokens", per=1000, default=1024),
            "$0.003 for each started 1,000 units of `max_tokens` (1,024 by default)",
        ),
        (per_unit("$0.01", "body.text", count="characters"), "$0.01 for each character of `text`"),
        (each("$0.01", over="body.urls"), "for each item of `urls`, $0.01"),
        (
            access_pass("$1", "1h", for_each="body.id"),
            "$1.00 for a pass that covers your calls with the same `id` for 1 hour",
        ),
        (
            schedule(window("$1"), fallback="$2", time_zone="Asia/Shanghai"),
            "depending on the time in Asia/Shanghai, $1.00 per call; or $2.00 per call",
        ),
        ({"price": "$1", "pay_to": lambda request: SELLER}, "$1.00 per call"),
        ({"price": "$1", "charge_if": bool}, "$1.00 per call; some results are not charged for"),
        ({"price": surge("$1"), "quote": False}, "so the price may change before you pay"),
    ],
)
def test_the_words_for_it(market, route, words):
    selling = fastmcp.PricingMiddleware(market.pricing(tools={"draw": route}))
    [tool] = asyncio.run(FastMCP("shop", tools=[draw], middleware=[selling]).list_tools())
    assert tool.description.endswith(f"{words}. Paid over x402.")


@pytest.mark.parametrize(
    ("tools", "spent"), [({}, "2"), ({"cart": "$3"}, "3"), ({"cart": "$1"}, "0")]
)
def test_a_tool_made_from_a_route_that_requires_its_payment(market, tools, spent):
    api, pricing = FastAPI(), market.pricing(tools=tools)
    api.add_middleware(starlette.PricingMiddleware, config=pricing)

    @api.get("/cart", operation_id="cart")
    async def cart(request: Request):
        await require_payment(request, "$2")
        return {"bought": True}

    server = FastMCP.from_fastapi(api, middleware=[fastmcp.PricingMiddleware(pricing)])

    async def buy():
        async with Client(server) as client:
            paid = market.buyer.sign(await client.call_tool_mcp("cart", {}))
            return await client.call_tool_mcp("cart", {}, meta=paid)

    assert (asyncio.run(buy()).is_error, market.received()) == (spent == "0", spent)


def test_an_argument_that_would_change_on_its_way_to_a_route_or_an_upstream(market):
    api = FastAPI()

    @api.get("/render", operation_id="render")
    def render(pages: int = 50): ...

    def scan(urls: list[str]): ...

    tools = {
        "render": per_unit("$0.01", "body.pages", default=1),
        "scan": each("$0.01", "body.urls"),
    }
    server = FastMCP.from_fastapi(
        api, middleware=[fastmcp.PricingMiddleware(market.pricing(tools=tools))]
    )
    server.mount(create_proxy(FastMCP("far", tools=[scan])))
    calls = [("render", {"pages": each}) for each in (7, None, [], [500])]
    calls += [("scan", {"urls": each}) for each in (["a", "b"], '["a", "b"]')]
    assert prices_at(server, *calls) == [
        "$0.07",
        "$0.50",
        "$0.50",
        "ambiguous_request",
        "$0.02",
        "ambiguous_request",
    ]


def test_a_resold_tool_shows_only_our_price(market):
    selling = fastmcp.PricingMiddleware(market.pricing(tools={"draw": "$0.05"}))
    tool = Tool.from_function(draw, description="Draws.\n\nPrice: $0.01 per call. Paid over x402.")
    [listed] = asyncio.run(FastMCP("shop", tools=[tool], middleware=[selling]).list_tools())
    assert listed.description == "Draws.\n\nPrice: $0.05 per call. Paid over x402."
