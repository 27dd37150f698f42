"""What FastAPI does around and after a response, with and without middleware inside ours."""

import asyncio
from contextlib import suppress
from random import Random

import httpx
import pytest
from fastapi import BackgroundTasks, Depends, FastAPI
from fastapi.responses import StreamingResponse
from starlette.middleware.gzip import GZipMiddleware

from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer

from ...support.facilitator import refusal
from ...support.servers import eventually
from ...support.shops import APP_FAILED, SELLER

PRICED = [Depends(priced("$0.01"))]


async def pass_on(request, call_next):
    return await call_next(request)


def holding_until_the_route_returns(app):
    async def middleware(scope, receive, send):
        if scope["type"] != "http":
            return await app(scope, receive, send)
        held = asyncio.Queue()
        await app(scope, receive, held.put)
        while not held.empty():
            await send(held.get_nowait())
        return None

    return middleware


@pytest.fixture(params=["", "http", "http http", "gzip http", "http gzip"])
def app(request):
    made = FastAPI()
    for name in request.param.split():
        if name == "http":
            made.middleware("http")(pass_on)
        else:
            made.add_middleware(GZipMiddleware, minimum_size=1)
    return made


@pytest.fixture
def open_shop(stack, pricing, facilitator):
    def start(app):
        shop, buyer = pricing(facilitator=facilitator.url), Buyer(facilitator.sandbox)
        app.add_middleware(PricingMiddleware, config=shop)
        url = stack.enter_context(serving(app))
        client = stack.enter_context(httpx.Client(base_url=url, headers={"connection": "close"}))
        return (
            lambda path: buyer.request(client, "GET", path),
            lambda: [(entry["state"], entry["attention"]) for entry in shop.payments()],
        )

    return start


def test_background_tasks_wait_for_the_settlement(app, open_shop, facilitator):
    done = []

    @app.get("/x", dependencies=PRICED)
    def view(tasks: BackgroundTasks, name: str):
        tasks.add_task(lambda: done.append((name, facilitator.sandbox.balance(SELLER) > 0)))

    buy, _ = open_shop(app)
    facilitator.faults["settle"].append(refusal("insufficient_funds"))
    assert [buy(f"/x?name={name}").status_code for name in ("refused", "settled")] == [402, 200]
    assert eventually(lambda: done) == [("settled", True)]


def test_a_stream_that_fails_before_its_first_byte_is_not_charged(app, open_shop, facilitator):
    async def chunks():
        await asyncio.sleep(0.01)
        raise RuntimeError("the source broke")
        yield

    app.get("/x", dependencies=PRICED)(lambda: StreamingResponse(chunks()))
    buy, outcomes = open_shop(app)
    assert buy("/x").status_code == 500
    eventually(lambda: outcomes() == [("released", None)])
    assert facilitator.calls["settle"] == 0


def test_a_commit_that_fails_after_yield_is_flagged_or_not_charged(app, open_shop):
    def session():
        yield
        raise RuntimeError("the commit failed")

    app.get("/x", dependencies=[*PRICED, Depends(session)])(lambda: "goods")
    buy, outcomes = open_shop(app)
    # Older versions of FastAPI end a dependency before the response, and newer ones after it.
    expected = ("settled", APP_FAILED) if buy("/x").status_code == 200 else ("released", None)
    eventually(lambda: outcomes() == [expected])


def test_a_failure_in_a_background_task_or_in_mid_stream_is_flagged(app, open_shop):
    async def chunks():
        yield Random(0).randbytes(200_000)  # more than an older compressor keeps back
        await asyncio.to_thread(
            eventually, lambda: len(outcomes()) == 2 and outcomes()[1][0] == "settled"
        )
        raise RuntimeError("the source broke")

    @app.get("/task", dependencies=PRICED)
    def task(tasks: BackgroundTasks):
        tasks.add_task(lambda: 1 / 0)

    app.get("/stream", dependencies=PRICED)(lambda: StreamingResponse(chunks()))
    buy, outcomes = open_shop(app)
    for path in ("/task", "/stream"):
        with suppress(httpx.RemoteProtocolError):
            buy(path)
    eventually(lambda: outcomes() == [("settled", APP_FAILED)] * 2)


def test_a_middleware_that_holds_the_response_is_not_waited_for_in_vain(open_shop):
    app = FastAPI()
    app.add_middleware(holding_until_the_route_returns)
    app.middleware("http")(pass_on)
    app.get("/x", dependencies=PRICED)(lambda: "goods")
    buy, outcomes = open_shop(app)
    assert (buy("/x").json(), outcomes()) == ("goods", [("settled", None)])
