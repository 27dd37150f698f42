"""Each place where a stranger's bytes come in. Requests go through the whole of an app, in this process."""

import asyncio
import base64
import io
import json
import re
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import fastapi
import httpx
import pydantic
from starlette.responses import RedirectResponse, Response

from x402_pricing import access_pass, each, free_tier, match, per_unit, surge, tokens, when
from x402_pricing.errors import ConfigError
from x402_pricing.flow import drive
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.protocol import mcp
from x402_pricing.web.patterns import parse_pattern
from x402_pricing.web.route_index import RouteIndex
from x402_pricing.web.tool_request import ToolRequest

from ..support.shops import declaring
from .fuzzer import Target

JSON, FORM = b"application/json", b"application/x-www-form-urlencoded"
MULTIPART = b"multipart/form-data; boundary=B"
DOCUMENTS = [
    b'{"model": "large-1", "n": 2, "fast": true, "items": [{"n": 1}, {"n": 2.5}], "text": "\\u00e9"}',
    b'{"model": "gpt-4o", "max_tokens": 5, '
    b'"messages": [{"role": "user", "content": [{"type": "text", "text": "hi"}]}]}',
]
PARTS = (
    b'--B\r\nContent-Disposition: form-data; name="model"\r\n\r\nlarge\r\n'
    b'--B\r\nContent-Disposition: form-data; name="n"; filename="a.txt"\r\n'
    b"Content-Type: text/plain\r\n\r\n2\r\n--B--\r\n"
)
_HEADERS = {
    "accept": b"text/html, application/json;q=0.9",
    "authorization": b"Bearer KEY",
    "content-encoding": b"identity, gzip",
    "content-length": b"12",
    "cookie": b'tier=gold; a="b"',
    "expect": b"100-continue",
    "forwarded": b'for="[2001:db8::1]:80";proto=https;host="shop.test", for=192.0.2.1',
    "host": b"www.shop.test:80",
    "origin": b"https://app.test",
    "payment-pass": b"PASS, PASS",
    "transfer-encoding": b"chunked",
    "user-agent": b"Mozilla/5.0 (X11)",
    "x-api-key": b"KEY",
    "x-forwarded-for": b"192.0.2.1:80, [2001:db8::1], unix:",
    "x-forwarded-host": b"shop.test:443, inner.test",
    "x-forwarded-proto": b"https, http",
    "x-tier": b"gold, 5",
}
_OF_A_BODY = (
    when({"body.model": "large-*", "body.n": {"gt": 1}}, "$0.05"),
    when({"body.fast": True}, "$0.04"),
)
_BY_RULES = match(
    *_OF_A_BODY,
    when({"query.size": ["big", 5]}, "$0.03"),
    when({"headers.x-tier": ["gold", 5]}, "$0.02"),
    when({"headers.cookie": "*tier=gold*"}, "$0.02"),
    fallback="$0.01",
)
_ON_BODIES = {
    "POST /rules": _BY_RULES,
    "POST /typed": _BY_RULES,
    "POST /each": each(per_unit("$0.01", "body.n", default=1), over="body.items"),
    "POST /count": per_unit("$0.000001", "body.text", count="bytes"),
    "POST /v1/chat/completions": tokens(),
}
ROUTES = _ON_BODIES | {
    "POST /models/*": tokens(),
    "GET /pass": access_pass("$0.01", "1h"),
    "GET /quoted": declaring(price=surge("$0.01", tiers=[(0, 1), (10**9, 2)])),
    "GET /trial": free_tier(_BY_RULES, requests=10**9, period="1d"),
    "GET /files/*/v{number}/*/raw": per_unit("$0.01", "params.number"),
}
NAMES = [
    *("json", "utf-16", "form", "cp1252", "multipart", "content-type", "path", "query", *_HEADERS),
    *("preflight", "payment", "payment-signature", "x-payment", "quote", "tool arguments"),
    *("tool payment", "tool credentials", "route pattern", "preflight path", "model path"),
]


class Item(pydantic.BaseModel):
    n: float = 1


class Order(pydantic.BaseModel):
    model: str = "small"
    n: int = 1
    fast: bool = False
    items: list[Item] = []


def _asgi_app(pricing):
    api = fastapi.FastAPI()

    @api.post("/typed")
    async def typed(order: Order, size: str = "", x_tier: str = fastapi.Header("")):
        pass

    async def goods(request):
        return RedirectResponse("/trial/") if request.scope["path"] == "/trial" else Response()

    api.add_route("/free/{path:path}/end", goods)
    api.add_route("/{path:path}", goods, ["GET", "POST"])
    return starlette.PricingMiddleware(api, pricing)


