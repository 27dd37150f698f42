"""A priced tool that is called from inside another."""

from decimal import Decimal

import pytest
from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.experimental.transforms.code_mode import CodeMode
from fastmcp.server.transforms.search import RegexSearchTransform

from x402_pricing import access_pass, tab
from x402_pricing.integrations import fastmcp

from ...support.tools import RECEIPT, document


class Names:
    """Stands in for CodeMode's sandbox. A script is the names of the tools to call."""

    async def run(self, code, *, external_functions, **_):
        return [await external_functions["call_tool"](name, {}) for name in code.split()]


@pytest.fixture
def shop(sell_tools_on):
    tools = {"x": "$0.01", "club": access_pass("$1", "1h"), "credit": tab("$0.01", "P1M", "$1")}
    shop = sell_tools_on("fastmcp", tools)
    for name in tools:
        shop.tool(lambda: "the goods", name=name)
    return shop


def test_a_search_transform_sells_as_the_tool_does(shop, caplog):
    shop.server.add_transform(RegexSearchTransform())
    result = shop.run(lambda: shop.buy("call_tool", {"name": "x"}))
    assert (result.content[0].text, result.meta[RECEIPT]["success"]) == ("the goods", True)
    assert (shop.outcomes, shop.spent) == ([("settled", None)], Decimal("0.01"))
    assert "no such tool" not in caplog.text


@pytest.mark.parametrize("is_mounted", [False, True])
def test_a_script_cannot_pay_and_is_told_to_call_the_tool_directly(shop, is_mounted):
    if is_mounted:
        shop.server, child = FastMCP("parent"), shop.server
        shop.server.mount(child)
    shop.server.add_transform(CodeMode(sandbox_provider=Names()))

    async def scenario():
        paying = await shop.sign("x")
        for meta in (None, paying):
            said = (await shop.call("execute", {"code": "x"}, meta)).model_dump_json()
            assert ("call it directly" in said, "accepts" in said, shop.ledger) == (True, False, [])
        return await shop.call("x", None, paying)

    assert (shop.run(scenario).content[0].text, shop.spent) == ("the goods", Decimal("0.01"))


def test_a_script_may_itself_be_sold(sell_tools_on):
    shop = sell_tools_on("fastmcp", {"execute": "$0.05"})
    shop.tool(lambda: "the goods", name="x")
    shop.server.add_transform(CodeMode(sandbox_provider=Names()))
    result = shop.run(lambda: shop.buy("execute", {"code": "x x"}))
    assert (result.content[0].text.count("the goods"), shop.spent) == (2, Decimal("0.05"))


def test_a_script_may_use_a_pass_and_a_tab_and_is_flagged_if_it_then_fails(shop):
    shop.server.add_transform(CodeMode(sandbox_provider=Names()))
    _, key = shop.pricing._shop.records.create_key("a buyer", "test")

    async def scenario():
        token = (await shop.buy("club")).meta["x402-pricing/pass"]
        meta = {"x402-pricing/pass": token, "x402-pricing/key": key}
        codes = ("club credit", "credit gone")
        return [(await shop.call("execute", {"code": code}, meta)).is_error for code in codes]

    assert shop.run(scenario) == [False, True]
    on_the_tab = [entry for entry in shop.ledger if entry["state"] == "tab"]
    assert [bool(entry["attention"]) for entry in on_the_tab] == [False, True]


@pytest.mark.parametrize("then", ["returns", "raises", "calls again"])
def test_the_outer_call_has_the_receipt_and_is_flagged_if_it_fails(shop, then):
    @shop.tool
    async def outer():
        result = await shop.server.call_tool("x")
        if result.is_error:
            return result
        if then == "raises":
            raise ToolError("broken")
        return "wrapped" if then == "returns" else await shop.server.call_tool("x")

    result = shop.run(lambda: shop.buy("outer"))
    [entry] = shop.ledger
    assert result.meta[RECEIPT]["transaction"] == entry["transaction"]
    assert result.is_error == bool(entry["attention"]) == (then != "returns")
    assert "accepts" not in result.model_dump_json()


def test_a_challenge_inside_an_error_gives_way_to_the_reason(shop):
    @shop.tool
    async def outer():
        raise ToolError(f"x failed: {(await shop.server.call_tool('x')).content[0].text}")

    assert document(shop.run(lambda: shop.call("outer")))["error"] == "inner_call_not_sold"


@pytest.mark.parametrize("child_has_a_price", [False, True])
def test_a_mounted_servers_search_gives_nothing_away(sell_tools_on, caplog, child_has_a_price):
    shop = sell_tools_on("fastmcp", {"docs_x": "$0.01", "x": "$0.01"})
    child = FastMCP("child", transforms=[RegexSearchTransform()])
    child.tool(lambda: "the goods", name="x")
    if child_has_a_price:
        child.add_middleware(fastmcp.PricingMiddleware(shop.pricing))
    shop.server.mount(child, namespace="docs")
    said = document(shop.run(lambda: shop.call("docs_call_tool", {"name": "x"})))
    assert said["error"] == ("Payment required" if child_has_a_price else "misconfigured")
    assert ("would give 'docs_x' away" in caplog.text) != child_has_a_price
