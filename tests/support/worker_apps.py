"""Apps for real worker processes. Each notes every run of its handler, and a worker can be told to die in one."""

import asyncio
import os
import signal

import fastapi
import flask

from x402_pricing import surge, tab
from x402_pricing.checkout.schemes import refunds
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import current_payment, paywall
from x402_pricing.ledger import under_way
from x402_pricing.shop.channels import background, collecting

PRICE = surge("$0.001", window=600)


def serve(payment, order):
    with open("handled.log", "a") as log:
        log.write(f"{payment.id} {os.getpid()}\n")
    if order == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    return {"goods": payment.id, "worker": os.getpid()}


def for_uvicorn(price=PRICE, **settings):
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, **settings)

    @app.get("/x")
    async def goods(payment=fastapi.Depends(priced(price)), order: str = fastapi.Header("")):
        return serve(payment, order)

    return app


def on_credit():
    return for_uvicorn(tab("$0.60", "P1M", "$1"), identify=lambda request: "acme")


def with_channels(make=for_uvicorn):
    """A dead worker's turn, lease and refund lapse sooner than they do in production."""
    refunds.MAY_LAND_FOR = 5
    under_way.VOUCHED_FOR, collecting.LEASE, background.ROUND_EVERY = 5.0, 5.0, 0.5
    terms = {"min_deposit": "$0.02", "collect_at": "$0.05", "max_unchecked": "$0.01"}
    return make(channels=terms)


def with_channels_for_gunicorn():
    return with_channels(for_gunicorn)


def for_gunicorn(**settings):
    app = flask.Flask(__name__)

    @app.get("/x")
    @paywall(PRICE)
    def goods():
        return serve(current_payment, flask.request.headers.get("order"))

    app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, **settings)
    return app


def for_gevent():
    """Django, whose database layer refuses to work in a thread that has a running event loop.

    The view has that layer's guard and no connection: after `--preload`, Django's greenlets would
    share one, and fail with or without prices.
    """
    from django.conf import settings
    from django.core.wsgi import get_wsgi_application
    from django.http import JsonResponse
    from django.urls import path
    from django.utils.asyncio import async_unsafe

    @async_unsafe
    def view(request):
        return JsonResponse({})

    async def price(request):
        await asyncio.sleep(0.01)
        await asyncio.get_running_loop().getaddrinfo("127.0.0.1", 80)
        return "$0.01"

    async def on_settled(payment):
        await asyncio.sleep(0.01)
        serve(payment, "")

    class Urls:
        urlpatterns = (path("x", view), path("free", view))

    settings.configure(ALLOWED_HOSTS=["*"], ROOT_URLCONF=Urls)
    return wsgi.PricingMiddleware(
        get_wsgi_application(), routes={"GET /x": price}, on_settled=on_settled
    )