def _unescaped(path):
    """As a server does it. `urllib` would take more memory than all that is being tested."""
    return re.sub(rb"%([0-9a-fA-F]{2})", lambda found: bytes([int(found[1], 16)]), path)


def _wsgi_goods(environ, start_response):
    start_response("200 OK", [])
    return [b"goods"]


class Doors:
    """One shop, behind both kinds of server."""

    def __init__(self, market, stack, errors):
        """`errors` gives what has been logged as one."""
        cors = {"allowed_origins": ["https://app.test"], "credentials": True}
        settings = {"cors": cors, "trusted_proxies": ["192.0.2.0/24"], "version_1": True}
        settings["tools"] = {
            "rules": match(*_OF_A_BODY, fallback="$0.01"),
            "pass": access_pass("$0.01", "1h"),
        }
        self.pricing, self._buyer = market.pricing(ROUTES, **settings), market.buyer
        self._asgi = _asgi_app(self.pricing)
        self._wsgi = wsgi.PricingMiddleware(_wsgi_goods, self.pricing)
        self._loop, self._errors = stack.enter_context(asyncio.Runner()), errors

    def send(self, method="GET", path=b"/trial", query=b"", headers=None, body=b""):
        # No server passes these on in a header.
        given = {"host": b"shop.test", "content-length": b"%d" % len(body)} | (headers or {})
        headers = {name: value.translate(None, b"\r\n\0") for name, value in given.items()}
        request = SimpleNamespace(method=method, path=path, query=query, headers=headers, body=body)
        self.expect_no_failure(self._loop.run(self._through_asgi(request)))
        self.expect_no_failure(self._through_wsgi(request))

    def expect_no_failure(self, status):
        assert status < 500
        assert self._errors() == []

    async def _through_asgi(self, request):
        sent = []

        async def receive():
            return {"type": "http.request", "body": request.body}

        async def send(message):
            sent.append(message)

        scope = {"type": "http", "method": request.method, "client": ("192.0.2.9", 1)}
        scope["path"] = _unescaped(request.path).decode(errors="replace")
        scope |= {"raw_path": request.path, "query_string": request.query}
        scope["headers"] = [(name.encode(), value) for name, value in request.headers.items()]
        await self._asgi(scope, receive, send)
        return sent[0]["status"]

    def _through_wsgi(self, request):
        environ = {"REQUEST_METHOD": request.method, "wsgi.input": io.BytesIO(request.body)}
        environ |= {"SERVER_NAME": "shop.test", "SERVER_PORT": "80", "REMOTE_ADDR": "192.0.2.9"}
        environ["PATH_INFO"] = _unescaped(request.path).decode("latin-1")
        environ["QUERY_STRING"] = request.query.decode("latin-1")
        for name, value in request.headers.items():
            prefix = "" if name in ("content-type", "content-length") else "HTTP_"
            environ[prefix + name.upper().replace("-", "_")] = value.decode("latin-1")
        statuses = []
        chunks = self._wsgi(environ, lambda status, *_: statuses.append(status))
        list(chunks)
        getattr(chunks, "close", list)()
        return int(statuses[0][:3])

    def post(self, content_type, body):
        for route in _ON_BODIES:
            self.send("POST", route[5:].encode(), b"", {"content-type": content_type}, body)

    def post_in_utf_16(self, body):
        text = body.decode(errors="surrogateescape").encode("utf-16", "surrogatepass")
        self.send("POST", b"/rules", b"", {"content-type": JSON + b"; charset=utf-16"}, text)

    def send_header(self, name, value):
        self.send(headers={name: value})
        self.send(path=b"/pass", headers={name: value})
        self.send("POST", b"/typed", b"", {"content-type": JSON, name: value}, b'{"items": []}')

    def send_preflight(self, asked, path=b"/trial"):
        method, _, names = asked.partition(b" ")
        headers = {"origin": b"https://app.test", "access-control-request-method": method}
        headers["access-control-request-headers"] = names
        self.send("OPTIONS", b"/" + path[1:], headers=headers)

    def pay(self, name, payment):
        self.send(path=b"/quoted", headers={name: base64.b64encode(payment)})

    def call_tool(self, arguments=b"{}", meta=b"{}"):
        """From where an MCP server has parsed the call."""
        try:
            arguments, meta = dict(_as_a_server_parses(arguments)), dict(_as_a_server_parses(meta))
        except (ValueError, TypeError):
            return
        shop, meta = self.pricing._shop, {str(key): meta[key] for key in meta}
        mcp.credential_headers(meta, None)
        for name in ("rules", "pass"):
            request = ToolRequest(name, {str(key): arguments[key] for key in arguments}, None)
            route = shop.routes.tools[name]
            outcome = drive(shop.tool_edge.enter(route, route.bound, request, meta, True))
            is_refused = isinstance(outcome, mcp.Refusal)
            self.expect_no_failure(outcome.document.get("status", 402) if is_refused else 200)

    def credentials(self):
        transport = httpx.WSGITransport(self._wsgi)
        with httpx.Client(transport=transport, base_url="http://shop.test") as http:
            token = self._buyer.request(http, "GET", "/pass").headers["payment-pass"]
            [header] = self._buyer.sign(http.get("/quoted")).values()
        _, key = self.pricing._shop.records.create_key("a buyer", "test")
        return base64.b64decode(header), token.encode(), key.encode()


