"""Tools that FastMCP makes from the routes of an app."""

import asyncio
import json
import threading
from decimal import Decimal

import httpx2
import pytest
from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse, StreamingResponse
from fastmcp import FastMCP
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from pydantic import BaseModel

from x402_pricing import access_pass, free_tier, metered, per_unit, tab, tokens
from x402_pricing.integrations import fastmcp, starlette
from x402_pricing.integrations.fastapi import priced

from ...support import models
from ...support.facilitator import refusal
from ...support.servers import eventually
from ...support.tools import PAYMENT, RECEIPT, document


class Item(BaseModel):
    name: str


@pytest.fixture
def protocol():
    return "auto"


@pytest.fixture
def sell_api(sell_tools_on):
    def start(api, tools=None, **settings):
        shop = sell_tools_on("fastmcp", tools or {}, **settings)
        api.add_middleware(starlette.PricingMiddleware, config=shop.pricing)
        shop.server = FastMCP.from_fastapi(api, middleware=shop.server.middleware)
        return shop

    return start


def api_with(price=None, runs=None, **keys):
    api = FastAPI()
    dependencies = [Depends(priced(price, **keys))] if price else []

    @api.get("/items/{name}", operation_id="item", dependencies=dependencies)
    def item(name: str, request: Request, count: int = 1) -> Item:
        payment = request.scope["x402_pricing.payment"]
        payment.charge("$0.002")
        if runs is not None:
            runs.append(name)
        if name == "missing":
            raise HTTPException(404)
        return JSONResponse({"the goods": 1}) if name == "odd" else Item(name=str(payment.id))

    return api


@pytest.mark.parametrize("where", ["in code", "GET /items/{id}", "/items/*"])
@pytest.mark.parametrize(
    ("tool", "spent", "sold"),
    [
        ("$0.07", "0.07", "TOOL"),
        (None, "0.05", "/"),
        ("$0", "0.05", "/"),
        (lambda request: "$0", "0.05", "/"),
    ],
)
def test_it_is_sold_once(sell_api, where, tool, spent, sold):
    in_code = where == "in code"
    routes = {} if in_code else {where: "$0.05"}
    shop = sell_api(api_with(in_code and "$0.05"), tool and {"item": tool}, routes=routes)

    async def scenario():
        challenge = await shop.call("item", {"name": "a"})
        asked = document(challenge)
        assert (asked["price"], asked["resource"]["url"]) == (f"${spent}", "mcp://tool/item")
        assert challenge.meta["x402/error"]["accepts"] == asked["accepts"]
        return await shop.call("item", {"name": "a"}, shop.buyer.sign(challenge))

    result = shop.run(scenario)
    [entry] = shop.ledger
    assert (result.structured_content, shop.spent) == ({"name": entry["id"]}, Decimal(spent))
    assert (result.meta[RECEIPT]["transaction"], sold in entry["route"]) == (
        entry["transaction"],
        True,
    )


@pytest.mark.parametrize("priced_in", ["parent", "child", "route"])
def test_it_is_sold_once_through_a_mount(sell_api, priced_in):
    tools = {"parent": {"api_item": "$0.05"}, "child": {"item": "$0.05"}, "route": {}}[priced_in]
    shop = sell_api(api_with("$0.05"), tools)
    child, shop.server = shop.server, FastMCP(middleware=[fastmcp.PricingMiddleware(shop.pricing)])
    shop.server.mount(child, namespace="api")
    result = shop.run(lambda: shop.buy("api_item", {"name": "a"}))
    assert (result.structured_content, shop.spent) == (
        {"name": shop.ledger[0]["id"]},
        Decimal("0.05"),
    )


@pytest.mark.parametrize(
    ("price", "keys", "spent"),
    [
        (per_unit("$0.01", "query.count"), {}, "0.03"),
        (metered("$0.50"), {}, "0.002"),
        ("$0.05", {"settle": "before"}, "0.05"),
        ("$0.05", {"bazaar": True}, "0.05"),
    ],
)
def test_a_route_keeps_its_kind_of_price(sell_api, price, keys, spent):
    shop = sell_api(api_with(price, **keys))
    result = shop.run(lambda: shop.buy("item", {"name": "a", "count": 3}))
    assert (result.meta[RECEIPT]["success"], shop.spent) == (True, Decimal(spent))
    assert "bazaar" not in json.dumps(shop.facilitator.last_request)


def test_a_routes_usage_is_read_from_its_own_response(sell_api):
    api = FastAPI()

    class Chat(BaseModel):
        model: str
        messages: list[dict]
        max_tokens: int

    @api.post("/chat", operation_id="chat", dependencies=[Depends(priced(tokens("openai")))])
    def chat(asked: Chat):
        events = [f"data: {json.dumps(models.openai_reply())}\n\n", "data: [DONE]\n\n"]
        return StreamingResponse(iter(events), media_type="text/event-stream")

    shop, messages = sell_api(api), [{"role": "user", "content": "Say hello. " * 20}]
    shop.run(lambda: shop.buy("chat", {"model": "gpt-4o", "messages": messages, "max_tokens": 100}))
    assert (shop.spent, shop.ledger[0]["estimated"]) == (Decimal("0.0004"), False)


def test_a_routes_pass_travels_in_meta(sell_api):
    shop = sell_api(api_with(access_pass("$1", "1h")))

    async def scenario():
        token = (await shop.buy("item", {"name": "a"})).meta["x402-pricing/pass"]
        return await shop.call("item", {"name": "b"}, {"x402-pricing/pass": token})

    assert (shop.run(scenario).is_error, shop.spent) == (False, 1)


