"""What is particular to tools. The tests marked `tools_too` cover what they share with routes."""

import asyncio
import base64
import json
from decimal import Decimal
from uuid import uuid4

import fastmcp
import pytest
from mcp import Client
from pydantic import BaseModel
from x402.extensions.bazaar import validate_and_extract

from x402_pricing import access_pass, free_tier, match, metered, per_unit, surge, tab, tokens, when
from x402_pricing.integrations.mcp import get_payment

from ...support import models
from ...support.operators import admin_of
from ...support.tools import PAYMENT, RECEIPT, document

PER_PAGE = {"render": per_unit("$0.01", "body.pages")}
RISING = surge("$0.01", alpha=1, tiers=[(0, 1), (100, 101)])


class Rendered(BaseModel):
    pages: int
    payer: str


def render(pages: int, title: str = "") -> Rendered:
    """Render a document."""
    return Rendered(pages=pages, payer=get_payment().payer)


def test_a_paid_result_keeps_its_structure_and_gains_a_receipt(sell_tools):
    shop = sell_tools(PER_PAGE)
    shop.tool(render)

    async def scenario():
        challenge = await shop.call("render", {"pages": 3})
        asked = document(challenge)
        assert (asked["x402Version"], asked["resource"]["url"]) == (2, "mcp://tool/render")
        assert (asked["accepts"][0]["amount"], challenge.structured_content) == ("30000", None)
        [listed] = (await shop.client.list_tools()).tools
        assert list(listed.output_schema["properties"]) == ["pages", "payer"]
        return await shop.buy("render", {"pages": 3})

    result = shop.run(scenario)
    assert result.structured_content == {"pages": 3, "payer": shop.buyer.address}
    [entry] = shop.ledger
    assert (entry["route"], entry["state"], shop.spent) == (
        "TOOL render",
        "settled",
        Decimal("0.03"),
    )
    assert result.meta[RECEIPT]["transaction"] == entry["transaction"]
    assert result.meta["x402-pricing/payment-id"] == entry["id"]


def test_a_tool_with_no_schema_has_its_challenge_as_structured_content_too(sell_tools):
    shop = sell_tools({"plain": "$0.01"})
    shop.tool(lambda: "text", name="plain")
    challenge = shop.run(lambda: shop.call("plain"))
    assert challenge.structured_content == document(challenge)


def test_a_tool_with_no_price_is_untouched(sell_tools):
    shop = sell_tools(PER_PAGE | {"gift": "$0"})
    shop.tool(render)
    shop.tool(lambda: "hello", name="hello", description="Greets.")
    shop.tool(lambda: get_payment().state, name="gift")

    async def scenario():
        return [await shop.call(name) for name in ("hello", "gift")], await shop.descriptions()

    results, described = shop.run(scenario)
    assert [result.content[0].text for result in results] == ["hello", "free"]
    with pytest.raises(ValueError, match="asks for no payment: 'hello'"):
        shop.buyer.sign(results[0])
    assert not any("x402" in key for result in results for key in result.meta or ())
    assert (described["hello"], described["gift"], shop.ledger) == ("Greets.", "Price: free.", [])


def test_a_quote_covers_the_tool_and_its_arguments_and_nothing_else(sell_tools):
    shop = sell_tools({"render": RISING, "other": RISING})
    shop.tool(render)
    shop.tool(render, name="other")

    async def scenario():
        paying = await shop.sign("render", {"pages": 1, "title": "a"})
        await shop.call("other", {"pages": 1})  # its price moves too
        for name, arguments in (
            ("render", {"pages": 9, "title": "a"}),
            ("other", {"pages": 1, "title": "a"}),
        ):
            assert document(await shop.call(name, arguments, paying))["error"] == "quote_mismatch"
        return await shop.call("render", {"title": "a", "pages": 1}, paying | {"trace": "new"})

    assert (shop.run(scenario).is_error, shop.spent) == (False, Decimal("0.01"))


def test_copies_of_a_payment_run_the_tool_once_and_are_not_asked_to_pay_again(sell_tools):
    shop = sell_tools({"slow": "$0.01"})
    runs, refused = [], []

    @shop.tool
    async def slow() -> str:
        runs.append(1)
        while len(refused) < 4:
            await asyncio.sleep(0.01)
        return "done"

    async def scenario():
        paying = await shop.sign("slow")
        for call in asyncio.as_completed([shop.call("slow", None, paying) for _ in range(5)]):
            if (result := await call).is_error:
                refused.append(document(result))

    shop.run(scenario)
    assert [(each["error"], "accepts" in each) for each in refused] == [
        ("payment_in_progress", False)
    ] * 4
    assert (runs, shop.spent) == ([1], Decimal("0.01"))