def _as_a_server_parses(text):
    return pydantic.TypeAdapter(pydantic.JsonValue).validate_json(text)


def _read_pattern(key):
    with suppress(ConfigError):
        pattern, index = parse_pattern(key.decode(errors="replace")), RouteIndex()
        index.add(pattern, None)
        index.find("GET", "/a/b1/c/d")


def targets(doors):
    payment, token, key = doors.credentials()
    document = json.loads(payment)
    quote = document["accepted"]["extra"]["quote"].encode()
    named = {"x402Version": 1, "scheme": "exact", "network": "base-sepolia"}
    version_1 = json.dumps(named | {"payload": document["payload"]}).encode()
    document["extensions"] = {"payment-identifier": {"info": {"id": "a" * 16}}}
    payments = [payment, version_1, json.dumps(document).encode()]
    form = [b"model=large%2D1&n=2&text=%E4%B8%AD+a&fast"]
    types = [MULTIPART, b'multipart/form-data; charset="utf-8"; boundary="B"', FORM, JSON]
    paths = [b"/files/a/b/v2/c/raw", b"/pricing/receipts/pay_1", b"/a/../%70ass/", b"/pricing/tab"]
    asked = [b"GET payment-signature, content-type"]
    in_meta = b'{"x402-pricing/pass": ["%s"], "x402-pricing/key": "%s"}' % (token, key)
    as_text = b'"%s"' % base64.b64encode(payment)
    model_paths = [b"v1/models/gemini-2.5-pro:countTokens", b"model/a.b-v1:0/converse-stream"]
    of_a_path = 32 * 1024, 128  # each segment is a string, in each way of reading it
    fits_a_header = 20 * 1024

    def pay_with_quote(text):
        as_json = json.dumps(text.decode("latin-1"), ensure_ascii=False).encode()
        doors.pay("payment-signature", payment.replace(b'"%s"' % quote, as_json))

    def send_as(content_type):
        doors.send("POST", b"/rules", b"", {"content-type": content_type}, PARTS)

    def call_model(path):
        doors.send("POST", b"/models/" + path, b"", {"content-type": JSON}, DOCUMENTS[1])

    def call_with(given):
        doors.call_tool(meta=b'{"x402/payment": %s}' % given)

    found = {
        "json": Target(partial(doors.post, JSON), DOCUMENTS),
        "utf-16": Target(doors.post_in_utf_16, DOCUMENTS),
        "form": Target(partial(doors.post, FORM), [*form, DOCUMENTS[0]]),
        "cp1252": Target(partial(doors.post, FORM + b"; charset=cp1252"), form),
        "multipart": Target(partial(doors.post, MULTIPART), [PARTS]),
        "content-type": Target(send_as, types),
        "path": Target(lambda path: doors.send(path=b"/" + path[1:]), paths, *of_a_path),
        "preflight path": Target(partial(doors.send_preflight, b"GET"), paths, *of_a_path),
        "model path": Target(call_model, model_paths, *of_a_path),
        "query": Target(lambda query: doors.send(query=query), [b"size=b%69g&a=1+2"], 32 * 1024),
        "preflight": Target(doors.send_preflight, asked),
        "payment": Target(partial(doors.pay, "payment-signature"), payments, fits_a_header),
        "x-payment": Target(partial(doors.pay, "x-payment"), [version_1], fits_a_header),
        "quote": Target(pay_with_quote, [quote, token], fits_a_header),
        "tool arguments": Target(doors.call_tool, DOCUMENTS),
        "tool payment": Target(call_with, [*payments, as_text], fits_a_header),
        "tool credentials": Target(lambda meta: doors.call_tool(meta=meta), [in_meta]),
        "route pattern": Target(_read_pattern, [b"GET /a/b{n}/*/:d", b"* /{rest:path}"], 4096),
    }
    for name, seed in (_HEADERS | {"payment-signature": base64.b64encode(payment)}).items():
        seed = seed.replace(b"KEY", key).replace(b"PASS", token)
        found[name] = Target(partial(doors.send_header, name), [seed], 64 * 1024)
    return found
