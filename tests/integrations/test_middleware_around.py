"""Middleware outside ours that calls the app again, and middleware inside that turns a request away."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import Response

from x402_pricing import free_tier, metered

from ..support.facilitator import refusal
from ..support.servers import eventually
from ..support.shops import APP_FAILED, NOT_DELIVERED, Answer
from ..support.sites import ASGI_SITES, PAYMENT, SITES

CENT = Decimal("0.01")
UPFRONT = {"price": "$0.01", "settle": "before"}
TWICE = {"twice": "please"}
every_site = pytest.mark.parametrize("site", SITES)


async def call_asgi(app, scope):
    messages, received = [], asyncio.Queue()
    received.put_nowait({"type": "http.request"})

    async def hold(message):
        messages.append(message)

    try:
        await app(scope, received.get, hold)
    except ZeroDivisionError:
        return 500, []
    return messages[0]["status"], messages


def call_wsgi(app, environ):
    head = []
    body = app(environ, lambda *given: head.extend(given))
    return int(head[0][:3]), head[:2], body  # left open, as a careless middleware would


def calling_twice(site, at_once=False):
    """With the very same scope or environ. It sends the better answer."""

    def around_asgi(app):
        async def middleware(scope, receive, send):
            if scope["type"] != "http" or b"twice" not in dict(scope["headers"]):
                return await app(scope, receive, send)
            first = asyncio.create_task(call_asgi(app, scope))
            await (asyncio.to_thread(eventually, lambda: PAYMENT in scope) if at_once else first)
            answers = [await call_asgi(app, scope), await first]
            for message in min(answers, key=lambda answer: answer[0])[1]:
                await send(message)
            return None

        return middleware

    def around_wsgi(app):
        def middleware(environ, start_response):
            if "HTTP_TWICE" not in environ:
                return app(environ, start_response)
            if at_once:
                with ThreadPoolExecutor(1) as pool:
                    first = pool.submit(call_wsgi, app, environ)
                    eventually(lambda: PAYMENT in environ)
                    answers = [call_wsgi(app, environ), first.result()]
            else:
                answers = [call_wsgi(app, environ) for _ in range(2)]
            _, head, body = min(answers, key=lambda answer: answer[0])
            start_response(*head)
            return body

        return middleware

    return around_asgi if site in ASGI_SITES else around_wsgi


@every_site
@pytest.mark.parametrize("failure", [503, 404, "raises"])
@pytest.mark.parametrize(
    "price", ["$0.01", metered("$0.01"), UPFRONT], ids=["fixed", "metered", "upfront"]
)
def test_a_second_call_after_a_failure_is_charged_once(sell_at, site, failure, price):
    def handler(call):
        if len(shop.calls) == 1:
            return 1 / 0 if failure == "raises" else Answer(b"busy", failure)
        return None

    shop = sell_at(site, price, handler, outside=calling_twice(site))
    response = shop.get("/x", headers=shop.sign() | TWICE)
    assert (response.text, "payment-response" in response.headers) == ("the goods", True)
    assert (shop.spent, set(shop.outcomes) - {("released", None)}) == (CENT, {("settled", None)})


@every_site
def test_what_was_paid_first_stays_flagged_if_the_second_call_fails_too(sell_at, site):
    shop = sell_at(site, UPFRONT, lambda call: Answer(status=503), outside=calling_twice(site))
    paid = shop.sign()
    assert (shop.get("/x", headers=paid | TWICE).status_code, len(shop.calls)) == (503, 2)
    assert shop.get("/x", headers=paid).status_code == 402
    assert (shop.spent, shop.outcomes) == (CENT, [("settled", NOT_DELIVERED)])


@pytest.mark.parametrize("site", ASGI_SITES[:3])
@pytest.mark.parametrize(
    ("route", "slow", "outcome"),
    [
        ("$0.01", "handler", ("released", None)),
        ("$0.01", "settlement", ("settled", APP_FAILED)),
        (UPFRONT, "handler", ("settled", NOT_DELIVERED)),
    ],
)
def test_a_timeout_that_answers_in_our_place_is_free_or_flagged(
    sell_at, site, route, slow, outcome
):
    is_slow, has_answered = threading.Event(), threading.Event()

    def take_long(*_):
        is_slow.set()
        has_answered.wait(20)

    async def time_out(request, call_next):
        if "payment-signature" not in request.headers:
            return await call_next(request)
        calling = asyncio.ensure_future(call_next(request))
        await asyncio.to_thread(is_slow.wait, 20)
        calling.cancel()
        return Response(status_code=504)

    def outside(app):
        inner = BaseHTTPMiddleware(app, lambda request, call_next: call_next(request))
        return BaseHTTPMiddleware(inner, time_out)

    shop = sell_at(site, route, take_long if slow == "handler" else None, outside=outside)
    if slow == "settlement":
        shop.facilitator.faults["settle"].append(take_long)
    assert shop.buy().status_code == 504
    has_answered.set()
    eventually(lambda: shop.outcomes == [outcome])


@every_site
@pytest.mark.parametrize("at_once", [False, True], ids=["afterwards", "meanwhile"])
def test_a_second_call_with_the_same_payment_runs_no_handler(sell_at, site, at_once, facilitator):
    def handler(call):
        eventually(lambda: not at_once or facilitator.calls["verify"] == 2)

    shop = sell_at(site, "$0.01", handler, outside=calling_twice(site, at_once))
    response = shop.get("/x", headers=shop.sign() | TWICE)
    assert (response.text, len(shop.calls), shop.spent) == ("the goods", 1, CENT)


@every_site
def test_a_second_call_is_counted_against_a_free_tier(sell_at, site):
    def handler(call):
        return Answer(status=503) if len(shop.calls) == 1 else None

    price = free_tier("$0.01", 1, "1d")
    shop = sell_at(site, price, handler, outside=calling_twice(site))
    assert (shop.get("/x", headers=TWICE).status_code, shop.get("/x").status_code) == (200, 402)


@every_site
@pytest.mark.parametrize("route", ["$0.01", UPFRONT], ids=["after", "before"])
@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_redirect_to_https_is_free(sell_at, site, route, method):
    shop = sell_at(site, route, inside=["https"])
    response = shop.buy("/x?q=a%20b", method)
    assert response.headers["location"].startswith("https://127.0.0.1")
    assert (shop.calls, shop.spent, {flag for _, flag in shop.outcomes} - {None}) == ([], 0, set())


@every_site
def test_settling_first_waits_for_the_apps_middleware_and_comes_before_its_handler(sell_at, site):
    seen = []
    shop = sell_at(site, UPFRONT, lambda call: seen.append(shop.spent), inside=["login"])
    paid = shop.sign(headers={"user": "one"})
    assert (shop.get("/x", headers=paid).status_code, shop.spent) == (401, 0)
    paid["user"] = "one"
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    refused = shop.get("/x", headers=paid)
    assert (refused.status_code, "payment-response" in refused.headers, seen) == (402, True, [])
    served = shop.get("/x", headers=paid)
    assert (served.text, "payment-response" in served.headers, seen) == ("the goods", True, [CENT])


@every_site
def test_a_handler_that_fails_after_settling_first_is_flagged(sell_at, site):
    shop = sell_at(site, UPFRONT, lambda call: Answer(status=422))
    assert (shop.buy().status_code, shop.outcomes) == (422, [("settled", NOT_DELIVERED)])


@pytest.mark.parametrize("site", ["starlette", "fastapi", "flask"])
def test_settling_first_is_not_done_for_a_method_that_the_route_lacks(sell_at, site):
    shop = sell_at(site, UPFRONT)
    assert (shop.buy(method="PUT").status_code, shop.spent) == (405, 0)
