"""Commands and apps close what they opened. Each runs in a process of its own, with every warning on."""

import gc
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from x402_pricing import Pricing
from x402_pricing.testing import Sandbox

from .support.servers import ROOT, eventually
from .support.shops import SELLER
from .support.warnings import our_warnings

PYTHON = [sys.executable, "-W", "always"]
APP = """
import asyncio, gc, httpx
from starlette.responses import PlainTextResponse
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.testing import Buyer

def site(environ, start_response):
    start_response("200 OK", [])
    return [b""]

async def buy(app):
    transport = Buyer().transport(httpx.ASGITransport(app))
    async with httpx.AsyncClient(transport=transport) as client:
        return await client.get("http://localhost/x")

app = wsgi.PricingMiddleware(site, "pricing.yaml")
asgi_app = starlette.PricingMiddleware(PlainTextResponse(""), "pricing.yaml")
if __name__ == "__main__":
    client = httpx.Client(transport=httpx.WSGITransport(app))
    assert Buyer().request(client, "GET", "http://localhost/x").status_code == 200
    assert asyncio.run(buy(asgi_app)).status_code == 200
"""


def warnings_of(*arguments):
    run = subprocess.run([*PYTHON, *arguments], capture_output=True, text=True)
    assert "Traceback" not in run.stderr, run.stderr
    left_open = [line for line in run.stderr.splitlines() if "ResourceWarning" in line]
    return run.returncode, [*left_open, *our_warnings(run.stderr)]


def warnings_of_command(*arguments):
    return warnings_of("-m", "x402_pricing.integrations.cli", *arguments)


@pytest.fixture
def settings(store, stack, monkeypatch):
    monkeypatch.setenv("X402_FACILITATOR_URL", stack.enter_context(Sandbox("$9").serve()))
    monkeypatch.setenv("X402_STORE", store)
    Path("pricing.yaml").write_text(f"pay_to: {SELLER}\nroutes: {{GET /x: $1}}")
    Path("shop.py").write_text(APP)


def test_an_app_that_is_never_closed_and_the_commands_on_its_store(settings):
    assert warnings_of("shop.py") == (0, [])
    for command, code in [
        ("check pricing.yaml --live", 0),
        ("quote shop:app GET /x", 0),
        ("keys create ann", 0),
        ("payments --format csv", 0),
        ("payments reconcile", 0),
        ("payments resolve pay_0", 1),
        ("cost gpt-4o", 0),
    ]:
        assert warnings_of_command(*command.split()) == (code, []), command


def test_the_demo_and_a_purchase(sell_on):
    assert warnings_of_command("demo") == (0, [])
    shop = sell_on("flask", {"GET /x": "$1"}, facilitator="sandbox")
    assert warnings_of_command("buy", f"{shop.url}/x") == (0, [])


def test_a_dropped_shop_lets_go_of_its_file_and_its_thread():
    class SlowToDie:
        """It holds up the collection, during which the shop's thread must keep away."""

        def __del__(self):
            thread.join(5)
            alive.append(thread.is_alive())

    gc.collect()
    alive, before = [], set(threading.enumerate())
    pricing = Pricing(pay_to=SELLER)
    pricing._shop.upkeep.start()
    [thread] = [each for each in set(threading.enumerate()) - before if "upkeep" in each.name]
    pricing._shop.slow = SlowToDie()
    pricing._shop.slow.shop = pricing._shop
    rounds = pricing._shop.upkeep._worker.get().rounds
    worked_at = rounds._worked_at
    eventually(lambda: rounds._worked_at != worked_at and not rounds._working.locked())
    time.sleep(0.05)  # between rounds, the thread does not hold the shop
    del pricing
    while not alive:
        gc.collect()
    assert (alive, os.listdir(".x402-pricing").count("store.db-wal")) == ([False], 0)


@pytest.mark.parametrize(
    ("line", "is_ours"),
    [
        (f"{ROOT}/x402_pricing/store/sqlite.py:9: DeprecationWarning: by position", True),
        (f"{ROOT}/integrations/flask/__init__.py:9: PydanticDeprecationWarning: old", True),
        ("/lib/typing.py:9: ResourceWarning: unclosed database in <sqlite3.Connection>", True),
        ("/lib/typing.py:9: ResourceWarning: Unclosed client session", True),
        (f"{ROOT}/.venv/websockets/legacy.py:9: DeprecationWarning: old", False),
    ],
)
def test_which_warnings_are_ours(line, is_ours):
    assert our_warnings(line) == [line] * is_ours
