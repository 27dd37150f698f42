"""A rolling deploy: a real worker of an earlier release shares a store with this one.

The releases come from git's history. A clone that lacks them has only this release on both sides.
"""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import access_pass, metered, tab

from ..support.servers import CLI, ROOT, client_for_threads, eventually, free_port, process_on
from ..support.shops import NOT_DELIVERED, SELLER

RELEASES = ["963e5dc"] + ["2fc4307"] * (sys.version_info < (3, 14))  # that one ran on no later
ACME = {"x-account": "acme"}
ROUTES = {
    "GET /x": "$0.01",
    "GET /metered": metered("$0.01"),
    "GET /pass": access_pass("$0.01", "1h"),
    "GET /tab": tab("$0.01", "P1M", "$1"),
}
APP = """
from starlette.responses import PlainTextResponse
from x402_pricing import access_pass, metered, tab
from x402_pricing.integrations.starlette import PricingMiddleware

routes = {
    "GET /x": "$0.01",
    "GET /metered": metered("$0.01"),
    "GET /pass": access_pass("$0.01", "1h"),
    "GET /tab": tab("$0.01", "P1M", "$1"),
}
identify = lambda request: request.headers.get("x-account")
app = PricingMiddleware(PlainTextResponse("goods"), routes=routes, identify=identify, reconcile=False)
"""


def is_in_history(commit):
    return not subprocess.run(
        ["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True
    ).returncode


@pytest.fixture(params=[*filter(is_in_history, RELEASES)] or ["HEAD"])
def earlier(request, store, facilitator, stack):
    """A client for its worker, which can also `run` its command."""
    folder, port = Path("earlier").absolute(), free_port()
    folder.mkdir()
    archive = ["git", "archive", request.param, "x402_pricing", "integrations"]
    subprocess.run(
        ["tar", "-x"], input=subprocess.check_output(archive, cwd=ROOT), cwd=folder, check=True
    )
    # Where an install has it.
    shutil.copytree(
        folder / "integrations", folder / "x402_pricing/integrations", dirs_exist_ok=True
    )
    (folder / "earlier_app.py").write_text(APP)
    settings = {"X402_PAY_TO": SELLER, "X402_STORE": store, "X402_FACILITATOR_URL": facilitator.url}
    options = {"cwd": folder, "env": os.environ | settings | {"PYTHONPATH": str(folder)}}
    where = [sys.executable, "-c", "import x402_pricing.integrations.cli as c; print(c.__file__)"]
    assert subprocess.check_output(where, text=True, **options).startswith(str(folder))
    server = [sys.executable, "-m", "uvicorn", "earlier_app:app", "--port", port, "--lifespan=off"]
    stack.enter_context(process_on(port, server, stdout=subprocess.DEVNULL, **options))
    http = stack.enter_context(client_for_threads(f"http://127.0.0.1:{port}", timeout=60))

    def run(*arguments):
        done = subprocess.run([*CLI, *arguments], capture_output=True, text=True, **options)
        assert "Traceback" not in done.stderr, done.stderr
        return done.stdout

    http.run = run
    return http


def test_both_sell_and_each_finishes_what_the_other_began(earlier, sell_on, store, facilitator):
    identify = lambda request: request.headers.get("x-account")  # noqa: E731
    note = lambda call: call.payment.note(order="a secret")  # noqa: E731
    shop = sell_on("asgi", ROUTES, note, store=store, identify=identify, reconcile=False)
    workers, at_the_same_time = (earlier, shop.http), threading.Barrier(2)

    def send_copy(http, path, paid):
        at_the_same_time.wait()
        return http.get(path, headers=paid).status_code

    with ThreadPoolExecutor(2) as pool:
        for path in ("/x", "/metered") * 3:
            statuses = list(pool.map(send_copy, workers, [path] * 2, [shop.sign(path)] * 2))
            assert statuses.count(200) == 1
    token = {"payment-pass": shop.buy("/pass").headers["payment-pass"]}
    assert earlier.get("/pass", headers=token).status_code == 200
    assert [http.get("/tab", headers=ACME).status_code for http in workers] == [200, 200]

    facilitator.faults["settle"].append("do and drop")
    new_one = shop.buy().headers["payment-id"]
    shop.pricing.flag(new_one, "odd")
    receipt = earlier.get(f"/pricing/receipts/{new_one}")
    assert (receipt.json()["state"], "secret" in receipt.text) == ("unknown", False)
    assert new_one in earlier.run("payments", "reconcile", "--older-than=0")
    row = shop.pricing.payment(new_one)
    assert (row["state"], row["status"], row["notes"]) == ("settled", 504, {"order": "a secret"})
    assert NOT_DELIVERED in row["attention"]

    facilitator.faults["settle"].append("do and drop")
    old_one = shop.buyer.request(earlier, "GET", "/x").headers["payment-id"]
    shop.pricing.flag(old_one, "odd")
    list(shop.pricing._shop.reconciler.reconcile(older_than=0))
    assert shop.pricing.payment(old_one)["attention"] == f"{NOT_DELIVERED}; odd"
    earlier.run("payments", "resolve", old_one)
    shop.pricing.flag(old_one, "again")
    assert shop.pricing.payment(old_one)["attention"] == "again"

    shop.pricing._shop.connection.open()
    assert shop.buyer.request(earlier, "GET", "/x").status_code == 200
    eventually(lambda: sorted(shop.states) == ["settled"] * 10 + ["tab"] * 2)
    assert shop.spent == Decimal("0.10")
    assert earlier.get("/pricing/tab", headers=ACME).json()["balance"] == "0.02"
    assert earlier.run("payments", "--format=csv").count("\n") == 13


def test_an_earlier_worker_sells_beside_channels_and_ends_a_voucher_that_was_left(
    earlier, sell_on, store, monkeypatch
):
    go_on = threading.Event()
    hang = lambda call: len(shop.calls) == 2 and go_on.wait(60) and None  # noqa: E731
    shop = sell_on("asgi", ROUTES, hang, store=store, channels=True, reconcile=False)
    paid = shop.buy().headers["payment-id"]
    assert earlier.get(f"/pricing/receipts/{paid}").json()["state"] == "settled"
    assert shop.buyer.request(earlier, "GET", "/x").status_code == 200
    with ThreadPoolExecutor() as pool:
        left = pool.submit(shop.buy)
        eventually(lambda: len(shop.calls) == 2)
        earlier.run("payments", "reconcile", "--older-than=0")
        monkeypatch.setattr("x402_pricing.ledger.under_way.VOUCHED_FOR", 0.0)
        assert shop.buy().status_code == 200
        go_on.set()
        assert left.result().status_code == 503
    assert not shop.pricing._shop.collecting().run_for_all().problems
    eventually(lambda: shop.states == ["settled", "settled", "released", "settled"])
    assert shop.facilitator.sandbox.balance(SELLER) == Decimal("0.03")
