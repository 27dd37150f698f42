"""Real servers that are stopped or killed in the middle of a sale."""

import asyncio
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from functools import partial

import httpx
import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from x402_pricing.ledger import under_way
from x402_pricing.ledger.notes import UNSENT
from x402_pricing.shop.upkeep import reconciling

from ..support.commands import cli
from ..support.hosts import host
from ..support.servers import eventually
from ..support.shops import APP_FAILED, START
from ..support.tools import TOOL_SERVERS

CENT = Decimal("0.01")
CHAT = {"model": "gpt-4o", "max_tokens": 500, "messages": [{"role": "user", "content": "Hello"}]}


def events_until(stop, at, http, method, path, headers, **options):
    """Calls `stop` at that event, and gives how many came in all."""
    received = 0
    with (
        suppress(httpx.TransportError),
        http.stream(method, path, headers=headers, **options) as sent,
    ):
        for line in sent.iter_lines():
            received += line.startswith("data:")
            if line and received == at:
                stop()
    return received


def hold_up_settlement(facilitator):
    settling, may_end = threading.Event(), threading.Event()

    def wait():
        settling.set()
        may_end.wait(30)

    facilitator.faults["settle"].append(wait)
    return settling, may_end


@pytest.mark.parametrize("server", ["uvicorn", "no lifespan"])
def test_a_stream_is_charged_for_what_it_delivered_before_the_server_ends(
    open_books, store, server
):
    seller = open_books(store)
    with host(server) as (process, http):
        paid = seller.buyer.sign(http.get("/stream"))
        received = events_until(process.terminate, 3, http, "GET", "/stream", paid)
        process.wait(30)
    assert 3 < received < 80
    assert seller.outcomes == [("settled", None)]
    assert seller.spent == seller.revenue == received * CENT


def test_a_models_stream_is_not_charged_as_if_its_buyer_had_left(seller):
    with host("uvicorn") as (process, http):
        paid = seller.buyer.sign(http.post("/chat", json=CHAT))
        received = events_until(process.terminate, 3, http, "POST", "/chat", paid, json=CHAT)
        process.wait(30)
    [entry] = seller.ledger
    assert (entry["state"], entry["usage"]["output_tokens"]) == ("settled", received)
    assert entry["usage"]["input_tokens"] < 20


def test_a_settlement_under_way_is_finished_and_its_lost_response_is_flagged(seller):
    settling, may_end = hold_up_settlement(seller.facilitator)
    with host("uvicorn") as (process, http), ThreadPoolExecutor() as pool:
        buying = pool.submit(seller.buyer.request, http, "GET", "/x")
        settling.wait(30)
        process.terminate()
        assert buying.result().status_code == 500
        may_end.set()
        process.wait(30)
    assert seller.outcomes == [("settled", APP_FAILED)]
    assert seller.spent == seller.revenue > 0


@pytest.mark.parametrize(("era", "grace"), [("legacy", "1"), ("legacy", "4"), ("auto", "1")])
@pytest.mark.parametrize("kind", TOOL_SERVERS)
def test_a_tools_settlement_is_finished_and_its_lost_result_is_flagged(
    seller, monkeypatch, kind, era, grace
):
    monkeypatch.setenv("KIND", kind)
    settling, may_end = hold_up_settlement(seller.facilitator)

    async def buy(url):
        async with (
            httpx2.AsyncClient(timeout=10) as http,
            Client(streamable_http_client(url, http_client=http), mode=era, cache=None) as client,
        ):
            paying = seller.buyer.sign(await client.call_tool("quick"))
            return await client.call_tool("quick", meta=paying, read_timeout_seconds=8)

    server = host("tools", "--timeout-graceful-shutdown", grace)
    with server as (process, http), ThreadPoolExecutor() as pool:
        pool.submit(http.get, "/wait")  # so that it uses all of its timeout
        buying = pool.submit(asyncio.run, buy(f"{http.base_url}/mcp"))
        assert settling.wait(30)
        process.terminate()
        time.sleep(2)
        may_end.set()
        process.wait(30)
        assert buying.exception()
    assert (seller.outcomes, seller.revenue) == ([("settled", APP_FAILED)], CENT)


def reconciled(seller):
    def has_ended():
        cli("payments", "reconcile", "--older-than", 0)
        return seller.states != ["pending"]

    eventually(has_ended)
    return seller.ledger[0]


def kill(process):
    return lambda: os.killpg(process.pid, signal.SIGKILL)


def test_a_killed_workers_stream_is_charged_for_what_it_had_noted(open_books, store):
    seller = open_books(store)
    with host("uvicorn") as (process, http):
        paid = seller.buyer.sign(http.get("/stream"))
        received = events_until(kill(process), 40, http, "GET", "/stream", paid)
    entry = reconciled(seller)
    assert (entry["state"], entry["attention"]) == ("settled", None)
    assert 10 * CENT <= seller.spent == Decimal(entry["charged"]) <= (received + 1) * CENT
    assert seller.revenue == seller.spent
    assert (entry["status"], 80 <= entry["cut_off"] <= (received + 1) * 10) == (200, True)


