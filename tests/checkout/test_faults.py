"""What the buyer gets when something goes wrong."""

import base64
import json
import logging
import sqlite3
from decimal import Decimal

import pytest

from x402_pricing import metered, surge
from x402_pricing.store import sqlite_connections

from ..support.facilitator import TRANSACTION, refusal
from ..support.servers import eventually, free_port, redis_server
from ..support.shops import Answer, decoded, edited, reason

ROUTES = {"GET /x": "$0.01"}


def encoded(value):
    return base64.b64encode(
        value if isinstance(value, bytes) else json.dumps(value).encode()
    ).decode()


def impatient(facilitator):
    return {"url": facilitator.url, "timeout": 1}


def test_a_header_that_is_no_payment_is_400(sell):
    shop = sell(ROUTES)
    paid = shop.sign()
    headers = [
        "",
        "not base64!",
        encoded(b"\xff{"),
        encoded([]),
        encoded({"x402Version": 2}),
        encoded(b"[" * 9000),
        "A" * 40_000,
    ]
    changes = [
        lambda p: p.update(x402Version=3),
        lambda p: p.update(payload={}),
        lambda p: p["payload"].update(authorization=5),
    ]
    changes += [lambda p: p["payload"]["authorization"].update(nonce="0x1")]
    headers += [edited(paid, change)["PAYMENT-SIGNATURE"] for change in changes]
    assert [
        shop.get("/x", headers={"payment-signature": header}).status_code for header in headers
    ] == [400] * len(headers)
    assert not shop.calls


@pytest.mark.parametrize("header", ["x-payment", "payment-signature"])
def test_a_version_1_payment_is_told_to_upgrade(sell, header):
    payment = encoded(
        {"x402Version": 1, "scheme": "exact", "network": "base-sepolia", "payload": {}}
    )
    assert "version 2" in reason(sell(ROUTES).get("/x", headers={header: payment}))


def test_a_refused_verification_says_why(sell):
    shop = sell(ROUTES | {"GET /dear": "$500"})
    assert reason(shop.buy("/dear")) == "invalid_exact_evm_insufficient_balance"
    shop.facilitator.faults["verify"].append(
        (400, {"isValid": False, "invalidReason": "invalid_payload"})
    )
    assert reason(shop.buy()) == "invalid_payload"
    shop.facilitator.faults["verify"].append(
        (200, {"isValid": False, "invalidReason": "permit2_allowance_required"})
    )
    response = shop.buy()
    assert (response.status_code, reason(response), shop.calls) == (
        412,
        "permit2_allowance_required",
        [],
    )


@pytest.mark.tools_too
def test_a_facilitator_that_fails_to_verify_runs_no_handler(sell, facilitator):
    shop = sell(ROUTES, facilitator=impatient(facilitator))
    faults = [
        ("drop", 502),
        ("hang", 504),
        ((429, {}), 503),
        ((500, b"oops"), 502),
        ((200, b"<html>"), 502),
        ((200, {}), 502),
    ]
    paid = shop.sign()
    for fault, status in faults:
        facilitator.faults["verify"].append(fault)
        response = shop.get("/x", headers=paid)
        assert (response.status_code, response.headers["retry-after"]) == (status, "2")
    assert not shop.calls
    assert shop.get("/x", headers=paid).status_code == 200


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.tools_too
def test_a_refused_settlement_gives_away_nothing(sell_anywhere, streamed):
    headers = [("X-Secret", "goods"), ("Set-Cookie", "access=goods")]
    shop = sell_anywhere(
        ROUTES, lambda call: Answer(iter([b"goods"] * 3) if streamed else b"goods", headers=headers)
    )
    for status in (200, 400):
        shop.facilitator.faults["settle"].append(refusal("insufficient_funds", status=status))
        response = shop.buy()
        receipt = decoded(response.headers["payment-response"])
        assert (response.status_code, receipt["success"], receipt["errorReason"]) == (
            402,
            False,
            "insufficient_funds",
        )
        assert "goods" not in response.text + str(response.headers)
    assert [(entry["state"], entry["charged"]) for entry in shop.ledger] == [("refused", "0")] * 2


@pytest.mark.tools_too
def test_a_settlement_with_no_verdict_is_never_a_402(sell_anywhere, facilitator):
    shop = sell_anywhere({"GET /x": surge("$0.01")}, facilitator=impatient(facilitator))
    pending = refusal("settlement_pending", TRANSACTION)
    cases = [
        ["hang"],
        ["drop"],
        ["do and drop"],
        [(502, b"")],
        [(200, b"?")],
        [pending, pending],
        [pending, refusal("failed")],
    ]
    for faults in cases:
        facilitator.faults["settle"] += faults
        paid = shop.sign()
        response = shop.get("/x", headers=paid)
        assert (response.status_code, response.json()["paymentId"]) == (504, shop.ledger[-1]["id"])
        assert "goods" not in response.text
        assert shop.get("/x", headers=paid).status_code == 409
    assert (shop.states, len(shop.calls)) == (["unknown"] * 7, 7)
    assert shop.ledger[-1]["transaction"] == TRANSACTION


