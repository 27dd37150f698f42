"""Our threads and our event loop keep out of the app's way."""

import asyncio
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import httpx
import pytest
from starlette.responses import PlainTextResponse

from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from .support.servers import ROOT, at_once, eventually, free_port, process_on, redis_server
from .support.shops import SELLER


def test_slow_settlements_starve_neither_the_store_nor_the_apps_threads(pricing, store, stack):
    settling, may_finish = [], threading.Event()

    class Slow(Sandbox):
        def settle(self, payload, requirements):
            settling.append(payload)
            may_finish.wait(60)
            return super().settle(payload, requirements)

    async def app(scope, receive, send):
        if scope["type"] == "http":
            await PlainTextResponse(await asyncio.to_thread(str, "ok"))(scope, receive, send)

    shop = pricing({"routes": {"GET /x": "$0.01"}}, facilitator=Slow("$1"), store=store)
    url = stack.enter_context(serving(PricingMiddleware(app, shop)))
    http = stack.enter_context(httpx.Client(base_url=url, timeout=60))
    buyers = stack.enter_context(ThreadPoolExecutor(50))
    stack.callback(may_finish.set)

    bought = [buyers.submit(Buyer().request, http, "GET", "/x") for _ in range(50)]
    eventually(lambda: len(settling) == 50)
    assert http.get("/free").text == "ok"
    first_id = next(shop.payments())["id"]
    assert http.get(f"/pricing/receipts/{first_id}").json()["state"] == "pending"
    may_finish.set()
    assert [purchase.result().status_code for purchase in bought] == [200] * 50


@pytest.mark.parametrize("preload", ["", "--preload"])
def test_under_gevent_async_callbacks_leave_no_loop_for_django_to_see(
    facilitator, stack, monkeypatch, preload
):
    monkeypatch.setenv("X402_PAY_TO", SELLER)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    # A store over the network, so that greenlets switch while one of them reads it.
    monkeypatch.setenv("X402_STORE", stack.enter_context(redis_server()).url)
    port = free_port()
    command = f"gunicorn tests.support.worker_apps:for_gevent() -k gevent -b 127.0.0.1:{port}"
    command += f" --graceful-timeout 45 {preload}"
    server = stack.enter_context(process_on(port, [sys.executable, "-m", *command.split()]))
    http = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=90))

    # First requests that come together would meet at any lock made before gevent's patch.
    first = [stack.enter_context(closing(HTTPConnection("127.0.0.1", port, 20))) for _ in range(10)]
    for connection in first:
        connection.connect()
    for connection in first:
        connection.request("GET", "/x", headers={"Connection": "close"})
    for connection in first:
        with connection.getresponse() as response:
            assert response.status == 402

    def buy_and_browse(_):
        bought = Buyer(facilitator.sandbox).request(http, "GET", "/x")
        return bought.status_code, http.get("/free").status_code

    assert at_once(30, buy_and_browse) == [(200, 200)] * 30
    http.close()
    server.terminate()
    assert server.wait(30) == 0  # before it would kill a worker that hangs as it exits
    assert len(Path("handled.log").read_text().splitlines()) == 30
