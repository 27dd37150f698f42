"""What only an ASGI server or a middleware can do to a request: cancel it."""

import asyncio
from decimal import Decimal

import anyio
import httpx
import pytest
from starlette.responses import PlainTextResponse

from x402_pricing import metered
from x402_pricing.flow import has_background_flows
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from ...support.shops import APP_FAILED, NOT_DELIVERED, SELLER

START = {"type": "http.response.start", "status": 200, "headers": []}


class Slow:
    def __init__(self):
        self.sandbox, self.settling, self.go_on = Sandbox(), asyncio.Event(), asyncio.Event()
        self.get_supported = self.sandbox.get_supported

    async def verify(self, *payment):
        return self.sandbox.verify(*payment)

    async def settle(self, *payment):
        self.settling.set()
        await self.go_on.wait()
        return self.sandbox.settle(*payment)


async def with_asyncio(work, reached):
    task = asyncio.create_task(work)
    await reached.wait()
    task.cancel()
    await asyncio.wait([task])


async def with_anyio(work, reached):
    """Which goes on cancelling whatever the request awaits."""

    async def run():
        await work

    async with anyio.create_task_group() as group:
        group.start_soon(run)
        await reached.wait()
        group.cancel_scope.cancel()


each_way = pytest.mark.parametrize("cancel", [with_asyncio, with_anyio])


async def paid_scope(app, sandbox):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
        paid = Buyer(sandbox).sign(await client.get("http://shop/x"))
    headers = [(b"host", b"shop"), (b"payment-signature", paid["PAYMENT-SIGNATURE"].encode())]
    return {"type": "http", "method": "GET", "path": "/x", "headers": headers}


async def stay(*_):
    await asyncio.Event().wait()


async def take(message):
    pass


async def settled_down():
    while has_background_flows():
        await asyncio.sleep(0.01)


@each_way
@pytest.mark.parametrize(("settle", "flag"), [("after", APP_FAILED), ("before", NOT_DELIVERED)])
def test_cancelling_a_request_does_not_cancel_its_settlement(pricing, cancel, settle, flag):
    async def scenario():
        facilitator = Slow()
        shop = pricing({"routes": {"GET /x": "$0.01"}}, facilitator=facilitator, settle=settle)
        app = PricingMiddleware(PlainTextResponse("goods"), shop)
        scope = await paid_scope(app, facilitator.sandbox)
        await cancel(app(scope, stay, take), facilitator.settling)
        facilitator.go_on.set()
        for _ in range(2):  # the settlement's end starts another
            await settled_down()
            await asyncio.sleep(0.01)
        return list(shop.payments()), facilitator.sandbox.balance(SELLER)

    [entry], received = asyncio.run(scenario())
    assert (entry["state"], received, entry["attention"]) == ("settled", Decimal("0.01"), flag)
    assert entry["reason"] == "the request was cancelled"


@each_way
@pytest.mark.parametrize("has_hung_up", [False, True])
@pytest.mark.parametrize("held_up", [b"second", b"last"])
def test_a_response_that_is_cut_short_is_flagged_unless_its_buyer_left(
    market, cancel, held_up, has_hung_up
):
    async def download(scope, receive, send):
        await send(START)
        for chunk in (b"first", b"second", b"last"):
            await send({"type": "http.response.body", "body": chunk, "more_body": chunk != b"last"})

    async def scenario():
        async def send(message):
            if message.get("body") == held_up:
                reached.set()
                await stay()

        async def hang_up():
            return {"type": "http.disconnect"}

        reached, app = asyncio.Event(), PricingMiddleware(download, shop)
        scope = await paid_scope(app, market.sandbox)
        await cancel(app(scope, hang_up if has_hung_up else stay, send), reached)
        await settled_down()

    shop = market.pricing({"GET /x": "$0.01"})
    asyncio.run(scenario())
    [entry] = shop.payments()
    assert (entry["state"], entry["attention"]) == ("settled", None if has_hung_up else APP_FAILED)


@pytest.mark.parametrize(("is_stopping", "charged"), [(False, "0.5"), (True, "0")])
def test_a_stream_that_has_reported_nothing_is_never_free_and_unflagged(
    market, is_stopping, charged
):
    async def scenario():
        async def stream(scope, receive, send):
            assert scope["type"] == "http"
            await send(START)
            await send({"type": "http.response.body", "body": b"part", "more_body": True})
            reached.set()
            await stay()

        reached, app, told = asyncio.Event(), PricingMiddleware(stream, shop), asyncio.Queue()
        told.put_nowait({"type": "lifespan.startup"})
        answers = asyncio.Queue()
        lifespan = asyncio.create_task(app({"type": "lifespan"}, told.get, answers.put))
        await answers.get()
        request = asyncio.create_task(app(await paid_scope(app, market.sandbox), stay, take))
        await reached.wait()
        request.cancel()
        if not is_stopping:
            await asyncio.wait([request])
        told.put_nowait({"type": "lifespan.shutdown"})
        await lifespan

    shop = market.pricing({"GET /x": metered("$0.50")})
    asyncio.run(scenario())
    [entry] = shop.payments()
    assert (entry["charged"], bool(entry["attention"])) == (charged, is_stopping)