@pytest.mark.tools_too
def test_a_pending_settlement_that_lands_is_served(sell):
    shop = sell(ROUTES)
    shop.facilitator.faults["settle"].append(refusal("settlement_pending", TRANSACTION))
    assert (shop.buy().status_code, shop.states) == (200, ["settled"])


@pytest.mark.tools_too
def test_a_facilitator_that_is_down_at_start(sell, facilitator):
    facilitator.down = True
    shop = sell(ROUTES)
    assert (shop.get("/free").status_code, shop.get("/x").status_code) == (200, 503)
    facilitator.down = False
    eventually(lambda: shop.get("/x").status_code == 402)
    assert shop.buy().status_code == 200


def assert_only_paid_requests_stop(shop):
    refused = shop.buy()
    assert (refused.status_code, refused.headers["retry-after"], shop.spent, shop.calls) == (
        503,
        "5",
        0,
        [],
    )
    assert (shop.get("/x").status_code, shop.get("/free").status_code) == (402, 200)


@pytest.mark.parametrize("fault", ["query_only = 1", "max_page_count = 1", "locked"])
@pytest.mark.tools_too
def test_a_failing_sqlite_store(sell, monkeypatch, stack, fault):
    monkeypatch.setattr(sqlite_connections, "PATIENCE", 0.2)
    shop = sell({"GET /x": surge("$0.01", name="n" * 200)})
    other = sqlite3.connect(".x402-pricing/store.db", isolation_level=None)
    stack.callback(other.close)
    shop.get("/x")
    if fault == "locked":
        other.execute("BEGIN IMMEDIATE")
    else:  # a full disk and a read-only one, as SQLite itself reports them
        other.execute(
            "CREATE TRIGGER big BEFORE INSERT ON documents "
            "BEGIN INSERT INTO vals VALUES (random(), zeroblob(99999), 0); END"
        )
        shop.pricing._shop.store.transact(
            lambda txn: txn.execute(f"PRAGMA {fault}").fetchall(), write=False
        )
    assert_only_paid_requests_stop(shop)
    if fault == "locked":
        other.execute("ROLLBACK")
    assert shop.buy().status_code == 200


@pytest.mark.parametrize("fault", ["full", "read-only", "down"])
def test_a_failing_redis_store(sell, stack, fault):
    server = stack.enter_context(redis_server())
    shop = sell({"GET /x": surge("$0.01")}, store=server.url)
    if fault == "down":
        server.process.kill()
    else:
        server.client.config_set(
            *(("maxmemory", 1) if fault == "full" else ("min-replicas-to-write", 1))
        )
    assert_only_paid_requests_stop(shop)


@pytest.mark.tools_too
def test_a_store_that_is_down_at_start(sell, stack):
    port = free_port()
    shop = sell({"GET /x": surge("$0.01")}, store=f"redis://127.0.0.1:{port}")
    assert_only_paid_requests_stop(shop)
    stack.enter_context(redis_server(port))
    eventually(lambda: shop.buy().status_code == 200)


@pytest.mark.tools_too
def test_a_store_that_fails_after_the_claim(sell, stack):
    def handler(call):
        server.client.config_set("min-replicas-to-write", 1)
        call.payment.charge("$0.02")

    server = stack.enter_context(redis_server())
    shop = sell(ROUTES | {"GET /metered": metered("$1")}, handler, store=server.url)
    # An exact payment is on record in full, so it goes ahead. A metered amount is not, so it does not.
    for path, status, states in (
        ("/x", 200, ["settled"]),
        ("/metered", 503, ["settled", "released"]),
    ):
        assert shop.buy(path).status_code == status
        server.client.config_set("min-replicas-to-write", 0)
        eventually(lambda states=states: shop.states == states)
    assert shop.spent == Decimal("0.01")


@pytest.mark.tools_too
def test_secrets_and_signatures_stay_out_of_logs_and_the_ledger(sell, facilitator, caplog):
    caplog.set_level(logging.DEBUG, "x402_pricing")
    secret, token = "a secret that signs quotes", "the facilitator's token"
    shop = sell(
        {"GET /x": surge("$0.01")},
        secret=secret,
        facilitator={"url": facilitator.url, "headers": {"authorization": token}},
    )
    paid = shop.sign()
    signature = decoded(paid["PAYMENT-SIGNATURE"])["payload"]["signature"]
    facilitator.faults["verify"].append((500, f"{signature} {token}".encode()))
    quoting = {"errorType": "invalid_request", "errorMessage": f"{signature} is not for {token}"}
    facilitator.faults["verify"].append((400, quoting))
    facilitator.faults["settle"] += [
        refusal(f"invalid_payload: {signature}"),
        refusal(f"bad {signature} {token}"),
    ]
    assert [shop.get("/x", headers=paid).status_code for _ in range(4)] == [502, 503, 402, 504]
    assert facilitator.last_headers["authorization"] == token
    written = caplog.text + json.dumps(shop.ledger)
    assert "unknown" in caplog.text
    assert not any(
        text in written for text in (signature[2:40], secret, token, paid["PAYMENT-SIGNATURE"][:60])
    )
