"""`settle="before"` comes after all that FastAPI checks, and before any kind of handler."""

from decimal import Decimal

import pytest
from fastapi import APIRouter, Depends, FastAPI, Header, HTTPException, Request
from fastapi.testclient import TestClient
from pydantic import BaseModel

from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

from ...support.shops import SELLER

UPFRONT = {"price": "$0.50", "settle": "before"}
GOOD = {"json": {"title": "x"}, "params": {"copies": 1}, "headers": {"user": "one"}}


class Job(BaseModel):
    title: str


def login(user: str = Header()):
    if user != "one":
        raise HTTPException(403)


@pytest.mark.parametrize("priced_in", ["code", "settings", "accepts"])
@pytest.mark.parametrize("placed", ["app", "router", "mount"])
@pytest.mark.parametrize("is_async", [False, True])
def test_what_never_reaches_the_handler_is_not_charged(market, priced_in, placed, is_async):
    seen = []

    def start(job: Job, copies: int):
        seen.append(market.received())

    async def start_async(job: Job, copies: int):
        start(job, copies)

    app, router = FastAPI(), FastAPI() if placed == "mount" else APIRouter()
    upfront = [{"network": "base-sepolia", "extra": {"paymentFlow": "upfront"}}]
    route = {"price": "$0.50", "accepts": upfront} if priced_in == "accepts" else UPFRONT
    prices = [] if priced_in == "settings" else [Depends(priced(**route))]
    target, path = (app, "/v1/jobs") if placed == "app" else (router, "/jobs")
    target.post(path, dependencies=[*prices, Depends(login)])(start_async if is_async else start)
    if placed == "mount":
        app.mount("/v1", router)
    else:
        app.include_router(router, prefix="/v1")
    pricing = market.pricing({} if prices else {"POST /v1/jobs": route})
    app.add_middleware(PricingMiddleware, config=pricing)
    client = TestClient(app)
    mistakes = [
        {"json": {"titel": "x"}},
        {"json": None, "content": b"{", "headers": {"content-type": "application/json"}},
        {"params": {"copies": "many"}},
        {"headers": {"user": "another"}},
    ]
    answers = [market.buyer.request(client, "POST", "/v1/jobs", **GOOD | each) for each in mistakes]
    assert ([each.status_code for each in answers], market.received()) == ([422] * 3 + [403], "0")
    assert market.buyer.request(client, "POST", "/v1/jobs", **GOOD).status_code == 200
    assert (seen, [entry["attention"] for entry in pricing.payments()]) == (["0.5"], [None] * 5)


def test_what_we_cannot_see_into_is_still_paid_first(market):
    seen = []

    async def foreign(scope, receive, send):
        seen.append(market.sandbox.balance(SELLER))
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})

    app = FastAPI()
    app.mount("/foreign", foreign)

    @app.get("/by-hand")
    async def by_hand(request: Request):
        await late(request)
        seen.append(market.sandbox.balance(SELLER))

    late = priced(**UPFRONT)
    app.get("/{page:path}")(lambda: "a page")
    app.add_middleware(PricingMiddleware, config=market.pricing({"GET /foreign/*": UPFRONT}))
    for path in ("/foreign/a", "/by-hand"):
        assert market.buyer.request(TestClient(app), "GET", path).is_success
    assert seen == [Decimal("0.5"), Decimal(1)]
