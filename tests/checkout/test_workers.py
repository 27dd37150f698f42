"""Four real workers, concurrent copies, a faulty facilitator, workers killed mid-payment, and rolling restarts.

SOAK_PAYMENTS=2000 gives the long form, which `make soak` runs.
"""

import os
import random
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

import httpx
import pytest

from x402_pricing import Pricing
from x402_pricing.ledger.notes import has_fallen_silent
from x402_pricing.shop.channels.listing import list_channels
from x402_pricing.shop.upkeep.stats import NANO, totals
from x402_pricing.testing import Buyer

from ..support.chain import local_chain
from ..support.commands import cli
from ..support.facilitator import TRANSACTION, DoAndSay, FaultyFacilitator, refusal
from ..support.hosts import host
from ..support.servers import ROOT, at_once, client_for_threads, eventually, free_port, process_on
from ..support.shops import SELLER

PAYMENTS = int(os.environ.get("SOAK_PAYMENTS", 120))
SERVERS = {
    "uvicorn": "uvicorn --factory tests.support.worker_apps:for_uvicorn --workers 4 --port {port}"
    " --timeout-worker-healthcheck 60",
    "gunicorn": "gunicorn tests.support.worker_apps:for_gunicorn() -w 4 -b 127.0.0.1:{port}",
    "preload": "gunicorn tests.support.worker_apps:for_gunicorn() -w 4 -b 127.0.0.1:{port} --preload",
}
WITH_CHANNELS = {
    "uvicorn": SERVERS["uvicorn"].replace("for_uvicorn", "with_channels"),
    "gunicorn": SERVERS["preload"].replace("for_gunicorn", "with_channels_for_gunicorn"),
}
FAULTS = {
    "verify": ["drop", (429, {}), (200, b"?")],
    "settle": [
        "drop",
        "do and drop",
        (500, b""),
        refusal("insufficient_funds"),
        DoAndSay(refusal("invalid_exact_evm_failed_to_get_receipt")),
        refusal("settle_exact_failed_onchain", TRANSACTION, status=400),
        DoAndSay(refusal("settlement_pending", status=202)),
        refusal("a_reason_that_nobody_knows"),
        refusal("amount_too_low", status=400),
    ],
}
# These shut a worker's door for seconds, so they come once, at the end.
LOCKING_OUT = [(402, {"errorType": "payment_method_required"}), (401, b"Unauthorized")]
UNFINISHED = {"pending", "settling", "unknown"}


class Purchase(NamedTuple):
    payer: str
    quoted: Decimal
    statuses: list


