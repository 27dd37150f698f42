"""What an idle worker shows and guards, after another process has set a price."""

import time

import pytest
from starlette.applications import Starlette
from starlette.routing import WebSocketRoute
from starlette.testclient import TestClient
from starlette.websockets import WebSocketDisconnect

from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.shop.upkeep.rounds import FRESH_FOR


@pytest.fixture
def elsewhere(pricing, operator, new_store):
    """A store, and a way to set a price in it from another process, a second ago."""
    store = new_store("sqlite")

    def set_price(route, price, **settings):
        operator(pricing(store=store, **settings)).set(route, price)
        time.sleep(FRESH_FOR)

    return store, set_price


def test_an_idle_workers_openapi_follows(sell, elsewhere, facilitator):
    store, set_price = elsewhere
    shop = sell({"GET /x": "$0.01"}, store=store)
    shop.get("/openapi.json")
    set_price("GET /x", "$0.02", facilitator=facilitator.url)
    operation = shop.get("/openapi.json").json()["paths"]["/x"]["get"]
    assert operation["x-payment-info"]["price"]["amount"] == "0.02"


def test_a_socket_is_refused_once_its_route_is_paid(market, elsewhere):
    async def endpoint(socket):
        await socket.accept()
        await socket.close()

    store, set_price = elsewhere
    app = Starlette(routes=[WebSocketRoute("/feed", endpoint)])
    client = TestClient(PricingMiddleware(app, market.pricing({"GET /feed": "$0"}, store=store)))
    with client.websocket_connect("/feed"):
        set_price("GET /feed", "$0.02", facilitator=market.sandbox)
    with pytest.raises(WebSocketDisconnect) as refused:
        client.websocket_connect("/feed").__enter__()
    assert refused.value.code == 1008
