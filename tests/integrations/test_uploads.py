"""A buyer who is still sending a body when our reply is ready."""

import socket
import sys
import time
from pathlib import Path

import pytest

from ..support.servers import free_port, process_on
from ..support.shops import SELLER
from ..support.sites import ON_EVERY_SERVER

SIZE = 9_000_000
APP = """
from flask import Flask
from x402_pricing.integrations.flask import paywall
from x402_pricing.integrations.wsgi import PricingMiddleware

decorated = Flask(__name__)
decorated.post("/x")(paywall("$0.01")(lambda: "goods"))
wrapped = PricingMiddleware(Flask(__name__), routes={"POST /x": "$0.01"})
"""


def upload(port, *headers, body=b""):
    """As Node does it: all of the body is written before anything is read. Gives the status line."""
    lines = ["POST /x HTTP/1.1", "Host: shop", "Connection: close", *headers, "", ""]
    with socket.create_connection(("127.0.0.1", int(port)), 10) as connection:
        connection.sendall("\r\n".join(lines).encode() + body[:1000])
        time.sleep(0.1)  # a reply that does not wait has gone by now
        connection.sendall(body[1000:])
        with connection.makefile("rb") as answer:
            return answer.readline()


def check_uploads(port):
    chunked = b"%x\r\n%s\r\n0\r\n\r\n" % (SIZE, bytes(SIZE))
    assert b" 402 " in upload(port, f"Content-Length: {SIZE}", body=bytes(SIZE))
    assert b" 402 " in upload(port, "Transfer-Encoding: chunked", body=chunked)
    bad_payment = "Payment-Signature: ?"
    assert b" 400 " in upload(port, f"Content-Length: {SIZE}", bad_payment, body=bytes(SIZE))
    # The reply does not wait long for a body that never comes, or is over the limit.
    assert b" 402 " in upload(port, f"Content-Length: {SIZE}")
    assert b" 402 " in upload(port, f"Content-Length: {SIZE * 100}")


@pytest.mark.parametrize(("site", "server"), ON_EVERY_SERVER)
def test_an_upload_gets_its_402(sell_at, site, server):
    shop = sell_at(site, "$0.01", server=server)
    check_uploads(shop.url.rpartition(":")[2])
    assert shop.calls == []


@pytest.mark.parametrize("app", ["decorated", "wrapped"])
def test_under_gunicorn(stack, facilitator, monkeypatch, app):
    Path("shop.py").write_text(APP)
    monkeypatch.setenv("X402_PAY_TO", SELLER)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    port = free_port()
    command = [sys.executable, "-m", "gunicorn", "-b", f"127.0.0.1:{port}", f"shop:{app}"]
    stack.enter_context(process_on(port, command))
    with socket.create_connection(("127.0.0.1", port), 90) as first:  # the worker loads the app
        first.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert first.recv(100)
    check_uploads(port)


@pytest.mark.parametrize("site", ["starlette", "priced"])
def test_a_buyer_who_asks_first_is_not_told_to_send_the_body(sell_at, site):
    port = sell_at(site, "$0.01").url.rpartition(":")[2]
    assert b" 402 " in upload(port, f"Content-Length: {SIZE}", "Expect: 100-continue")
