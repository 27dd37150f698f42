"""The clauses of ASGI's specification, version 2.5, that bind a middleware. The test is the server."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest
from starlette.testclient import TestClient

from x402_pricing import match, metered, when
from x402_pricing.integrations.starlette import PricingMiddleware

from ...support.shops import APP_FAILED, decoded

START = {"type": "http.response.start", "status": 200}
HINT = {"type": "http.response.early_hint", "links": [b"</a.css>; rel=preload"]}
PUSH = {"type": "http.response.push", "path": "/a.css", "headers": []}
TRAILERS = {"type": "http.response.trailers", "headers": [(b"digest", b"1")]}
DEBUG = {"type": "http.response.debug", "info": {}}
UNKNOWN = {"type": "http.fullflush", "body": b"goods"}
PATH = {"type": "http.response.pathsend", "path": "/goods"}
ZERO_COPY = {"type": "http.response.zerocopysend", "file": 7}


def body(data=b"", **more):
    return {"type": "http.response.body", "body": data, **more}


def part(data):
    return body(data, more_body=True)


@pytest.fixture
def serve(market):
    """Gives what the server saw of one request. A step of `script` is a message, or a function of the scope."""

    def run(script, price="$0.01", pays=True, route=None, fails_at=None, **scope_keys):
        async def app(scope, receive, send):
            for step in script:
                step(scope) if callable(step) else await send(step)

        pricing = market.pricing({"* /x": {"price": price, **(route or {})}})
        middleware = PricingMiddleware(app, pricing)

        def call(headers, **keys):
            seen = SimpleNamespace(messages=[], paid_at=[], error=None)

            async def receive():
                return {"type": "http.request"}

            async def send(message):
                if fails_at and headers and message["type"] == fails_at[0]:
                    raise fails_at[1]
                seen.messages.append(message)
                seen.paid_at.append(market.received())

            scope = {"type": "http", "method": "GET", "path": "/x", "headers": headers} | keys
            try:
                asyncio.run(middleware(scope, receive, send))
            except Exception as error:
                seen.error = error
            seen.types = [message["type"] for message in seen.messages]
            head = next((each for each in seen.messages if "status" in each), {})
            seen.status = head.get("status")
            seen.headers = {k.decode(): v.decode() for k, v in head.get("headers", ())}
            seen.outcomes = [(row["state"], row["attention"]) for row in pricing.payments()]
            return seen

        if not pays:
            return call(scope_keys.pop("headers", []), **scope_keys)
        signature = market.buyer.sign(call([]))["PAYMENT-SIGNATURE"].encode()
        as_sent = scope_keys.pop("as_sent", list)
        return call(as_sent([(b"payment-signature", signature)]), **scope_keys)

    return run


def charge(scope):
    scope["x402_pricing.payment"].charge("$0.02")


def fail(scope):
    raise RuntimeError("the source broke")


@pytest.mark.parametrize("message", [HINT, PUSH, UNKNOWN, part(b"")], ids=str)
class TestAMessageThatIsNoContent:
    def test_does_not_end_a_metered_response(self, serve, market, message):
        script = [START, message, part(b"goods"), message, charge, body()]
        seen = serve(script, metered("$0.50"))
        assert (market.received(), seen.error) == ("0.02", None)
        assert seen.messages[1:4] == script[1:4]

    def test_is_no_first_chunk(self, serve, message):
        seen = serve([START, message, fail])
        assert (seen.messages, seen.outcomes) == ([], [("released", None)])


def test_before_the_start_only_what_is_known_to_be_harmless_passes(serve):
    seen = serve([DEBUG, HINT, UNKNOWN, START, body(b"goods")])
    assert (seen.messages[:3], seen.paid_at[:3]) == ([DEBUG, HINT, UNKNOWN], ["0", "0", "0.01"])


def test_trailers_follow_the_body_of_a_stream(serve, market):
    script = [START | {"trailers": True}, part(b"a"), charge, body(b"b"), TRAILERS]
    seen = serve(script, metered("$0.50"))
    assert (seen.messages[0]["trailers"], seen.messages[-1]) == (True, TRAILERS)
    assert (seen.paid_at[-2:], seen.outcomes) == (["0.02"] * 2, [("settled", None)])


@pytest.mark.parametrize(
    "content",
    [[PATH], [ZERO_COPY], [ZERO_COPY | {"more_body": True}, part(b"a"), ZERO_COPY]],
    ids=["path", "descriptor", "mixed"],
)
def test_a_file_is_content(serve, content):
    seen = serve([START, *content])
    assert (seen.messages[1:], seen.paid_at[0]) == (content, "0.01")
    assert seen.outcomes == [("settled", None)]


@pytest.mark.parametrize(("price", "files"), [("$0.01", 2), (metered("$1"), 0)])
def test_a_metered_route_is_not_offered_files(serve, price, files):
    offered = []
    extensions = {message["type"]: {} for message in (PATH, ZERO_COPY, HINT)}
    serve([lambda scope: offered.extend(scope["extensions"])], price, extensions=extensions)
    assert (len(offered), HINT["type"] in offered, len(extensions)) == (files + 1, True, 3)


def test_optional_keys_may_be_missing_and_others_are_kept(serve):
    seen = serve([START | {"later": 1}, {"type": "http.response.body", "later": 2}])
    assert ([each["later"] for each in seen.messages], seen.paid_at) == ([1, 2], ["0.01"] * 2)


def test_a_responses_headers_may_be_any_iterable(serve):
    pairs = ([name, b"1"] for name in (b"x-first", b"x-second"))
    seen = serve([START | {"headers": pairs}, body(b"goods")])
    assert list(seen.headers)[:2] == ["x-first", "x-second"]
    assert all(name == name.lower() for name in seen.headers)


def test_a_buffer_may_be_filled_again_once_it_is_sent(serve):
    buffer = bytearray(b"a")
    script = [START, part(memoryview(buffer)), lambda _: buffer.__setitem__(0, 98), body(buffer)]
    assert [each["body"] for each in serve(script).messages[1:]] == [b"a", b"b"]


@pytest.mark.parametrize(
    "as_sent",
    [iter, tuple, lambda pairs: [[name.title(), value] for name, value in pairs]],
    ids=["read once", "a tuple", "their case kept"],
)
def test_a_requests_headers_may_be_any_iterable_in_any_case(serve, as_sent):
    left = []
    script = [lambda scope: left.extend(scope["headers"]), START, body(b"goods")]
    assert (serve(script, as_sent=as_sent).status, len(left)) == (200, 1)


def test_a_price_sees_a_header_in_any_case(serve):
    price = match(when({"headers.x-tier": "gold"}, "$1"), fallback="$0.01")
    seen = serve([], price, pays=False, headers=[(b"X-Tier", b"gold")])
    assert decoded(seen.headers["payment-required"])["accepts"][0]["amount"] == "1000000"


@pytest.mark.parametrize(
    ("keys", "url"),
    [
        ({"server": None, "client": None, "raw_path": None}, "http://localhost/x"),
        ({"server": ["/run/app.sock", None]}, "http://localhost/x"),
        ({"server": ["::1", 8000], "client": iter(["::1", 5])}, "http://[::1]:8000/x"),
        ({"server": ("127.0.0.1", 80), "scheme": "https"}, "https://127.0.0.1:80/x"),
    ],
)
def test_a_scope_may_name_its_ends_in_any_way(serve, keys, url):
    seen = serve([], pays=False, **keys)
    assert decoded(seen.headers["payment-required"])["resource"]["url"] == url


def test_a_protocol_that_we_do_not_know_passes_unless_its_path_is_priced(market):
    seen = []

    async def app(scope, receive, send):
        seen.append(scope.get("path"))

    middleware = PricingMiddleware(app, market.pricing({"GET /x": "$0.01"}))
    for keys in ({}, {"path": "/free"}):
        asyncio.run(middleware({"type": "webtransport", **keys}, None, None))
    with pytest.raises(RuntimeError, match="webtransport connection cannot pay"):
        asyncio.run(middleware({"type": "webtransport", "path": "/x"}, None, None))
    assert seen == [None, "/free"]


@pytest.mark.parametrize("at", [START["type"], "http.response.body"])
@pytest.mark.parametrize(("error", "flag"), [(BrokenPipeError(), None), (ValueError(), APP_FAILED)])
def test_only_an_oserror_from_the_server_is_a_hang_up(serve, at, error, flag):
    seen = serve([START, body(b"goods")], fails_at=(at, error))
    assert (seen.error, seen.outcomes) == (error, [("settled", flag)])


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        ([], ("released", None)),
        ([START], ("released", None)),
        ([body(b"goods")], ("released", None)),
        ([START, part(b"a part")], ("settled", APP_FAILED)),
        ([START, body("text")], ("released", None)),
    ],
)
def test_a_response_that_is_left_unfinished_is_free_or_flagged(serve, script, outcome):
    seen = serve(script)
    assert (seen.outcomes, bool(seen.messages)) == ([outcome], outcome[0] == "settled")


def test_goods_cannot_follow_an_error(serve):
    seen = serve([START | {"status": 503}, START, body(b"goods")])
    assert (seen.types, seen.outcomes) == ([START["type"]], [("released", None)])


def test_no_mark_is_left_in_the_callers_scope(market):
    async def app(scope, receive, send):
        with suppress(OSError):
            await send(START | {"status": 500})

    async def ignore(message):
        answers.append(message)

    middleware, answers = PricingMiddleware(app, market.pricing({"GET /x": "$0.01"})), []
    scope = {"type": "http", "method": "GET", "path": "/x", "headers": []}
    asyncio.run(middleware(scope, None, ignore))
    unpaid = SimpleNamespace(headers={k.decode(): v.decode() for k, v in answers[0]["headers"]})
    scope["headers"] = [(k.encode(), v.encode()) for k, v in market.buyer.sign(unpaid).items()]
    asyncio.run(middleware(scope, None, ignore))
    assert [key for key in scope if "x402" in key] == ["x402_pricing.payment"]


def test_an_app_that_is_paid_first_is_called_again_where_it_redirects(market):
    async def app(scope, receive, send):
        seen.append((scope["scheme"], dict(scope["headers"])[b"host"]))
        to_https = [(b"location", b"https://www.testserver/x")]
        is_secure = scope["scheme"] == "https"
        await send(START if is_secure else START | {"status": 308, "headers": to_https})
        await send(body(b"goods" * is_secure))

    seen, route = [], {"price": "$0.01", "settle": "before"}
    client = TestClient(PricingMiddleware(app, market.pricing({"GET /x": route})))
    assert (market.buyer.request(client, "GET", "/x").text, market.received()) == ("goods", "0.01")
    assert seen == [("http", b"testserver"), ("https", b"www.testserver")]
