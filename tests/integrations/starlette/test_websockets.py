"""A WebSocket at a path that has a price for another method."""

import fastapi
import pytest
from starlette.testclient import TestClient
from starlette.websockets import WebSocketDisconnect

from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware


@pytest.mark.parametrize(
    ("routes", "in_code", "opens", "warning"),
    [
        ({"POST /graphql": "$1"}, False, False, "is refused"),
        ({"GET /*": "$0", "POST /*": "$1"}, False, False, "is refused"),
        ({"POST /graphql": "$1", "GET /graphql": "$0"}, False, True, None),
        ({}, True, True, "at its path is free"),
        ({"GET /graphql": "$0"}, True, True, None),
    ],
)
def test_it_is_refused_or_warned_of(market, logged, routes, in_code, opens, warning):
    app = fastapi.FastAPI()
    app.add_middleware(PricingMiddleware, config=market.pricing(routes))
    app.post("/graphql", dependencies=[fastapi.Depends(priced("$1"))] * in_code)(lambda: None)

    @app.websocket("/graphql")
    async def socket(websocket: fastapi.WebSocket):
        await websocket.accept()
        await websocket.send_text("the goods")

    with TestClient(app) as client:
        try:
            with client.websocket_connect("/graphql") as connection:
                has_opened = connection.receive_text() == "the goods"
        except WebSocketDisconnect:
            has_opened = False
    assert (has_opened, [warning in text for text in logged()]) == (opens, [True] * bool(warning))
