"""The same small app four ways: bare, behind the SDK's middleware, behind ours, and priced in its own code."""

import base64
import json
import logging
import os
import secrets
import time
from collections.abc import Callable
from typing import Any

from fastapi import Depends, FastAPI
from flask import Flask
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from x402 import x402ResourceServer, x402ResourceServerSync
from x402.http import (
    FacilitatorConfig,
    HTTPFacilitatorClient,
    HTTPFacilitatorClientSync,
    PaymentOption,
    RouteConfig,
)
from x402.http.middleware.fastapi import PaymentMiddlewareASGI
from x402.http.middleware.flask import payment_middleware
from x402.mechanisms.evm.exact import ExactEvmServerScheme
from x402.schemas import (
    SettleResponse,
    SupportedKind,
    SupportedResponse,
    VerifyResponse,
)

from x402_pricing import Pricing, surge
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.gateway.app import gateway

NETWORK, SELLER, BUYER = "eip155:84532", "0x" + "11" * 20, "0x" + "22" * 20
PATHS = ("/free", "/static", "/function", "/surge")
CHAT = "/v1/chat/completions"
CHAT_BODY = {"model": "gpt-4o", "stream": True, "messages": [{"role": "user", "content": "Hello"}]}
# The URL of services.py. Without it, the facilitator is an object.
SERVICES = os.environ.get("BENCH_SERVICES")
# The apps here have prices for routes that they lack, on purpose.
logging.getLogger("x402_pricing").setLevel(logging.ERROR)


class Instant:
    """A facilitator that says yes at once, so that only the middleware is timed."""

    def get_supported(self) -> SupportedResponse:
        return SupportedResponse(
            kinds=[SupportedKind(x402_version=2, scheme="exact", network=NETWORK)]
        )

    def verify(self, payload: Any, requirements: Any) -> Any:
        return VerifyResponse(is_valid=True, payer=BUYER)

    def settle(self, payload: Any, requirements: Any) -> Any:
        return SettleResponse(
            success=True, payer=BUYER, transaction=f"0x{os.urandom(32).hex()}", network=NETWORK
        )


class InstantAsync(Instant):
    async def verify(self, payload: Any, requirements: Any) -> Any:
        return super().verify(payload, requirements)

    async def settle(self, payload: Any, requirements: Any) -> Any:
        return super().settle(payload, requirements)


def payment_for(challenge: str, buyer: int | None = None) -> str:
    """A well-formed payment with a new nonce. No facilitator here checks a signature.

    A numbered buyer pays many times from one 402, and so leaves its quote out.
    """
    required = json.loads(base64.b64decode(challenge))
    terms, nonce, expires = required["accepts"][0], secrets.token_hex(32), int(time.time()) + 300
    payer = BUYER if buyer is None else f"0x{buyer + 2**159:040x}"
    if buyer is not None:
        terms["extra"].pop("quote", None)
    if terms["scheme"] == "upto":
        permitted = {"token": terms["asset"], "amount": terms["amount"]}
        permit = {"from": payer, "permitted": permitted, "nonce": str(int(nonce, 16))}
        signed = {"permit2Authorization": permit | {"deadline": str(expires)}}
    else:
        transfer = {"from": payer, "to": SELLER, "value": terms["amount"], "nonce": f"0x{nonce}"}
        signed = {"authorization": transfer | {"validAfter": "0", "validBefore": str(expires)}}
    payment = {
        "x402Version": 2,
        "payload": signed | {"signature": "0x" + "cd" * 65},
        "accepted": terms,
        "resource": required["resource"],
    }
    return base64.b64encode(json.dumps(payment, separators=(",", ":")).encode()).decode()


def by_function(request: Any) -> str:
    return "$0.01"


def prices(count: int, moving: Any) -> dict[str, Any]:
    """`count` priced routes. The measured ones come last, /static at the very end."""
    filler = {f"GET /other/{number}/:id": "$0.01" for number in range(count - 3)}
    return filler | {"GET /function": by_function, "GET /surge": moving, "GET /static": "$0.01"}


def sdk_routes(count: int) -> dict[str, RouteConfig]:
    # The SDK has no surge price; a function that does nothing is the least that one could cost there.
    return {
        key: RouteConfig(
            accepts=PaymentOption(scheme="exact", pay_to=SELLER, price=price, network=NETWORK)
        )
        for key, price in prices(count, by_function).items()
    }


def ours(facilitator: Instant, count: int = 10, **settings: Any) -> Pricing:
    """On the default store, in the working directory."""
    routes = prices(count, surge("$0.01")) if count else {}
    return Pricing(
        {"routes": routes},
        pay_to=SELLER,
        network=NETWORK,
        facilitator=SERVICES or facilitator,
        **settings,
    )


async def _ok(request: Any) -> PlainTextResponse:
    return PlainTextResponse("ok")


def asgi_app(kind: str, count: int = 10) -> Any:
    app = Starlette(routes=[Route(path, _ok) for path in PATHS])
    if kind == "sdk":
        client = HTTPFacilitatorClient(FacilitatorConfig(SERVICES)) if SERVICES else InstantAsync()
        server = x402ResourceServer(client).register(NETWORK, ExactEvmServerScheme())
        app.add_middleware(PaymentMiddlewareASGI, routes=sdk_routes(count), server=server)
    elif kind == "ours":
        app.add_middleware(starlette.PricingMiddleware, config=ours(InstantAsync(), count))
    return app


def flask_app(kind: str) -> Flask:
    app = Flask(__name__)
    guards = {"/static": "$0.01", "/function": by_function} if kind == "decorator" else {}
    for path in PATHS:
        view: Callable[[], str] = lambda: "ok"  # noqa: E731
        if path in guards:
            # Late: it listens to every Flask app's signals.
            from x402_pricing.integrations.flask import paywall

            view = paywall(guards[path])(view)
        app.add_url_rule(path, path, view)
    if kind == "sdk":
        client = HTTPFacilitatorClientSync(FacilitatorConfig(SERVICES)) if SERVICES else Instant()
        server = x402ResourceServerSync(client).register(NETWORK, ExactEvmServerScheme())
        payment_middleware(app, sdk_routes(10), server)
    elif kind == "ours":
        app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, ours(Instant()))
    elif kind == "decorator":
        app.config["X402_CONFIG"] = ours(Instant(), 0)
    return app


def fastapi_app(kind: str) -> FastAPI:
    async def ok() -> PlainTextResponse:
        return PlainTextResponse("ok")

    app = FastAPI()
    guards = {"/static": "$0.01", "/function": by_function} if kind == "dependency" else {}
    for path in PATHS:
        app.get(path, dependencies=[Depends(priced(guards[path]))] if path in guards else [])(ok)
    if guards:
        app.add_middleware(starlette.PricingMiddleware, config=ours(InstantAsync(), 0))
    return app


def for_uvicorn() -> Any:
    return asgi_app(os.environ["BENCH_KIND"])


def for_gunicorn() -> Flask:
    return flask_app(os.environ["BENCH_KIND"])


def for_gateway() -> Any:
    assert SERVICES
    config = {
        "upstreams": {"model": {"url": SERVICES.rpartition("/")[0]}},
        "routes": {f"POST {CHAT}": {"price": {"tokens": {"provider": "openai"}}}},
    }
    return gateway(Pricing(config, pay_to=SELLER, network=NETWORK, facilitator=SERVICES))