def test_arguments_that_the_tool_refuses_are_not_charged(sell_tools):
    shop = sell_tools({"render": "$0.01"})
    shop.tool(render)
    assert shop.run(lambda: shop.buy("render", {"pages": "many"})).is_error
    assert (shop.states, shop.spent) == (["released"], 0)


def test_a_tool_that_raises_after_settling_first_still_gives_the_receipt(sell_tools):
    shop = sell_tools({"broken": {"price": "$0.01", "settle": "before"}})
    shop.tool(lambda: 1 / 0, name="broken")
    result = shop.run(lambda: shop.buy("broken"))
    assert (result.is_error, result.meta[RECEIPT]["success"]) == (True, True)
    assert "refund" in shop.ledger[0]["attention"]


@pytest.mark.parametrize(
    ("payment", "problem"),
    [
        (7, "is neither an object nor base64 text"),
        ('{"x402Version": 2}', "is text, but not base64"),
        ("café", "is text, but not base64"),
        ("//79", "is not base64 of JSON"),
        ("eyJ4NDAyVmVyc2lvbiI6Mn0=", "is not an x402 payment"),
        pytest.param("A" * 32_772, "over the limit", id="long text"),
        ({"x402Version": 2}, "is not an x402 payment"),
        ({"x402Version": 1, "scheme": "exact", "network": "base", "payload": {}}, "send version 2"),
        ({"x402Version": 2, "padding": "x" * 30_000}, "over the limit"),
    ],
)
def test_what_is_no_payment_is_named(sell_tools, payment, problem):
    shop = sell_tools(PER_PAGE)
    shop.tool(render)
    result = shop.run(lambda: shop.call("render", {"pages": 1}, {PAYMENT: payment}))
    refusal = document(result)
    assert (refusal["error"], "accepts" in result.model_dump_json()) == ("invalid_payment", False)
    assert problem in refusal["message"]


@pytest.mark.parametrize(
    ("words", "encoding"), [("café", "latin-1"), ("café", "utf-8"), ("天气", "latin-1")]
)
def test_a_client_that_reads_meta_and_pays_in_base64_can_buy(sell_tools, words, encoding):
    """As Cloudflare's does. It echoes the resource and the extensions through `btoa`."""
    listed = {"description": words, "resource": f"https://shop.example/{words}"}
    shop = sell_tools({"render": {"price": "$0.01", "bazaar": {"output": {"a": words}}, **listed}})
    shop.tool(render)

    async def scenario():
        challenge = await shop.call("render", {"pages": 1})
        asked = challenge.meta["x402/error"]
        assert asked["accepts"] == document(challenge)["accepts"]
        payment = shop.buyer.sign(challenge)[PAYMENT]
        payment |= {"resource": asked["resource"], "extensions": asked["extensions"]}
        text = base64.b64encode(json.dumps(payment, ensure_ascii=False).encode(encoding)).decode()
        return await shop.call("render", {"pages": 1}, {PAYMENT: text})

    assert (shop.run(scenario).meta[RECEIPT]["success"], shop.spent) == (True, Decimal("0.01"))
    assert shop.facilitator.last_request["paymentPayload"]["resource"]["description"] == words


@pytest.mark.parametrize("is_async", [False, True])
def test_a_tool_names_its_metered_charge(sell_tools, is_async):
    shop = sell_tools({"count": metered("$0.50", unit="$0.001")})

    def count(words: int) -> str:
        get_payment().charge(quantity=words)
        return "counted"

    async def count_later(words: int) -> str:
        return count(words)

    shop.tool(count_later if is_async else count, name="count")
    result = shop.run(lambda: shop.buy("count", {"words": 123}))
    assert (result.meta[RECEIPT]["amount"], shop.spent) == ("123000", Decimal("0.123"))


@pytest.mark.parametrize("returns", [dict, str])
def test_a_models_usage_is_read_from_the_result(sell_tools, returns):
    shop = sell_tools({"chat": tokens("openai", markup="20%")})

    @shop.tool
    def chat(
        model: str, messages: list[dict], max_tokens: int
    ) -> dict[str, object] if returns is dict else str:
        return models.openai_reply() if returns is dict else json.dumps(models.openai_reply())

    messages = [{"role": "user", "content": "Say hello. " * 20}]
    shop.run(lambda: shop.buy("chat", {"model": "gpt-4o", "messages": messages, "max_tokens": 100}))
    assert (shop.spent, shop.ledger[0]["estimated"]) == (Decimal("0.00048"), False)


