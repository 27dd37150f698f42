"""The set-ups of the manual's page on deploying, as they are written there, and the warnings for others."""

import json
import re
import shlex
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import httpx
import pytest

from x402_pricing import access_pass

from ..support.hosts import BIN, host, lambda_function, nginx, process_group, wait_for_app
from ..support.servers import ROOT, eventually, free_port
from ..support.shops import Answer

PAGE = (ROOT / "docs/deploying.md").read_text()


def block(heading, language):
    section = re.split(rf"(?m)^#+ {heading}\n", PAGE)[1]
    return re.search(rf"(?ms)^```{language}\n(.*?)^```", section)[1]


@pytest.fixture
def here(stack):
    """Saves the page's files. Gives the function that puts this test's own folder in place of the page's."""
    folder = stack.enter_context(tempfile.TemporaryDirectory())  # short enough for a socket

    def moved(text):
        return re.sub("/run/shop|/data|/srv/files", folder, text)

    for text, name in re.findall(r"(?ms)^```\w+\n(# (\w+\.\w+)\n.*?)^```", PAGE):
        Path(name).write_text(moved(text))
    return moved


def client_at(address, url):
    transport = httpx.HTTPTransport(local_address=address)
    return httpx.Client(base_url=url, transport=transport, timeout=60)


def buy_across_a_stop(seller, http, process):
    def stop():
        process.terminate()
        eventually(
            lambda: re.search("(?i)shut|term|graceful", Path("server.log").read_text()[begun:])
        )

    begun = len(Path("server.log").read_text())
    seller.facilitator.faults["settle"].append(stop)
    bought = seller.buyer.request(http, "GET", "/weather")
    process.wait(60)
    assert (bought.json(), seller.outcomes) == ({"forecast": "rain"}, [("settled", None)])
    assert seller.spent == seller.revenue == Decimal("0.01")


@pytest.mark.parametrize("heading", ["uvicorn behind nginx", "gunicorn", "uWSGI"])
def test_behind_nginx(seller, here, stack, monkeypatch, heading):
    monkeypatch.setenv("UWSGI_VIRTUALENV", sys.prefix)
    program, *arguments = shlex.split(here(block(heading, "sh")))
    process = stack.enter_context(process_group([BIN / program, *arguments]))
    proxy = block(heading.replace("gunicorn", "uvicorn behind nginx"), "nginx")
    url = stack.enter_context(nginx(here(proxy)))
    first, second = (stack.enter_context(client_at(f"127.0.0.{n}", url)) for n in (2, 3))
    wait_for_app(first, process)
    forged = {"x-forwarded-for": "192.0.2.1"}
    asked = [first.get("/weather"), second.get("/weather"), first.get("/weather", headers=forged)]
    assert [each.status_code for each in asked] == [200, 200, 402]
    assert asked[-1].json()["resource"]["url"].startswith("http://127.0.0.1")
    buy_across_a_stop(seller, first, process)


def test_the_containers_command(open_books, here, stack):
    dockerfile, port = here(block("A container", "dockerfile")), free_port()
    seller = open_books(re.search("ENV X402_STORE=(.*)", dockerfile)[1])
    command = re.search("CMD (.*)", dockerfile)[1]
    program, *arguments = json.loads(
        command.replace("0.0.0.0", "127.0.0.1").replace("8000", str(port))
    )
    process = stack.enter_context(process_group([BIN / program, *arguments]))
    http = stack.enter_context(client_at("127.0.0.1", f"http://127.0.0.1:{port}"))
    wait_for_app(http, process)
    assert http.get("/weather").status_code == 200
    buy_across_a_stop(seller, http, process)


def test_lambda(open_books, new_store, here):
    seller = open_books(new_store("postgres"))
    script = "import asyncio; asyncio.set_event_loop(asyncio.new_event_loop()); import function\n"
    script += "from tests.hosts.apps import as_a_function; as_a_function(function.handler)"
    with lambda_function("-c", script) as http:
        assert http.get("/weather").status_code == 200
        assert seller.buyer.request(http, "GET", "/weather").json() == {"forecast": "rain"}
        assert seller.spent == seller.revenue == Decimal("0.01")


def test_a_receipt_and_a_pass_outlast_x_accel_redirect(sell_on, here, stack, logged):
    Path(here("/srv/files/book.txt")).write_text("the book")
    redirect = Answer(b"", headers=[("X-Accel-Redirect", "/private/book.txt")])
    shop = sell_on("flask", {"GET /book": access_pass("$0.50", "7d")}, lambda _: redirect)
    private = here(block("X-Accel-Redirect", "nginx"))
    url = stack.enter_context(nginx(f"location / {{ proxy_pass {shop.url}; }} {private}"))
    bought = shop.buy(f"{url}/book")
    assert (bought.text, bought.headers["payment-id"]) == ("the book", shop.ledger[0]["id"])
    again = shop.get(f"{url}/book", headers={"payment-pass": bought.headers["payment-pass"]})
    assert (again.text, "payment-response" in bought.headers) == ("the book", True)
    [reminder] = logged()
    assert all(line.strip() in reminder for line in private.splitlines() if "add_header" in line)


@pytest.mark.parametrize("size", [4096, 32768])
def test_a_payment_that_uwsgi_would_drop_is_warned_of(seller, size):
    with host("uwsgi", "--buffer-size", str(size)) as (_, http):
        assert seller.buyer.request(http, "GET", "/x").status_code == 200
        assert "set its buffer-size" not in Path("server.log").read_text()
        paid = seller.buyer.sign(http.post("/report", json={"field_0": "y"}))
        with ThreadPoolExecutor() as pool:
            paying = pool.submit(http.post, "/report", json={"field_0": "y"}, headers=paid)
    is_sold = not paying.exception() and paying.result().is_success
    is_warned = "set its buffer-size" in Path("server.log").read_text()
    assert (is_sold, is_warned) == (size > 4096, size == 4096)
