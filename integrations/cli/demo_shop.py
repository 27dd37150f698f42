"""The demo's shop: a small app with one route for each kind of price, and a pretend model behind a gateway."""

import json
import secrets
from collections.abc import Iterator
from decimal import Decimal

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.types import ASGIApp

from x402_pricing import (
    PriceRequest,
    Pricing,
    Refuse,
    access_pass,
    free_tier,
    graduated,
    match,
    metered,
    per_unit,
    percentage,
    schedule,
    surge,
    tab,
    tokens,
    volume,
    when,
    window,
)

from ..admin import AdminApp
from ..starlette import PricingMiddleware

_REPLY = "You pay only for the tokens that this reply used."
LLM_ROUTE = {"POST /v1/chat/completions": {"price": tokens("openai", markup="20%")}}


def by_length(request: PriceRequest) -> Decimal:
    text = request.body.get("text", "") if isinstance(request.body, dict) else None
    if not isinstance(text, str):
        raise Refuse(400, 'Send a JSON object with a "text".')
    return Decimal("0.001") + Decimal("0.0001") * len(text)


ROUTES = {
    "GET /weather": "$0.01",
    "GET /ping": "$0.001",
    "POST /ai": match(
        when({"body.model": "large-*"}, "$0.075"),
        when({"body.model": "small-*"}, "$0.005"),
        fallback="$0.015",
    ),
    "POST /translate": by_length,
    "GET /scores": surge("$0.001", alpha=0.6),
    "GET /traffic": schedule(window("$0.02", start_hour=7, end_hour=9), fallback="$0.004"),
    "POST /ocr": per_unit("$0.002", "body.pages"),
    "POST /sms": volume([(10, "$0.005"), (None, "$0.003")], "body.count"),
    "POST /storage": graduated([(10, "$0.002"), (None, "$0.001")], "body.gigabytes"),
    "POST /escrow": percentage("2.9%", "body.value", min="$0.01"),
    "GET /search": metered(max="$0.10", unit="$0.003"),
    "GET /feed": access_pass("$0.25", "1h"),
    "GET /lookup": tab("$0.01", "P1M", "$0.03"),
    "GET /joke": free_tier("$0.002", requests=2, period="1d"),
    "POST /export": {"price": {"metric": "bm_rows", "quantity": "body.rows"}},
    **LLM_ROUTE,
}
RUSH_ROUTE = {"GET /render": surge("$0.001", capacity="5/s", max="$1")}
TOOLS = {"render": per_unit("$0.01", "body.pages")}
# What an owner has entered through the admin API, by its path.
RECORDS: dict[str, object] = {
    "/v0/prices": {
        "invoiceDisplayName": "Exported rows",
        "billableMetricId": "bm_rows",
        "paymentTerm": "instant",
        "model": "standard",
        "properties": {"unitPrice": "0.0001"},
    },
    "/api/governance/pricing-overrides": {
        "name": "Cheaper input",
        "scope_kind": "global",
        "match_type": "wildcard",
        "pattern": "gpt-4o*",
        "request_types": ["chat_completion"],
        "patch": {"input_cost_per_token": "0.000002"},
    },
}


async def _serve(request: Request) -> Response:
    if request.url.path == "/v1/chat/completions":
        return await _complete(request)
    if request.url.path == "/search":
        request.scope["x402_pricing.payment"].charge(quantity=7)
    if request.url.path == "/export":
        request.scope["x402_pricing.payment"].note(job=f"job_{secrets.token_hex(3)}")
    return JSONResponse({"served": request.url.path})


def shop_app(pricing: Pricing, token: str) -> ASGIApp:
    routes = [Route(path, _serve, methods=[method]) for method, path in map(str.split, ROUTES)]
    return PricingMiddleware(
        Starlette(routes=[*routes, Mount("/admin", AdminApp(pricing, token=token))]), pricing
    )


def rush_app(pricing: Pricing) -> ASGIApp:
    return PricingMiddleware(Starlette(routes=[Route("/render", _serve)]), pricing)


async def _complete(request: Request) -> Response:
    usage = {
        "prompt_tokens": 12,
        "completion_tokens": len(_REPLY.split()),
        "total_tokens": 12 + len(_REPLY.split()),
    }
    if not (await request.json()).get("stream"):
        return JSONResponse(
            {"choices": [{"message": {"role": "assistant", "content": _REPLY}}], "usage": usage}
        )

    def events() -> Iterator[str]:
        chunks: list[object] = [
            {"choices": [{"delta": {"content": f"{word} "}}]} for word in _REPLY.split()
        ]
        yield from (
            f"data: {json.dumps(chunk)}\n\n" for chunk in [*chunks, {"choices": [], "usage": usage}]
        )
        yield "data: [DONE]\n\n"

    return StreamingResponse(events(), media_type="text/event-stream")


def model_app() -> ASGIApp:
    return Starlette(routes=[Route("/v1/chat/completions", _complete, methods=["POST"])])
