"""The clauses of PEP 3333 that bind a middleware. The test is the server."""

import io
import sys
from types import SimpleNamespace
from wsgiref.util import FileWrapper, setup_testing_defaults
from wsgiref.validate import validator

import flask
import pytest

from x402_pricing import metered
from x402_pricing.integrations.flask import paywall
from x402_pricing.integrations.wsgi import PricingMiddleware

from ..support.shops import APP_FAILED, NOT_DELIVERED

TEXT = [("Content-Type", "text/plain")]


class Body:
    def __init__(self, *chunks):
        self.chunks, self.closed = chunks, 0

    def __iter__(self):
        for chunk in self.chunks:
            yield chunk() if callable(chunk) else chunk

    def close(self):
        self.closed += 1


def call(app, refuses=None, reads=None, **keys):
    """`refuses` is "headers" or "chunk". `reads` is how many chunks the buyer stays for."""
    seen = SimpleNamespace(chunks=[], error=None, status=None, body=None)
    environ = {"PATH_INFO": "/x", "SCRIPT_NAME": "", "QUERY_STRING": ""} | keys
    setup_testing_defaults(environ)

    def start_response(status, headers, exc_info=None):
        if refuses == "headers":
            raise ValueError("these headers cannot be sent")
        seen.status, seen.headers = int(status[:3]), {k.lower(): v for k, v in headers}

    try:
        seen.body = app(environ, start_response)
        try:
            for chunk in filter(None, seen.body):
                if refuses == "chunk":
                    "Łódź".encode("latin-1")
                seen.chunks.append(chunk)
                if len(seen.chunks) == reads:
                    break
        finally:
            getattr(seen.body, "close", tuple)()
    except Exception as error:
        seen.error = error
    seen.text = b"".join(seen.chunks)
    return seen


@pytest.fixture
def serve(market):
    def run(app, price="$0.01", around=lambda app: app, **how):
        pricing = market.pricing({"* /x": price})
        if isinstance(app, flask.Flask):
            app.config["X402_CONFIG"] = pricing = market.pricing()
        else:
            app = around(PricingMiddleware(around(app), pricing))
        signature = market.buyer.sign(call(app))["PAYMENT-SIGNATURE"]
        seen = call(app, HTTP_PAYMENT_SIGNATURE=signature, **how)
        seen.outcomes = [(row["state"], row["attention"]) for row in pricing.payments()]
        return seen

    return run


def giving(body, status="200 OK"):
    return lambda environ, start_response: (start_response(status, list(TEXT)), body)[1]


def fail():
    raise RuntimeError("the source broke")


@pytest.mark.parametrize("price", ["$0.01", metered("$0.01")], ids=["fixed", "metered"])
@pytest.mark.parametrize("body", [[b"a", b"b"], Body(b"", b"a", b"b"), []])
def test_the_standard_validator_passes_on_both_sides(serve, price, body):
    seen = serve(giving(body), price, around=validator)
    assert (seen.error, seen.text, seen.outcomes) == (None, b"".join(body), [("settled", None)])


@pytest.mark.parametrize(
    ("chunks", "how", "outcome"),
    [
        ((b"a", b"b"), {}, ("settled", None)),
        ((b"a", b"b"), {"reads": 1}, ("settled", None)),
        ((b"", fail), {}, ("released", None)),
        (("text",), {}, ("released", None)),
        ((b"a", fail), {}, ("settled", APP_FAILED)),
        ((b"a",), {"refuses": "headers"}, ("settled", APP_FAILED)),
        ((b"a",), {"refuses": "chunk"}, ("settled", APP_FAILED)),
    ],
)
@pytest.mark.parametrize("through", ["middleware", "paywall"])
def test_the_body_is_closed_once_however_the_request_ends(serve, chunks, how, outcome, through):
    body = Body(*chunks)
    app = giving(body)
    if through == "paywall":
        app = flask.Flask(__name__)
        app.get("/x")(paywall("$0.01")(lambda: flask.Response(body, direct_passthrough=True)))
    assert (serve(app, **how).outcomes, body.closed) == ([outcome], 1)


