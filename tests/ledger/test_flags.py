"""A flag follows from the facts, whoever reports them, and an operator's word is checked."""

import json
from decimal import Decimal

import pytest

from x402_pricing import access_pass, metered, tab, tokens
from x402_pricing.errors import StoreError

from ..support import models
from ..support.commands import cli
from ..support.facilitator import TRANSACTION
from ..support.operators import admin_of
from ..support.servers import eventually
from ..support.shops import NOT_DELIVERED, Answer

ACME = {"x-account": "acme"}
NOT_PAID = "delivered, but its settlement was refused"
CHAT = {"json": {"model": "gpt-4o", "max_tokens": 50, "messages": []}}
ROUTES = {
    "GET /x": "$0.01",
    "GET /stream": metered("$1"),
    "GET /pass": access_pass("$0.01", "1h"),
    "GET /upfront": {"price": access_pass("$0.01", "1h"), "settle": "before"},
    "GET /tab": tab("$0.01", "P1M", "$0.01"),
    "POST /chat": tokens("openai"),
}


def handler(call):
    if call.payment.route == "POST /chat":
        reply = models.openai_reply()
        reply["usage"]["gpu_hours"] = 2
        return Answer(json.dumps(reply).encode(), media_type="application/json")
    call.payment.charge("$0.01")
    if call.payment.route == "GET /stream":
        return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")
    return Answer(status=500 if call.body == b"fail" else 200)


@pytest.fixture
def shop(sell_on, store, facilitator, clock, monkeypatch):
    monkeypatch.setenv("X402_STORE", store)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    identify = lambda request: request.headers.get("x-account")  # noqa: E731
    shop = sell_on("asgi", ROUTES, handler, reconcile=False, identify=identify, clock=clock)
    shop.admin = admin_of(shop.pricing)
    return shop


def leave_unknown(shop, fault, *request, **options):
    shop.facilitator.faults["settle"].append(fault)
    shop.buy(*request, **options)
    eventually(lambda: "unknown" in shop.states)
    return shop.ledger[shop.states.index("unknown")]["id"]


def say(shop, payment_id, **word):
    return shop.admin.post(f"/api/payments/{payment_id}/resolve", json=word)


def reconcile(shop, *_):
    list(shop.pricing._shop.reconciler.reconcile(older_than=0))


def mark_charged(shop, payment_id):
    say(shop, payment_id, charged=True).raise_for_status()


def row_of(shop, payment_id):
    row = shop.admin.get(f"/api/payments/{payment_id}").json()
    return row["state"], row["attention"]


EITHER = pytest.mark.parametrize("report", [reconcile, mark_charged])


@EITHER
@pytest.mark.parametrize(
    ("path", "seconds_later", "flag"),
    [
        ("/x", 0, NOT_DELIVERED),
        ("/stream", 0, None),
        ("/pass", 0, None),
        ("/pass", 3600, NOT_DELIVERED),
    ],
)
def test_money_that_moved_is_flagged_unless_the_buyer_has_something_for_it(
    shop, clock, report, path, seconds_later, flag
):
    payment_id = leave_unknown(shop, "do and drop", path)
    clock.now += seconds_later
    report(shop, payment_id)
    assert row_of(shop, payment_id) == ("settled", flag)


def test_a_pass_that_was_bought_again_meanwhile_is_no_value(shop, clock):
    payment_id = leave_unknown(shop, "drop", "/pass")
    reconcile(shop)
    clock.now += 1800
    shop.buy("/pass")
    mark_charged(shop, payment_id)
    clock.now += 3599
    assert (row_of(shop, payment_id), shop.buy("/pass").status_code, shop.spent) == (
        ("settled", NOT_DELIVERED),
        200,
        Decimal("0.01"),
    )


def test_a_pass_is_value_though_the_request_that_bought_it_failed(shop):
    token = shop.buy("/upfront", content=b"fail").headers["payment-pass"]
    assert [(row["state"], row["attention"]) for row in shop.ledger] == [("settled", None)]
    assert shop.get("/upfront", headers={"payment-pass": token}).status_code == 200


def test_unless_it_has_expired_by_then(sell_on, clock):
    def fail_an_hour_later(call):
        clock.now += 3600
        return Answer(status=500)

    shop = sell_on("asgi", ROUTES, fail_an_hour_later, clock=clock)
    shop.buy("/upfront")
    assert shop.ledger[0]["attention"] == NOT_DELIVERED


def test_goods_that_an_operator_says_were_not_paid_for_are_flagged(shop):
    payment_id = leave_unknown(shop, "drop", "/stream")
    row = say(shop, payment_id, charged=False).json()
    assert (row["state"], row["attention"], row["shortfall"]) == ("released", NOT_PAID, "0.01")


@pytest.mark.parametrize(
    ("reason", "outcome"),
    [
        ("invalid_exact_evm_transaction_simulation_failed", ("unknown", True)),
        ("permit2_insufficient_balance", ("unknown", True)),
        ("permit2_deadline_expired", ("unspent", False)),
    ],
)
def test_an_unspent_payment_that_stops_verifying_may_have_landed(shop, reason, outcome):
    payment_id = leave_unknown(shop, "drop", "/chat", "POST", **CHAT)
    reconcile(shop)
    shop.facilitator.faults["verify"].append((200, {"isValid": False, "invalidReason": reason}))
    reconcile(shop)
    state, flag = row_of(shop, payment_id)
    assert (state, "look on the chain" in flag) == outcome


