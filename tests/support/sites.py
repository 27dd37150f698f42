"""One route, `/x`, in each framework, behind that framework's own middleware and on any server."""

from contextlib import ExitStack, contextmanager
from types import ModuleType, SimpleNamespace

import fastapi
import flask
from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import FileResponse as DjangoFile
from django.http import HttpResponse, StreamingHttpResponse
from django.test import override_settings
from django.urls import path
from flask_compress import Compress
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.middleware.httpsredirect import HTTPSRedirectMiddleware
from starlette.responses import FileResponse, Response, StreamingResponse

from x402_pricing import Pricing
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import paywall

from .servers import ASGI_SERVERS, WSGI_SERVERS, serving_on
from .shops import SELLER, Answer, Shop

PAYMENT = "x402_pricing.payment"
ASGI_SITES = ("starlette", "fastapi", "priced", "django_asgi")
WSGI_SITES = ("flask", "paywall", "django_wsgi")
SITES = ASGI_SITES + WSGI_SITES
ON_EVERY_SERVER = [(site, server) for site in ASGI_SITES for server in ASGI_SERVERS]
ON_EVERY_SERVER += [(site, server) for site in WSGI_SITES for server in WSGI_SERVERS]


def _is_a_file(answer):
    return hasattr(answer.body, "is_file")


def _starlette(site, route, handle, inside, stack):
    async def endpoint(request: fastapi.Request):
        answer = await run_in_threadpool(handle, request.scope[PAYMENT])
        kind = Response if isinstance(answer.body, bytes) else StreamingResponse
        kind = FileResponse if _is_a_file(answer) else kind
        return kind(answer.body, answer.status, dict(answer.headers), answer.media_type)

    async def login(request, call_next):
        return await call_next(request) if "user" in request.headers else Response(None, 401)

    app = Starlette() if site == "starlette" else fastapi.FastAPI()
    if site == "starlette":
        app.add_route("/x", endpoint, ["GET", "POST"])
    else:
        dependencies = [fastapi.Depends(priced(**route))] if site == "priced" else []
        app.add_api_route("/x", endpoint, methods=["GET", "POST"], dependencies=dependencies)
    if "gzip" in inside:
        app.add_middleware(GZipMiddleware, minimum_size=1)
    if "https" in inside:
        app.add_middleware(HTTPSRedirectMiddleware)
    if "login" in inside:
        app.add_middleware(BaseHTTPMiddleware, dispatch=login)
    return app


def _flask(site, route, handle, inside, stack):
    def view():
        answer = handle(flask.request.environ[PAYMENT])
        if _is_a_file(answer):
            response = flask.send_file(answer.body, answer.media_type)
            response.call_on_close(response.response.close)  # which Flask-Compress forgets
            return response
        body = answer.body
        body = body if isinstance(body, bytes) else flask.stream_with_context(body)
        return flask.Response(body, answer.status, answer.headers, answer.media_type)

    def to_https():
        return flask.redirect(flask.request.url.replace("http:", "https:"))

    app = flask.Flask(__name__)
    guarded = paywall(**route)(view) if site == "paywall" else view
    app.add_url_rule("/x", "x", guarded, methods=["GET", "POST"])
    if "gzip" in inside:
        types = ["text/plain", "application/json", "text/event-stream"]
        app.config.update(COMPRESS_MIN_SIZE=1, COMPRESS_MIMETYPES=types)
        app.config.update(COMPRESS_ALGORITHM_STREAMING=["zstd", "br", "gzip", "deflate"])
        Compress(app)
    if "https" in inside:
        app.before_request(to_https)
    if "login" in inside:
        app.before_request(lambda: None if "user" in flask.request.headers else ("", 401))
    return app


def django_login(get_response):
    return lambda request: get_response(request) if "user" in request.headers else _denied()


def _denied():
    return HttpResponse(status=401)


async def _one_by_one(chunks):
    while (chunk := await sync_to_async(next)(chunks, None)) is not None:
        yield chunk


def _django(site, route, handle, inside, stack):
    is_asgi = site == "django_asgi"

    def view(request):
        answer = handle((request.scope if is_asgi else request.META)[PAYMENT])
        head = {"status": answer.status, "headers": dict(answer.headers)}
        head["content_type"] = answer.media_type
        if _is_a_file(answer):
            return DjangoFile(answer.body.open("rb"), **head)
        if isinstance(answer.body, bytes):
            return HttpResponse(answer.body, **head)
        return StreamingHttpResponse(_one_by_one(answer.body) if is_asgi else answer.body, **head)

    urls = ModuleType("urls")
    urls.urlpatterns = [path("x", view)]
    middleware = {
        "gzip": "django.middleware.gzip.GZipMiddleware",
        "https": "django.middleware.security.SecurityMiddleware",
        "login": f"{__name__}.django_login",
    }
    chosen = [middleware[name] for name in inside]
    stack.enter_context(
        override_settings(ROOT_URLCONF=urls, MIDDLEWARE=chosen, SECURE_SSL_REDIRECT=True)
    )
    return ASGIHandler() if is_asgi else WSGIHandler()


@contextmanager
def open_site(facilitator, site, route, handler=None, server=None, inside=(), outside=None):
    """`inside` names some of "gzip", "https" and "login". `outside` wraps the app, outside our middleware."""
    calls = []

    def handle(payment):
        calls.append(call := SimpleNamespace(payment=payment))
        return (handler and handler(call)) or Answer()

    route = route if isinstance(route, dict) else {"price": route}
    routes = {} if site in ("priced", "paywall") else {"* /x": route}
    pricing = Pricing(routes=routes, pay_to=SELLER, facilitator=facilitator.url, store="memory://")
    build = {"flask": _flask, "paywall": _flask, "django": _django}.get(site.partition("_")[0])
    with ExitStack() as stack:
        stack.callback(pricing.close)
        app = (build or _starlette)(site, route, handle, inside, stack)
        if site == "paywall":
            app.config["X402_CONFIG"] = pricing
        else:
            app = (starlette if site in ASGI_SITES else wsgi).PricingMiddleware(app, pricing)
        server = server or (ASGI_SERVERS if site in ASGI_SITES else WSGI_SERVERS)[0]
        url = stack.enter_context(serving_on(server, outside(app) if outside else app))
        shop = Shop(url, pricing, calls, facilitator)
        with shop.http:
            yield shop