@pytest.mark.parametrize("refuses", ["headers", "chunk"])
def test_a_whole_body_that_the_server_refuses_is_flagged_and_a_stream_is_free(serve, refuses):
    assert serve(giving([b"a"]), refuses=refuses).outcomes == [("settled", APP_FAILED)]
    stream = serve(giving(Body(b"a")), metered("$1"), refuses=refuses)
    assert stream.outcomes == [("released", None)]


def test_the_response_may_start_in_the_first_iteration(serve):
    def app(environ, start_response):
        start_response("201 Created", TEXT)
        yield b"goods"

    seen = serve(app)
    assert (seen.status, seen.text, seen.outcomes) == (201, b"goods", [("settled", None)])


def test_a_body_with_no_start_is_an_error(serve):
    seen = serve(lambda environ, start_response: [b"goods"])
    assert ("start_response" in str(seen.error), seen.outcomes) == (True, [("released", None)])


def test_what_is_written_keeps_its_place_among_what_is_yielded(serve):
    def app(environ, start_response):
        write = start_response("200 OK", TEXT)
        write(b"a")
        return Body(b"b", lambda: write(b"c") or b"d", lambda: write(b"e") or b"")

    assert serve(app).text == b"abcde"


@pytest.mark.parametrize("has_yielded", [False, True])
def test_an_error_replaces_the_response_until_it_has_left(serve, has_yielded):
    def app(environ, start_response):
        write = start_response("200 OK", TEXT)
        yield b"goods" * has_yielded
        write(b"more goods")
        try:
            fail()
        except RuntimeError:
            start_response("500 Error", TEXT, sys.exc_info())
        yield b"sorry"

    seen = serve(app)
    if has_yielded:
        assert (str(seen.error), seen.outcomes) == ("the source broke", [("settled", APP_FAILED)])
    else:
        assert (seen.status, seen.text, seen.outcomes) == (500, b"sorry", [("released", None)])


def test_a_list_keeps_its_length_and_a_file_stays_a_file(serve):
    assert len(serve(giving([b"goods"])).body) == 1
    file = FileWrapper(io.BytesIO(b"goods"))
    seen = serve(giving(file))
    assert (seen.body is file, seen.outcomes) == (True, [("settled", None)])


def test_the_apps_list_of_headers_is_left_alone(serve):
    serve(lambda environ, start_response: (start_response("200 OK", TEXT), [b"goods"])[1])
    assert TEXT == [("Content-Type", "text/plain")]


@pytest.mark.parametrize(
    ("keys", "read"),
    [
        ({"CONTENT_LENGTH": "5"}, 5),
        ({"CONTENT_LENGTH": "5", "HTTP_EXPECT": "100-Continue"}, 0),
        ({"CONTENT_LENGTH": str(2**40)}, 0),
        ({"CONTENT_LENGTH": ""}, 0),
        ({"HTTP_TRANSFER_ENCODING": "chunked"}, 0),
        ({"HTTP_TRANSFER_ENCODING": "chunked", "wsgi.input_terminated": True}, 9),
    ],
)
def test_the_input_is_never_read_past_its_length_or_closed(market, keys, read):
    app, stream = (
        PricingMiddleware(giving([]), market.pricing({"* /x": "$1"})),
        io.BytesIO(bytes(9)),
    )
    seen = call(app, REQUEST_METHOD="POST", **keys, **{"wsgi.input": stream})
    assert (seen.status, stream.tell()) == (402, read)


def test_an_app_that_is_paid_first_is_called_again_where_it_redirects(serve):
    def app(environ, start_response):
        if environ["wsgi.url_scheme"] == "https":
            return giving([b"goods"])(environ, start_response)
        start_response("301 Moved", [("Location", f"https://{environ['HTTP_HOST']}/x")])
        return []

    seen = serve(app, {"price": "$0.01", "settle": "before"})
    assert (seen.text, seen.outcomes) == (b"goods", [("settled", None)])


def test_it_is_not_called_again_once_it_has_read_the_body(serve):
    def app(environ, start_response):
        calls.append(environ["wsgi.input"].read(4))
        start_response("308 Moved", [("Location", "/x/")])
        return []

    calls = []
    seen = serve(app, {"price": "$0.01", "settle": "before"})
    assert (len(calls), seen.outcomes) == (1, [("settled", NOT_DELIVERED)])