def test_a_key_opens_a_routes_tab(sell_api):
    shop = sell_api(api_with(tab("$0.01", "P1M", "$1")))
    _, key = shop.pricing._shop.records.create_key("a buyer", "test")
    shop.headers = {"authorization": f"Bearer {key}"}
    assert not shop.run(lambda: shop.call("item", {"name": "a"})).is_error
    assert shop.states == ["tab"]


def test_a_routes_free_tier_is_counted(sell_api):
    shop = sell_api(api_with(free_tier("$0.01", 1, "1h")))

    async def scenario():
        return [await shop.call("item", {"name": "a"}) for _ in range(2)]

    free, refused = shop.run(scenario)
    assert (free.is_error, document(refused)["price"]) == (False, "$0.01")
    assert [each.meta["x402-pricing/free-tier"]["remaining"] for each in (free, refused)] == [0, 0]


@pytest.mark.parametrize("tools", [{}, {"item": "$0.05"}])
@pytest.mark.parametrize("name", ["missing", "odd"])
def test_a_failure_is_not_charged(sell_api, tools, name):
    shop = sell_api(api_with("$0.05"), tools)
    result = shop.run(lambda: shop.buy("item", {"name": name}))
    assert (result.is_error, shop.states, shop.spent) == (True, ["released"], 0)
    assert "the goods" not in result.model_dump_json()


@pytest.mark.parametrize("settle", ["before", "after"])
def test_a_failed_settlement_withholds_the_routes_goods(sell_api, settle):
    runs = []
    shop = sell_api(api_with("$0.05", runs, settle=settle))
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    result = shop.run(lambda: shop.buy("item", {"name": "a"}))
    assert (document(result)["status"], result.structured_content) == (402, None)
    assert (shop.states, runs) == (["refused"], ["a"] if settle == "after" else [])


def test_a_routes_faults_are_a_tools_and_a_cancelled_call_is_released(sell_api):
    api, begun = FastAPI(), threading.Event()

    @api.get("/slow", operation_id="slow", dependencies=[Depends(priced("$0.05"))])
    async def slow():
        begun.set()
        await asyncio.sleep(60)

    shop = sell_api(api)

    async def scenario():
        paying = await shop.sign("slow")
        first = asyncio.ensure_future(shop.call("slow", None, paying))
        await asyncio.to_thread(begun.wait, 20)
        faults = [document(await shop.call("slow", None, meta)) for meta in (paying, {PAYMENT: 7})]
        first.cancel()
        await asyncio.to_thread(eventually, lambda: shop.states == ["released"])
        return [(each["error"], each["status"], each.get("retryAfter")) for each in faults]

    assert shop.run(scenario) == [("payment_in_progress", 409, 5), ("invalid_payment", 400, None)]


@pytest.mark.parametrize("routes", [{}, {"/items/*": "$0"}, {"GET /items/all": "$5"}])
def test_an_argument_does_not_lead_a_cheap_tool_to_a_dear_route(sell_api, routes):
    api = FastAPI()
    api.get("/items/all", dependencies=[Depends(priced("$5"))])(lambda: "the goods")
    api.include_router(api_with("$0.01").router)
    shop = sell_api(api, {"item": "$0.01"}, routes=routes)
    result = shop.run(lambda: shop.buy("item", {"name": "all"}))
    assert (result.is_error, shop.spent) == (True, 0)
    assert not any(word in result.model_dump_json() for word in ("the goods", "accepts"))


@pytest.mark.parametrize("caller", ["tool", "handler"])
def test_another_request_gets_nothing_free(sell_api, caller):
    runs = []
    api = api_with("$5", runs)

    async def fetch() -> dict[str, int]:
        transport = httpx2.ASGITransport(api)
        async with httpx2.AsyncClient(transport=transport, base_url="http://fastapi") as client:
            return {"status": (await client.get("/items/a")).status_code}

    if caller == "handler":
        api.get("/fetch", operation_id="fetch")(fetch)
    shop = sell_api(api, {"fetch": "$0.01"})
    if caller == "tool":
        shop.tool(fetch)
    assert (shop.run(lambda: shop.buy("fetch")).structured_content, runs) == ({"status": 402}, [])


@pytest.mark.parametrize("price", [None, "$0.05"])
def test_the_app_sees_no_credentials(sell_api, price):
    api = FastAPI()

    @api.get("/echo", operation_id="echo", dependencies=[Depends(priced(price))] if price else [])
    def echo(request: Request):
        return dict(request.headers)

    shop, held = sell_api(api), {"x402-pricing/key": "x402k_secret"}
    shop.headers = {"payment-pass": "secret"}

    async def scenario():
        return await shop.call("echo", None, held | (await shop.sign("echo") if price else {}))

    seen = shop.run(scenario).structured_content
    assert seen.keys() & {"payment-signature", "payment-pass", "x-api-key", "host"} == {"host"}


@pytest.mark.parametrize("tools", [{}, {"item": "$0.05"}])
def test_beside_a_cache_a_tool_needs_its_own_price(sell_api, caplog, tools):
    shop = sell_api(api_with("$0.05"), tools)
    shop.server.add_middleware(ResponseCachingMiddleware())

    async def scenario():
        if tools:
            assert not (await shop.buy("item", {"name": "a"})).is_error
        return await shop.call("item", {"name": "a"})

    assert document(shop.run(scenario))["error"] == (
        "Payment required" if tools else "misconfigured"
    )
    assert ("give the tool a price" in caplog.text) == (not tools)
