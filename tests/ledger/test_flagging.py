"""A seller's own flag, and how a flag of any kind is announced."""

import asyncio
import json
import logging
import subprocess
import sys
import threading
from decimal import Decimal

import pytest

from x402_pricing import access_pass, metered, tab, tokens
from x402_pricing.errors import CommitUnknown, StoreError

from ..support import models
from ..support.facilitator import refusal
from ..support.operators import admin_of
from ..support.servers import at_once, eventually
from ..support.shops import NOT_DELIVERED, SELLER, Answer

CHAT = {"json": {"model": "gpt-4o", "max_tokens": 50, "messages": []}}
ROUTES = {
    "GET /x": "$0.01",
    "GET /metered": metered("$1"),
    "GET /pass": access_pass("$0.01", "1h"),
    "GET /tab": tab("$0.01", "P1M", "$1"),
    "GET /upfront": {"price": "$0.01", "settle": "before"},
    "POST /chat": tokens("openai"),
}


@pytest.fixture
def open_shop(sell_on, store, logged):
    def start(handle=lambda payment: None, integration="asgi", **settings):
        def handler(call):
            if call.payment.route != "POST /chat":
                call.payment.charge("$0.01")
                return handle(call.payment)
            reply = models.openai_reply()
            reply["usage"]["gpu_hours"] = 2
            return Answer(json.dumps(reply).encode(), media_type="application/json")

        heard = []
        settings = {
            "on_flagged": lambda each: heard.append((each.state, each.attention))
        } | settings
        settings |= {"store": store, "reconcile": False, "identify": lambda request: "acme"}
        shop = sell_on(integration, ROUTES, handler, **settings)
        shop.heard, shop.admin = heard, admin_of(shop.pricing)
        shop.alarms = lambda: [line for line in logged(logging.ERROR) if "needs a person" in line]
        return shop

    return start


def resolve(shop, payment_id, **word):
    response = shop.admin.post(f"/api/payments/{payment_id}/resolve", json=word)
    assert response.status_code == 200, response.text
    return response.json()


def waiting(shop):
    return [
        row["attention"]
        for row in shop.admin.get("/api/payments?attention=true").json()["payments"]
    ]


def reconcile(shop):
    list(shop.pricing._shop.reconciler.reconcile(older_than=0))


@pytest.mark.parametrize(
    ("path", "status", "fault", "state"),
    [
        ("/x", 200, None, "settled"),
        ("/x", 500, None, "released"),
        ("/x", 200, refusal("insufficient_funds"), "refused"),
        ("/metered", 200, None, "settled"),
        ("/pass", 200, None, "settled"),
        ("/tab", 200, None, "tab"),
        ("/upfront", 200, None, "settled"),
    ],
)
def test_a_handlers_flag_outlasts_its_request_and_can_be_raised_again(
    open_shop, path, status, fault, state
):
    shop = open_shop(lambda each: shop.pricing.flag(each.id, "odd") or Answer(status=status))
    shop.facilitator.faults["settle"].append(fault)
    shop.buy(path)
    [row] = shop.ledger
    assert (row["state"], waiting(shop), len(shop.heard)) == (state, ["odd"], 1)
    assert resolve(shop, row["id"]) == row | {"attention": None}
    assert waiting(shop) == []
    shop.pricing.flag(row["id"], "odd")
    assert (shop.pricing.payment(row["id"]), len(shop.heard), len(shop.alarms())) == (row, 2, 2)
    assert shop.spent == (Decimal("0.01") if state == "settled" else 0)


def test_a_flag_that_is_resolved_during_its_request_stays_resolved(open_shop):
    def handle(payment):
        shop.pricing.flag(payment.id, "odd")
        assert resolve(shop, payment.id)["state"] == "pending"

    shop = open_shop(handle)
    assert (shop.buy().status_code, shop.outcomes) == (200, [("settled", None)])


def test_a_flag_during_a_settlement_is_kept_beside_the_workers_own(open_shop):
    shop = open_shop()
    shop.facilitator.faults["settle"].append(lambda: shop.pricing.flag(shop.ledger[0]["id"], "odd"))
    shop.buy("/chat", "POST", **CHAT)
    [flag] = waiting(shop)
    assert ("gpu_hours" in flag, flag.endswith("; odd")) == (True, True)
    assert [state for state, _ in shop.heard] == ["settling", "settled"]


def test_reasons_add_up_and_each_is_audited_once(open_shop):
    shop = open_shop()
    payment_id = shop.buy().headers["payment-id"]
    at_once(4, lambda _: shop.pricing.flag(payment_id, "empty\nanswer"))
    shop.pricing.flag(payment_id, "x" * 999)
    assert waiting(shop) == ["empty answer; " + "x" * 199 + "…"]
    changes = shop.admin.get("/api/governance/audit").json()["changes"]
    first = min(changes, key=lambda change: change["version"])
    assert [(each["kind"], each["action"]) for each in changes] == [("payments", "flag")] * 2
    assert (first["before"]["attention"], first["after"]["attention"]) == (None, "empty answer")
    assert len(shop.heard) == 2