def test_a_pass_a_key_and_a_free_tier_travel_in_meta(sell_tools):
    shop = sell_tools(
        {
            "club": access_pass("$1", "1h"),
            "credit": tab("$0.01", "P1M", "$1"),
            "trial": free_tier("$0.01", 1, "1h"),
        }
    )
    for name in ("club", "credit", "trial"):
        shop.tool(lambda: "the goods", name=name)
    _, key = shop.pricing._shop.records.create_key("a buyer", "test")

    async def scenario():
        token = (await shop.buy("club")).meta["x402-pricing/pass"]
        assert not (await shop.call("club", None, {"x402-pricing/pass": token})).is_error
        assert not (await shop.call("credit", None, {"x402-pricing/key": key})).is_error
        assert await shop.price("credit", None, {"x402-pricing/key": 7}) == "$0.01"
        return [await shop.call("trial") for _ in range(2)]

    free, refused = shop.run(scenario)
    assert (free.is_error, free.meta["x402-pricing/free-tier"]["remaining"]) == (False, 0)
    assert (document(refused)["price"], shop.spent) == ("$0.01", 1)
    assert 0 < refused.meta["x402-pricing/free-tier"]["reset"] <= 3600


def test_json_sent_as_text_is_priced_as_the_tool_will_see_it(sell_tools):
    by_size = match(when({"body.options.size": "large"}, "$0.50"), fallback="$0.01")
    shop = sell_tools(
        {"draw": by_size, "echo": lambda request: Decimal("0.01") * len(request.body["text"])}
    )

    @shop.tool
    def draw(options: dict[str, str]) -> str:
        return options["size"]

    @shop.tool
    def echo(text: str | None) -> str:
        return text

    async def scenario():
        return await shop.buy("draw", {"options": ' {"size": "large"}'}), await shop.buy(
            "echo", {"text": "[1,2]"}
        )

    drawn, echoed = shop.run(scenario)
    assert echoed.content[0].text == "[1,2]"
    # FastMCP parses no such text, so there the tool refuses it.
    assert (drawn.is_error, shop.spent) == (
        (False, Decimal("0.55")) if shop.kind == "mcp" else (True, Decimal("0.05"))
    )


def test_bazaar_lists_a_tool_with_its_own_schema(sell_tools):
    shop = sell_tools({"render": {"price": "$0.01", "bazaar": True}})
    shop.tool(render)
    shop.run(lambda: shop.buy("render", {"pages": 1}))
    declared = shop.facilitator.last_request["paymentPayload"]["extensions"]["bazaar"]
    assert validate_and_extract(declared).valid
    listed = declared["info"]["input"]
    assert (listed["type"], listed["toolName"], listed["inputSchema"]["required"]) == (
        "mcp",
        "render",
        ["pages"],
    )


@pytest.mark.parametrize(
    ("keys", "proxies", "listed_at"),
    [
        ({}, [], "{url}/shop/mcp"),
        ({}, ["127.0.0.1"], "https://public.example/shop/mcp"),
        ({"resource": "https://mine.example/mcp"}, ["127.0.0.1"], "https://mine.example/mcp"),
    ],
)
@pytest.mark.parametrize("protocol", ["auto"])
def test_bazaar_lists_a_tool_at_its_servers_url(sell_tools, keys, proxies, listed_at, caplog):
    tools = {"render": {"price": "$0.01", "bazaar": True, **keys}}
    shop = sell_tools(tools, trusted_proxies=proxies)
    shop.tool(render)
    shop.mount, shop.query = "/shop", "?token=secret"
    shop.headers = {"x-forwarded-host": "public.example", "x-forwarded-proto": "https"}
    shop.run(lambda: shop.buy("render", {"pages": 1}))
    resource = shop.facilitator.last_request["paymentPayload"]["resource"]
    assert resource["url"] == listed_at.format(url=shop.url)
    assert "nobody can connect" not in caplog.text


@pytest.mark.parametrize("protocol", ["auto"])
def test_bazaar_asks_for_a_resource_where_a_tool_has_no_address(sell_tools, caplog):
    name = f"local_{uuid4().hex}"  # since a process is warned once
    shop = sell_tools({name: {"price": "$0.01", "bazaar": True}})
    shop.tool(lambda: "the goods", name=name)

    async def scenario():
        async with (Client if shop.kind == "mcp" else fastmcp.Client)(shop.server) as client:
            call = client.call_tool if shop.kind == "mcp" else client.call_tool_mcp
            return [await call(name, {}) for _ in range(2)]

    assert document(asyncio.run(scenario())[0])["resource"]["url"] == f"mcp://tool/{name}"
    assert caplog.text.count("give it the server's URL as resource") == 1


def test_the_dashboard_knows_tools_and_http_directories_do_not(sell_tools):
    shop = sell_tools(PER_PAGE)
    admin = admin_of(shop.pricing)
    tried = admin.post(
        "/dashboard/try", json={"method": "TOOL", "url": "render", "body": '{"pages": 4}'}
    )
    assert (tried.json()["route"], tried.json()["price"]) == ("TOOL render", "$0.04")
    assert [each["route"] for each in admin.get("/dashboard/routes").json()["routes"]] == [
        "TOOL render"
    ]
    assert shop.pricing._shop.routes.listed("") == []