@pytest.mark.parametrize("path", ["/slow", "/stream", "/stream/fixed"])
@pytest.mark.parametrize("server", ["uvicorn", "gunicorn", "uwsgi"])
def test_each_server_tells_of_a_buyer_who_has_gone(seller, server, path):
    with host(server) as (_, http):
        whole = seller.buyer.request(http, "GET", path, headers={"count": "3"})
        paid = seller.buyer.sign(http.get(path)) | {"count": "25"}
        with (
            suppress(httpx.ReadTimeout),
            http.stream("GET", path, headers=paid, timeout=0.5) as sent,
        ):
            next(sent.iter_raw())
        eventually(lambda: seller.ledger[1]["cut_off"] is not None)
    first, second = seller.ledger
    assert (whole.status_code, first["status"], first["cut_off"]) == (200, 200, None)
    assert second["cut_off"] == 0 if path == "/slow" else 9 <= second["cut_off"] < 200


@pytest.mark.parametrize("server", ["gunicorn", "uwsgi"])
def test_a_wsgi_server_that_ends_its_worker_leaves_no_stream_unpaid(seller, server):
    with host(server) as (process, http):
        paid = seller.buyer.sign(http.get("/stream"))
        stop = (
            process.terminate
            if server == "gunicorn"
            else lambda: process.send_signal(signal.SIGINT)
        )
        received = events_until(stop, 30, http, "GET", "/stream", paid)
        process.wait(30)
    assert reconciled(seller)["state"] == "settled"
    assert 10 * CENT <= seller.spent <= (received + 1) * CENT < 80 * CENT


def test_a_killed_workers_stream_goes_on_its_tab_and_a_live_ones_is_left_alone(seller):
    key = {"x-api-key": seller.records.create_key("acme", "test")[1]}
    while_alive = []

    def look_then_kill():
        cli("payments", "reconcile", "--older-than", 0)
        while_alive.extend(seller.states)
        kill(process)()

    with host("uvicorn") as (process, http):
        events_until(look_then_kill, 30, http, "GET", "/stream/on-tab", key)
    entry = reconciled(seller)
    assert (while_alive, entry["state"]) == (["pending"], "tab")
    with host("uvicorn") as (_, http):
        assert http.get("/pricing/tab", headers=key).json()["balance"] == entry["charged"] != "0"


def test_a_killed_workers_stream_from_a_model_is_charged_by_its_text(seller):
    with host("gunicorn") as (process, http):
        paid = seller.buyer.sign(http.post("/chat", json=CHAT))
        received = events_until(kill(process), 30, http, "POST", "/chat", paid, json=CHAT)
    entry = reconciled(seller)
    assert (entry["state"], entry["estimated"]) == ("settled", True)
    assert 0 < entry["usage"]["output_tokens"] <= received + 1


def test_a_killed_workers_stream_that_cannot_be_settled_is_flagged(seller):
    with host("uvicorn") as (process, http):
        paid = seller.buyer.sign(http.get("/stream"))
        events_until(kill(process), 30, http, "GET", "/stream", paid)
    seller.facilitator.sandbox._add(seller.buyer.address, -START)
    assert reconciled(seller)["attention"]


def unsent(seller):
    return seller.pricing._shop.store.count(UNSENT)


@pytest.mark.parametrize("path", ["/slow", "/stream/fixed"])
@pytest.mark.parametrize("server", ["uvicorn", "gunicorn"])
def test_a_paid_response_is_flagged_if_its_worker_is_killed_and_only_then(
    open_books, store, server, path
):
    seller = open_books(store)
    with host(server) as (process, http), ThreadPoolExecutor() as pool:
        served = pool.submit(seller.buyer.request, http, "GET", path, headers={"count": "25"})
        eventually(lambda: unsent(seller))
        assert cli("payments", "reconcile", "--older-than", 0).code == 0
        assert served.result().status_code == 200
        eventually(lambda: not unsent(seller))
        pool.submit(seller.buyer.request, http, "GET", path)
        eventually(lambda: unsent(seller))
        kill(process)()
    eventually(lambda: cli("payments", "reconcile", "--older-than", 0).code == 1)
    assert (seller.outcomes, unsent(seller)) == ([("settled", None), ("settled", APP_FAILED)], 0)


@pytest.mark.parametrize("path", ["/x", "/slow"])
@pytest.mark.parametrize("server", ["uvicorn", "gunicorn"])
def test_a_response_that_waits_for_on_settled_is_flagged_if_its_worker_is_killed_and_only_then(
    seller, monkeypatch, server, path
):
    monkeypatch.setenv("SLOW_CALLBACK", "1")
    with host(server) as (process, http), ThreadPoolExecutor() as pool:
        buy = partial(seller.buyer.request, http, "GET", path, headers={"count": "0"})
        assert buy().status_code == 200
        eventually(lambda: not unsent(seller))
        pool.submit(buy)
        eventually(lambda: unsent(seller))
        kill(process)()
    eventually(lambda: cli("payments", "reconcile", "--older-than", 0).code == 1)
    assert seller.outcomes == [("settled", None), ("settled", APP_FAILED)]


def test_another_worker_does_all_that_by_itself(seller, sell_on, monkeypatch):
    for name, seconds in {"ROUND_EVERY": 0.1, "LEAST_AGE": 0, "SILENT_FOR": 0.3}.items():
        monkeypatch.setattr(reconciling, name, seconds)
    monkeypatch.setattr(under_way, "VOUCHED_FOR", 0)
    with host("uvicorn") as (process, http), ThreadPoolExecutor() as pool:
        pool.submit(seller.buyer.request, http, "GET", "/slow")
        eventually(lambda: unsent(seller))
        events_until(
            kill(process), 30, http, "GET", "/stream", seller.buyer.sign(http.get("/stream"))
        )
    sell_on("asgi", {"GET /x": "$0.01"}).get("/x")
    eventually(lambda: seller.outcomes == [("settled", APP_FAILED), ("settled", None)])