@pytest.fixture
def start_workers(store, stack, monkeypatch):
    def start(server, facilitator, commands=SERVERS):
        settings = {
            "X402_PAY_TO": SELLER,
            "X402_STORE": store,
            "X402_FACILITATOR_URL": facilitator.url,
            "PYTHONPATH": str(ROOT),
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        port = free_port()
        command = [sys.executable, "-m", *commands[server].format(port=port).split()]
        stack.enter_context(process_on(port, command, stdout=subprocess.DEVNULL))
        return stack.enter_context(client_for_threads(f"http://127.0.0.1:{port}", timeout=90))

    return start


def buy_through_faults(http, facilitator, wallets, fault_rate):
    """Each purchase has a wallet of its own, so that its balance shows what it was charged."""
    chance = random.Random(402)

    def kill_the_settling_worker():
        os.kill(int(Path("handled.log").read_text().split()[-1]), signal.SIGKILL)

    def ask():
        with suppress(httpx.TransportError):  # its worker was killed
            return http.get("/x")

    def purchase(copies, order=""):
        buyer, challenge = wallets.pop(), eventually(ask)
        paid = buyer.sign(challenge) | {"order": order}

        def send(_):
            try:
                return http.get("/x", headers=paid).status_code
            except httpx.TransportError:
                return 599

        return Purchase(
            buyer.address, Decimal(challenge.json()["price"][1:]), at_once(copies, send)
        )

    purchases = [purchase(1, "die")]
    facilitator.faults["settle"].append(kill_the_settling_worker)
    purchases.append(purchase(1))
    plan = [chance.choice([1, 1, 1, 2, 6]) for _ in wallets[len(LOCKING_OUT) :]]
    for action, kinds in FAULTS.items():
        facilitator.faults[action] += kinds  # each at least once
        facilitator.faults[action] += [
            chance.choice(kinds) if chance.random() < fault_rate else None for _ in plan
        ]
    with ThreadPoolExecutor(8) as pool:
        purchases += pool.map(purchase, plan)
    facilitator.faults["verify"].clear()
    for fault in LOCKING_OUT:
        facilitator.faults["settle"].clear()
        facilitator.faults["settle"].append(fault)
        purchases.append(purchase(1))
    facilitator.faults["settle"].clear()
    assert [each.statuses for each in purchases[-2:]] == [[503], [503]]
    return purchases


def check_the_three_rules(purchases, facilitator, balance):
    """`balance` gives an address's dollars. Each buyer began with one."""
    ledger = list(Pricing().payments())
    settled = {entry["payer"]: entry for entry in ledger if entry["state"] == "settled"}
    for payer, quoted, statuses in purchases:
        charged = 1 - balance(payer)
        assert charged in (0, quoted)
        assert statuses.count(200) <= bool(charged)
        assert charged == Decimal(settled.get(payer, {"charged": 0})["charged"])
        if charged and 200 not in statuses:
            assert "refund" in str(settled[payer]["attention"]), (statuses, settled[payer])
        if set(statuses) <= {402, 502, 503}:
            assert not charged
    states = Counter(entry["state"] for entry in ledger)
    assert (states["settled"], states.keys()) == (
        len(facilitator.transfers),
        {"settled", "refused", "released", "unspent"},
    )
    assert balance(SELLER) == sum(Decimal(entry["charged"]) for entry in settled.values())
    runs = [line.split() for line in Path("handled.log").read_text().splitlines()]
    assert len({payment for payment, _ in runs}) == len(runs) == len(ledger)
    assert len({worker for _, worker in runs}) > 2
    requests = sum(len(each.statuses) for each in purchases)
    print(f"{len(purchases)} payments, {requests} paid requests: {dict(states)}")
    return settled


@pytest.mark.parametrize("server", SERVERS)
def test_nothing_is_charged_twice_delivered_unpaid_or_missing_from_the_ledger(
    start_workers, server, facilitator
):
    http, sandbox = start_workers(server, facilitator), facilitator.sandbox

    def demand(_):
        return http.get("/pricing/status").json()["engines"]["GET /x"]["demand"]

    assert set(at_once(24, lambda _: http.get("/x").status_code)) == {402}
    eventually(lambda: set(at_once(12, demand)) == {24})

    wallets = [Buyer(sandbox, "$1") for _ in range(PAYMENTS)]
    purchases = buy_through_faults(http, facilitator, wallets, fault_rate=0.12)
    cli("payments", "reconcile", "--older-than", 0)
    check_the_three_rules(purchases, facilitator, sandbox.balance)


def test_with_rpc_the_ledger_comes_to_equal_the_chain_by_itself(start_workers, stack, monkeypatch):
    chain = stack.enter_context(local_chain())
    facilitator = stack.enter_context(FaultyFacilitator(chain.facilitator))
    monkeypatch.setenv("X402_RPC_URL", chain.rpc_url)
    wallets = [chain.buyer(1_000_000, approve_permit2=False) for _ in range(20 + PAYMENTS // 10)]
    http = start_workers("uvicorn", facilitator)

    purchases = buy_through_faults(http, facilitator, wallets, fault_rate=0.2)
    pricing = Pricing()
    eventually(lambda: not UNFINISHED & {entry["state"] for entry in pricing.payments()}, 120)

    settled = check_the_three_rules(
        purchases, facilitator, lambda address: Decimal(chain.balance(address)) / 10**6
    )
    on_record = {entry["transaction"] for entry in settled.values()}
    assert on_record == {transfer["transaction"] for transfer in facilitator.transfers}


@pytest.mark.parametrize("server", WITH_CHANNELS)
def test_once_channels_are_collected_the_wallet_equals_the_charges(
    start_workers, server, facilitator, monkeypatch
):
    monkeypatch.setattr("x402_pricing.shop.channels.collecting.NODES_LAG", 0)
    http, sandbox = start_workers(server, facilitator, WITH_CHANNELS), facilitator.sandbox
    buyers, chance, served = [Buyer(sandbox) for _ in range(6)], random.Random(402), Counter()
    pricing = Pricing()

    def kill_a_worker():
        with suppress(ProcessLookupError):
            os.kill(int(Path("handled.log").read_text().split()[-1]), signal.SIGKILL)

    def buy(buyer, order=""):
        with suppress(httpx.TransportError):
            response = buyer.request(http, "GET", "/x", headers={"order": order})
            if response.status_code == 200:
                served[response.json()["goods"]] += 1
                return True
        return False

    def withdraw(buyer):
        """It goes on buying for as long as it is let. The delay is the time that collecting takes."""
        sandbox.start_withdrawal(buyer.address)
        eventually(lambda: not buy(buyer) and channel_of(buyer)["withdrawing_since"], 120)
        eventually(lambda: channel_of(buyer)["unclaimed"] == "0", 120)
        sandbox.finish_withdrawal(buyer.address)

    def channel_of(buyer):
        channels = list_channels(pricing._shop.store)
        return next(each for each in channels if each["payer"] == buyer.address)

    def keep_buying(number):
        buyer, rounds = buyers[number], PAYMENTS // len(buyers) // 2
        for step in range(rounds):
            if step == rounds // 2:
                eventually(lambda: buy(buyer), 120)
                [partial(buy, order="die"), withdraw, partial(refund, http)][number % 3](buyer)
            at_once(2, lambda _: buy(buyer))
        eventually(lambda: buy(buyer), 120)

    assert all(map(buy, buyers))
    faults = ["drop", "do and drop", (500, b""), (429, {}), kill_a_worker]
    facilitator.faults["settle"] += [each for fault in faults for each in (fault, None, None)]
    facilitator.faults["settle"] += [
        chance.choice(faults) if chance.random() < 0.05 else None for _ in range(PAYMENTS)
    ]
    at_once(len(buyers), keep_buying)
    facilitator.faults["settle"].clear()
    cli("payments", "reconcile", "--older-than", 0)
    assert cli("channels", "collect").code == 0

    ledger = list(pricing.payments())
    settled = {entry["id"]: entry for entry in ledger if entry["state"] == "settled"}
    assert {entry["state"] for entry in ledger} == {"settled", "released"}
    assert set(served.values()) == {1} and served.keys() <= settled.keys()
    assert not any(entry["uncollected"] for entry in ledger)
    assert sandbox.balance(SELLER) == sum(Decimal(entry["charged"]) for entry in settled.values())
    for buyer in buyers:
        own = (entry for entry in settled.values() if entry["payer"] == buyer.address)
        sandbox.start_withdrawal(buyer.address)
        sandbox.finish_withdrawal(buyer.address)
        assert 100 - sandbox.balance(buyer.address) == sum(Decimal(each["charged"]) for each in own)
    print(f"{len(settled)} vouchers, {len(served)} seen to be served: ${sandbox.balance(SELLER)}")
    pricing.close()


def refund(http, buyer):
    with suppress(RuntimeError, httpx.TransportError):
        buyer.refund(http, "/x")


@pytest.mark.parametrize("server", ["uvicorn", "gunicorn"])
def test_after_rolling_restarts_the_ledger_the_totals_and_the_chain_agree(
    server, store, stack, monkeypatch
):
    chain = stack.enter_context(local_chain())
    facilitator = stack.enter_context(FaultyFacilitator(chain.facilitator))
    settings = {"X402_PAY_TO": SELLER, "X402_STORE": store, "PYTHONPATH": str(ROOT)}
    settings |= {"X402_FACILITATOR_URL": facilitator.url, "X402_RPC_URL": chain.rpc_url}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    buyers = [chain.buyer(100_000_000) for _ in range(4)]
    responses, workers, restarts = {}, set(), 1 + PAYMENTS // 500
    is_over = False

    def keep_buying(buyer, path):
        while not is_over:
            with suppress(httpx.TransportError):
                paid = buyer.sign(http.get(path)) | {"count": "25"}
                with http.stream("GET", path, headers=paid) as response:
                    lines = responses[response.headers.get("payment-id")] = []
                    lines.extend(filter(None, response.iter_lines()))
                workers.update(lines if path == "/x" and response.is_success else ())

    options = ["--workers", "2"]
    options += ["--timeout-worker-healthcheck", "60"] if server == "uvicorn" else ["--threads", "4"]
    with host(server, *options) as (process, http), ThreadPoolExecutor(len(buyers)) as pool:
        buying = [
            pool.submit(keep_buying, *each)
            for each in zip(buyers, ["/x", "/stream"] * 2, strict=True)
        ]
        try:
            eventually(lambda: len(responses) > len(buyers), 120)
            for _ in range(restarts):
                old = children_of(process)
                process.send_signal(signal.SIGHUP)
                eventually(lambda old=old: len(old & children_of(process)) <= len(old) - 2, 120)
                eventually(lambda old=old: workers - old & children_of(process), 120)
            process.terminate()
            process.wait(60)
        finally:
            is_over = True
        assert [each.result() for each in buying] == [None] * len(buyers)

    pricing = Pricing()
    stack.callback(pricing.close)

    def was_killed_unnoted(entry):
        """Within about its first second. It stays pending until its signature expires."""
        if server != "gunicorn" or entry["state"] != "pending":
            return False
        is_silent = partial(has_fallen_silent, payment_id=entry["id"])
        return pricing._shop.store.transact(is_silent, write=False) is None

    def has_ended():
        cli("payments", "reconcile", "--older-than", 0)
        unfinished = [entry for entry in pricing.payments() if entry["state"] in UNFINISHED]
        return all(map(was_killed_unnoted, unfinished))

    eventually(has_ended, 60)
    ledger = list(pricing.payments())
    settled = [entry for entry in ledger if entry["state"] == "settled"]
    charged = sum(Decimal(entry["charged"]) for entry in settled)
    revenue = sum(count for key, count in totals(pricing._shop.store) if key[0] == "revenue")
    assert charged == Decimal(revenue) / 10**NANO == Decimal(chain.balance(SELLER)) / 10**6
    for entry in ledger:
        got = responses.get(entry["id"], [])
        if entry["route"] == "GET /stream" and was_killed_unnoted(entry):
            assert len(got) < 20, entry  # two seconds of it
        else:
            assert entry["state"] == "settled" or not got, entry
        assert got or entry["attention"] or not Decimal(entry["charged"]), entry
        if entry["route"] == "GET /stream" and server == "uvicorn":
            assert Decimal(entry["charged"]) == len(got) * Decimal("0.01"), entry
    flagged = sum(bool(entry["attention"]) for entry in ledger)
    print(f"{restarts} rolling restarts, {len(settled)} payments, {flagged} flagged: ${charged}")


def children_of(process):
    return set(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split())
