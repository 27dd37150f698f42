"""Four real workers, concurrent copies, a faulty facilitator and workers killed mid-payment.

SOAK_PAYMENTS=2000 gives the long form, which `make soak` runs.
"""

import os
import random
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import httpx
import pytest

from x402_pricing import Pricing
from x402_pricing.testing import Buyer

from ..support.commands import cli
from ..support.facilitator import refusal
from ..support.servers import ROOT, at_once, eventually, free_port, process_on
from ..support.shops import SELLER

PAYMENTS = int(os.environ.get("SOAK_PAYMENTS", 120))
SERVERS = {
    "uvicorn": "uvicorn --factory tests.support.worker_apps:for_uvicorn --workers 4 --port {port}"
    " --timeout-worker-healthcheck 60",
    "gunicorn": "gunicorn tests.support.worker_apps:for_gunicorn() -w 4 -b 127.0.0.1:{port}",
    "preload": "gunicorn tests.support.worker_apps:for_gunicorn() -w 4 -b 127.0.0.1:{port} --preload",
}


@pytest.fixture(params=SERVERS)
def http(request, store, facilitator, stack, monkeypatch):
    settings = {
        "X402_PAY_TO": SELLER,
        "X402_STORE": store,
        "X402_FACILITATOR_URL": facilitator.url,
        "PYTHONPATH": str(ROOT),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    port = free_port()
    command = [sys.executable, "-m", *SERVERS[request.param].format(port=port).split()]
    stack.enter_context(process_on(port, command, stdout=subprocess.DEVNULL))
    limits = httpx.Limits(max_keepalive_connections=0)
    return stack.enter_context(
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=90, limits=limits)
    )


def test_nothing_is_charged_twice_delivered_unpaid_or_missing_from_the_ledger(http, facilitator):
    chance, sandbox = random.Random(402), facilitator.sandbox

    def demands():
        return set(
            at_once(12, lambda _: http.get("/pricing/status").json()["engines"]["GET /x"]["demand"])
        )

    assert set(at_once(24, lambda _: http.get("/x").status_code)) == {402}
    eventually(lambda: demands() == {24})

    def kill_the_settling_worker():
        os.kill(int(Path("handled.log").read_text().split()[-1]), signal.SIGKILL)

    def purchase(copies, order=""):
        """Each purchase has a wallet of its own, so that its balance shows what it was charged."""
        buyer = Buyer(sandbox, "$1")
        challenge = http.get("/x")
        paid = buyer.sign(challenge) | {"order": order}

        def send(_):
            try:
                return http.get("/x", headers=paid)
            except httpx.TransportError:
                return httpx.Response(599)

        return buyer, Decimal(challenge.json()["price"][1:]), at_once(copies, send)

    faults = {
        "verify": ["drop", (429, {}), (200, b"?")],
        "settle": ["drop", "do and drop", (500, b""), refusal("insufficient_funds")],
    }
    plan = [chance.choice([1, 1, 1, 2, 6]) for _ in range(PAYMENTS)]
    purchases = [purchase(1, "die")]
    facilitator.faults["settle"].append(kill_the_settling_worker)
    purchases.append(purchase(1))
    for action, kinds in faults.items():
        facilitator.faults[action] += [
            chance.choice(kinds) if chance.random() < 0.12 else None for _ in range(PAYMENTS)
        ]
    with ThreadPoolExecutor(8) as pool:
        purchases += pool.map(purchase, plan)
    for queue in facilitator.faults.values():
        queue.clear()
    cli("payments", "reconcile", "--older-than", 0)

    ledger = list(Pricing().payments())
    settled = {entry["payer"]: entry for entry in ledger if entry["state"] == "settled"}
    for buyer, quoted, responses in purchases:
        charged, delivered = (
            1 - sandbox.balance(buyer.address),
            [r for r in responses if r.status_code == 200],
        )
        assert charged in (0, quoted)
        assert len(delivered) <= bool(charged)
        assert charged == Decimal(settled.get(buyer.address, {"charged": 0})["charged"])
        if charged and not delivered:
            assert "refund" in settled[buyer.address]["attention"]
    states = Counter(entry["state"] for entry in ledger)
    assert (states["settled"], states.keys()) == (
        len(facilitator.transfers),
        {"settled", "refused", "unspent"},
    )
    assert sandbox.balance(SELLER) == sum(Decimal(entry["charged"]) for entry in settled.values())
    runs = [line.split() for line in Path("handled.log").read_text().splitlines()]
    assert len({payment for payment, _ in runs}) == len(runs) == len(ledger)
    assert len({worker for _, worker in runs}) > 2
    print(
        f"{len(purchases)} payments, {sum(len(p[2]) for p in purchases)} paid requests: {dict(states)}"
    )