def test_a_flag_outlasts_reconciling_and_revives_nothing(open_shop):
    shop = open_shop()
    shop.facilitator.faults["settle"].append("do and drop")
    payment_id = shop.buy().headers["payment-id"]
    shop.facilitator.faults["verify"].append(lambda: shop.pricing.flag(payment_id, "odd"))
    reconcile(shop), reconcile(shop)
    assert shop.heard == [("unknown", "odd"), ("settled", f"{NOT_DELIVERED}; odd")]
    resolve(shop, payment_id)
    shop.pricing.flag(payment_id, "again")
    assert waiting(shop) == ["again"]


def test_a_correction_keeps_later_notes_and_no_resolved_flag(open_shop):
    shop = open_shop()
    shop.facilitator.faults["settle"].append("drop")
    payment_id = shop.buy().headers["payment-id"]
    resolve(shop, payment_id, charged=True)
    assert (shop.heard, len(shop.alarms())) == ([("settled", NOT_DELIVERED)], 1)
    shop.pricing.flag(payment_id, "odd")
    shop.calls[0].payment.note(late=1)
    resolve(shop, payment_id)
    row = resolve(shop, payment_id, charged=False)
    assert (row["state"], row["attention"], row["notes"]) == ("released", None, {"late": 1})


def test_another_process_flags_a_running_request(open_shop, store):
    def handle(payment):
        code = f"import x402_pricing as x; x.Pricing(pay_to={SELLER!r}, store={store!r}).flag({payment.id!r}, 'odd')"
        subprocess.run([sys.executable, "-c", code], check=True)

    shop = open_shop(handle)
    assert (shop.buy().status_code, shop.outcomes, shop.heard) == (200, [("settled", "odd")], [])


@pytest.mark.parametrize("integration", ["asgi", "flask"])
@pytest.mark.parametrize("path", ["POST /chat", "GET /upfront"])
def test_a_workers_flag_is_logged_and_announced_once(open_shop, integration, path, logged):
    heard = []

    async def on_flagged(payment):
        await asyncio.sleep(0)
        payment.note(ticket=7)
        heard.append((payment.id, payment.charged, payment.attention))
        raise RuntimeError("the pager is down")

    shop = open_shop(lambda _: Answer(status=500), integration, on_flagged=on_flagged)
    response = shop.buy(*reversed(path.split()), **CHAT)
    reconcile(shop)
    [row] = shop.ledger
    assert response.status_code == (200 if "chat" in path else 500)
    assert (heard, row["notes"]) == ([(row["id"], shop.spent, row["attention"])], {"ticket": 7})
    assert [line for line in logged(logging.ERROR) if row["id"] in line] == shop.alarms()
    assert len(shop.alarms()) == 1


@pytest.mark.parametrize("error", [StoreError, CommitUnknown])
def test_a_flag_that_meets_a_failing_store_is_announced_once(open_shop, monkeypatch, error):
    shop = open_shop()
    store = shop.pricing._shop.store
    transact = store.transact_async

    async def fail_once(*given):
        monkeypatch.setattr(store, "transact_async", transact)
        if error is CommitUnknown:
            await transact(*given)
        raise error("it went away")

    fail_next = lambda: monkeypatch.setattr(store, "transact_async", fail_once)  # noqa: E731
    shop.facilitator.faults["settle"].append(fail_next)
    assert shop.buy("/chat", "POST", **CHAT).status_code == 200
    eventually(lambda: shop.heard)
    shop.pricing.close()
    assert ([state for state, _ in shop.heard], len(shop.alarms())) == (["settled"], 1)


def test_async_code_flags_and_its_callback_runs_on_its_own_loop(open_shop):
    threads = []

    async def on_flagged(payment):
        await asyncio.sleep(0)
        payment.note(ticket=7)
        threads.append(threading.current_thread())

    async def flag():
        shop.pricing.flag(payment_id, "odd")
        await asyncio.sleep(0.05)

    shop = open_shop(on_flagged=on_flagged)
    payment_id = shop.buy().headers["payment-id"]
    asyncio.run(flag())
    assert threads == [threading.current_thread()]
    assert shop.pricing.payment(payment_id)["notes"] == {"ticket": 7}


@pytest.mark.parametrize("payment_id", [None, "", "pay_" + "0" * 32, "\0" * 9999, 7], ids=range(5))
def test_a_wrong_id_or_reason_is_named(pricing, payment_id):
    empty = pricing()
    assert empty.payment(payment_id) is None
    with pytest.raises(LookupError, match="there is no payment with the id"):
        empty.flag(payment_id, "odd")
    with pytest.raises(ValueError, match="say in words"):
        empty.flag(payment_id, " ")
