"""uWSGI resets a connection whose request has not been read to its end."""

import socket
from decimal import Decimal
from pathlib import Path

import pytest

from ..support.hosts import APPS, host
from ..support.servers import eventually

BODY = b"x" * 500_000


@pytest.fixture(params=["middleware", "decorator"])
def http(request, seller, monkeypatch):
    monkeypatch.setenv("KIND", request.param)
    with host("uwsgi", "-w", f"{APPS}:for_uploads()") as (_, client):
        yield client


@pytest.mark.parametrize(("path", "size"), [("/ignore", 7), ("/read", 6), ("/file", 20_000_000)])
def test_a_paid_response_arrives_whether_or_not_the_body_is_read(seller, http, path, size):
    Path("goods").write_bytes(bytes(size))
    bought = seller.buyer.request(http, "POST", path, content=BODY)
    assert (bought.status_code, len(bought.content)) == (200, size)
    assert seller.spent == Decimal("0.01")


def test_an_upload_that_breaks_off_leaves_its_payment_good_for_another_try(seller, http):
    paid = seller.buyer.sign(http.post("/ignore", content=BODY))
    headers = {"host": http.base_url.netloc.decode(), "content-length": len(BODY), **paid}
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    with socket.create_connection((http.base_url.host, http.base_url.port)) as connection:
        connection.sendall(f"POST /ignore HTTP/1.1\r\n{lines}\r\nx".encode())
    eventually(lambda: "(HTTP/1.1 500)" in Path("server.log").read_text())
    assert seller.spent == 0
    assert http.post("/ignore", content=BODY, headers=paid).text == "ignored"
    assert seller.spent == Decimal("0.01")
