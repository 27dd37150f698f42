"""Apps for servers that are stopped, killed, forked or frozen. They take their settings from the environment."""

import asyncio
import itertools
import json
import os
import sys
import time

import fastapi
import flask
from fastapi.responses import StreamingResponse

from x402_pricing import metered, surge, tab, tokens
from x402_pricing.integrations import flask as flask_pricing
from x402_pricing.integrations import starlette, wsgi

EVENTS, PAUSE = "text/event-stream", 0.1
FIELDS = {
    f"field_{number}": {
        "type": "string",
        "description": "What this field is to hold, in plain words",
    }
    for number in range(16)
}
ROUTES = {
    "GET /x": surge("$0.001", window=600),
    "GET /tab": tab("$0.01", "P1M", "$1"),
    "GET /stream": metered("$0.90"),
    "GET /stream/on-tab": tab(metered("$0.90"), "P1M", "$1"),
    "GET /stream/fixed": "$0.30",
    "GET /slow": {"price": "$0.30", "settle": "before"},
    "POST /chat": tokens(),
    "POST /report": {
        "price": surge("$0.01"),
        "bazaar": {"input": {"field_0": "x"}, "input_schema": {"properties": FIELDS}},
    },
}


def events(payment, path, count):
    """Each costs a cent, or has one token of a model's text."""
    for number in itertools.islice(itertools.count(), count):
        if path == "/chat":
            yield f"data: {json.dumps({'choices': [{'delta': {'content': 'word'}}]})}\n\n".encode()
        else:
            if path != "/stream/fixed":
                payment.charge("$0.01")
            yield f"data: {number}\n\n".encode()


async def slow_callback(payment):
    await asyncio.sleep(25 * PAUSE)


SETTINGS = {"routes": ROUTES}
if "SLOW_CALLBACK" in os.environ:
    SETTINGS["on_settled"] = slow_callback


def for_asgi():
    app = fastapi.FastAPI()
    app.add_middleware(starlette.PricingMiddleware, **SETTINGS)

    @app.api_route("/{rest:path}", methods=["GET", "POST"])
    async def anything(request: fastapi.Request, count: int = fastapi.Header(80)):
        path = request.url.path
        if path == "/slow":
            await asyncio.sleep(count * PAUSE)
        if not path.startswith(("/stream", "/chat")):
            return os.getpid()

        async def slowly():
            for event in events(request.scope["x402_pricing.payment"], path, count):
                yield event
                await asyncio.sleep(PAUSE)
            if "fail" in request.headers:
                raise RuntimeError("the source broke")

        return StreamingResponse(slowly(), media_type=EVENTS)

    return app


def with_no_lifespan():
    """As Django's is."""

    async def app(scope, receive, send):
        assert scope["type"] == "http"
        await send({"type": "http.response.start", "status": 200, "headers": []})
        for event in events(scope["x402_pricing.payment"], scope["path"], 80):
            await send({"type": "http.response.body", "body": event, "more_body": True})
            await asyncio.sleep(PAUSE)

    return starlette.PricingMiddleware(app, routes=ROUTES)


def for_wsgi():
    def app(environ, start_response):
        path, count = environ["PATH_INFO"], int(environ.get("HTTP_COUNT", 80))
        if path == "/slow":
            time.sleep(count * PAUSE)
        if not path.startswith(("/stream", "/chat")):
            start_response("200 OK", [("Content-Type", "text/plain")])
            yield str(os.getpid()).encode()
            return
        start_response("200 OK", [("Content-Type", EVENTS)])
        for event in events(environ["x402_pricing.payment"], path, count):
            yield event
            time.sleep(PAUSE)

    return wsgi.PricingMiddleware(app, **SETTINGS)


def for_uploads():
    app, kind = flask.Flask(__name__), os.environ["KIND"]
    price = flask_pricing.paywall("$0.01") if kind == "decorator" else lambda view: view

    @app.post("/<action>")
    @price
    def upload(action):
        if action == "file":
            return flask.send_file(os.path.abspath("goods"))
        # With no length, a response ends only when its connection does.
        return iter([str(len(flask.request.data)) if action == "read" else "ignored"])

    if kind == "middleware":
        app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, routes={"POST /*": "$0.01"})
    return app


def for_tools():
    from x402_pricing import Pricing

    from ..support.tool_servers import http_app, new_server

    server = new_server(os.environ["KIND"], Pricing(tools={"quick": "$0.01"}))

    @server.tool()
    async def quick() -> str:
        return "done"

    @server.custom_route("/wait", ["GET"])
    async def wait(request):
        await asyncio.sleep(60)

    return http_app(server)


def as_a_function(handler):
    """Lambda's loop, with an event on each line of the input and its result on a line of the output."""
    for line in sys.stdin:
        print(json.dumps(handler(json.loads(line), None)), flush=True)


if __name__ == "__main__":
    from mangum import Mangum

    asyncio.set_event_loop(asyncio.new_event_loop())
    as_a_function(Mangum(for_asgi(), lifespan=sys.argv[1]))