@EITHER
def test_two_concerns_stand_until_they_are_dealt_with(shop, report):
    payment_id = leave_unknown(shop, "do and drop", "/chat", "POST", **CHAT)
    report(shop, payment_id)
    _, flag = row_of(shop, payment_id)
    assert (flag.startswith(NOT_DELIVERED), "'gpu_hours'" in flag) == (True, True)
    assert say(shop, payment_id).json()["attention"] is None
    assert shop.admin.get("/api/payments?attention=true").json()["payments"] == []


@pytest.mark.parametrize(
    ("word", "field"),
    [
        ({"charged": True, "transaction": "0x123"}, "transaction"),
        ({"charged": True, "transaction": TRANSACTION[2:]}, "transaction"),
        ({"charged": False, "transaction": TRANSACTION}, "transaction"),
        ({"transaction": TRANSACTION}, "charged"),
    ],
)
def test_a_word_that_cannot_be_right_changes_nothing(shop, word, field):
    payment_id = leave_unknown(shop, "drop")
    answer = say(shop, payment_id, **word)
    assert (answer.status_code, answer.json()["error"]["param"]) == (400, field)
    assert shop.states == ["unknown"]


def test_a_word_that_is_doubtful_is_refused_or_warned_of(shop, caplog):
    shop.buy()
    anothers, payment_id = shop.ledger[0]["transaction"], leave_unknown(shop, "drop")
    assert (
        "the transaction of pay_" in say(shop, payment_id, charged=True, transaction=anothers).text
    )
    assert "give one" in cli("payments", "resolve", payment_id, "--charged", "--not-charged").err
    say(shop, payment_id, charged=False)
    assert "can still land" in caplog.text


def test_a_hash_is_corrected_and_a_flag_that_was_dealt_with_stays_so(shop):
    payment_id, other = leave_unknown(shop, "do and drop"), "0x" + "cd" * 32
    said = cli("payments", "resolve", payment_id, "--charged", "--transaction", TRANSACTION)
    assert NOT_DELIVERED in said.out
    cli("payments", "resolve", payment_id)
    assert cli("payments", "resolve", payment_id, "--transaction", other).code == 0
    [row] = json.loads(cli("payments", "--format=json", "--transaction", other).out)
    assert (row["charged"], row["attention"]) == ("0.01", None)


def test_a_correction_takes_back_all_that_followed_from_the_mistake(shop):
    bought = leave_unknown(shop, "drop", "/pass")
    mark_charged(shop, bought)
    assert (shop.buy("/pass").status_code, shop.spent) == (200, 0)
    assert say(shop, bought, charged=False).json()["state"] == "released"
    assert (shop.buy("/pass").status_code, shop.spent) == (200, Decimal("0.01"))

    shop.get("/tab", headers=ACME)
    bill, balances = leave_unknown(shop, "drop", "/tab", headers=ACME), []
    for charged in (True, False, True):
        row = say(shop, bill, charged=charged).json()
        balances.append((row["charged"], shop.get("/pricing/tab", headers=ACME).json()["balance"]))
    assert balances == [("0.01", "0"), ("0", "0.01"), ("0.01", "0")]


def test_only_an_operators_own_word_is_corrected_and_no_signature_is_kept_for_that(shop):
    assert say(shop, shop.buy().headers["payment-id"], charged=False).status_code == 409
    found = leave_unknown(shop, "do and drop")
    reconcile(shop)
    assert say(shop, found, charged=False).status_code == 400
    say(shop, leave_unknown(shop, "drop"), charged=False)
    signature = shop.facilitator.last_request["paymentPayload"]["payload"]["signature"]
    store = shop.pricing._shop.store
    assert signature not in str([list(store.scan(name)) for name in store.collections()])


def test_a_payment_that_its_buyer_sent_again_is_not_counted_twice(shop):
    paid = shop.sign()
    shop.facilitator.faults["settle"].append("drop")
    payment_id = shop.get("/x", headers=paid).json()["paymentId"]
    say(shop, payment_id, charged=False)
    again = shop.get("/x", headers=paid).headers["payment-id"]
    assert again in say(shop, payment_id, charged=True).json()["error"]["message"]


def test_nothing_is_resolved_without_its_audit_entry(shop, monkeypatch):
    def fail(*_):
        raise StoreError("full")

    payment_id = leave_unknown(shop, "drop")
    with monkeypatch.context() as briefly:
        briefly.setattr("x402_pricing.ledger.additions.audit.add_to_audit", fail)
        assert (say(shop, payment_id, charged=False).status_code, shop.states) == (503, ["unknown"])
    say(shop, payment_id, charged=False)
    [change] = shop.pricing._shop.store.scan("audit")
    assert (change["before"]["state"], change["after"]["state"]) == ("unknown", "released")
