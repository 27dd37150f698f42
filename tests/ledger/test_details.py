"""What an entry says of its request and its response: `path`, `status`, `notes` and `cut_off`."""

import csv
import io
import json
import logging
import socket
import threading
import time
from decimal import Decimal
from enum import StrEnum
from uuid import UUID

import psycopg
import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import Payment, access_pass, metered, tab
from x402_pricing.checkout.schemes.base import VerifiedPayment
from x402_pricing.store import open_store
from x402_pricing.values.notes import LONGEST_TEXT

from ..support.commands import cli
from ..support.facilitator import refusal
from ..support.postgres import sql
from ..support.servers import eventually
from ..support.shops import Answer, failing_after, half_a_request
from ..support.tools import TOOL_SERVERS

EVENTS = "text/event-stream"
UP_FRONT = {"price": "$0.01", "settle": "before"}
PRICES = {
    "fixed": "$0.01",
    "metered": metered("$0.01"),
    "pass": access_pass("$0.01", "1h"),
    "tab": tab("$0.01", "P1M", "$1"),
    "up front": UP_FRONT,
}


def acme(request):
    return "acme"


def details(row):
    return row["path"], row["status"], row["notes"], row["cut_off"]


def ended(shop):
    eventually(lambda: shop.states and not {"pending", "settling"} & set(shop.states))
    return shop.ledger[-1]


@pytest.mark.parametrize("price", PRICES)
def test_each_price_has_the_path_status_and_notes_of_its_request(sell, price):
    def handler(call):
        call.payment.note(order=len(shop.calls))
        call.payment.charge("$0.01")
        if len(shop.calls) == 2:
            raise RuntimeError("the handler broke")
        return Answer(status=(503, 0, 201)[len(shop.calls) - 1])

    shop = sell({"GET /items/{id}": PRICES[price]}, handler, identify=acme)
    statuses = [shop.buy(f"/items/{name}?key=secret").status_code for name in ("a", "b", "é")]
    ended(shop)
    assert statuses == [503, 500, 201]
    assert list(map(details, shop.ledger)) == [
        ("/items/a", 503, {"order": 1}, None),
        ("/items/b", 500, {"order": 2}, None),
        ("/items/é", 201, {"order": 3}, None),
    ]


@pytest.mark.parametrize("integration", TOOL_SERVERS)
@pytest.mark.parametrize("fault", [None, refusal("insufficient_funds")])
def test_a_tools_call_has_its_name_and_no_status(sell, fault):
    shop = sell({"GET /x": "$0.01"}, lambda call: call.payment.note(job=7))
    shop.facilitator.faults["settle"].append(fault)
    shop.buy()
    [row] = shop.ledger
    assert details(row) == (row["route"].removeprefix("TOOL "), None, {"job": 7}, None)


@pytest.mark.parametrize("price", ["$0.01", UP_FRONT], ids=["after", "before"])
@pytest.mark.parametrize(
    ("fault", "state", "status"),
    [(refusal("insufficient_funds"), "refused", 402), ("drop", "unknown", 504)],
)
def test_a_failed_settlement_has_the_status_that_its_buyer_got(sell, price, fault, state, status):
    shop = sell({"GET /x": price})
    shop.facilitator.faults["settle"].append(fault)
    assert shop.buy().status_code == status
    assert [(row["state"], *details(row)) for row in shop.ledger] == [
        (state, "/x", status, None, None)
    ]


def test_a_slow_handlers_status_comes_once_it_responds(sell, monkeypatch):
    monkeypatch.setattr(VerifiedPayment, "deadline", lambda *_: time.time() + 0.2)

    def handler(call):
        call.payment.note(meanwhile=ended(shop)["status"])
        return Answer(status=202)

    shop = sell({"GET /x": "$0.01"}, handler)
    shop.buy()
    assert details(shop.ledger[0]) == ("/x", 202, {"meanwhile": None}, None)


def test_a_balance_has_the_status_of_the_request_that_paid_it(sell):
    shop = sell(
        {"GET /x": tab("$0.01", "P1M", "$0.01")}, lambda _: Answer(status=201), identify=acme
    )
    shop.get("/x"), shop.buy(), shop.buy("/pricing/tab", "POST")
    assert sorted((row["state"], row["path"], row["status"]) for row in shop.ledger) == [
        ("settled", "/pricing/tab", 200),
        ("settled", "/x", 201),
        *[("tab", "/x", 201)] * 2,
    ]


@pytest.mark.parametrize("body", [b"", b"goods", [b"the ", b"goods"]])
@pytest.mark.parametrize(("price", "count"), [("fixed", 2), ("tab", 2), ("metered", 3)])
def test_a_whole_response_costs_no_commit_of_its_own(sell, price, count, body):
    """Its opening, its end, and for a metered charge the one before it is settled."""

    def handler(call):
        call.payment.note(order=1)
        call.payment.charge("$0.01")
        return Answer(body, 201, media_type=EVENTS)

    shop, statements = sell({"GET /x": PRICES[price]}, handler, identify=acme), []
    connection = shop.pricing._shop.store._payments
    connection.wait_for(
        lambda _: connection._connection.set_trace_callback(statements.append), None
    )
    assert shop.buy().status_code == 201
    ended(shop)
    shop.pricing.close()
    commits = [each for each in " ".join(statements).split("COMMIT") if "INTO documents" in each]
    assert (details(shop.ledger[0]), len(commits)) == (("/x", 201, {"order": 1}, None), count)


def test_statuses_that_come_after_their_charge_share_one_commit(sell_on, monkeypatch):
    shop, commits = sell_on("asgi", {"GET /x": UP_FRONT}), []
    store, late = shop.pricing._shop.store, shop.pricing._shop.services.late_writes
    monkeypatch.setattr(late, "flush", lambda store: None)
    for _ in range(5):
        shop.buy()
    write = late.details._write
    monkeypatch.setattr(late.details, "_write", lambda *given: commits.append(1) or write(*given))
    assert ([row["status"] for row in shop.ledger], commits) == ([200] * 5, [1])
    assert max(len(text) for _, text in store.page("payments", None, False, 9)) < 700


@pytest.mark.parametrize("price", PRICES)
def test_a_buyer_who_leaves_in_the_middle_cuts_it_off(sell, price):
    has_left = threading.Event()

    def chunks():
        yield b"x" * 1000
        has_left.wait(10)
        for _ in range(200):
            time.sleep(0.05)
            yield b"x" * 1000

    def handler(call):
        call.payment.charge("$0.01")
        return Answer(chunks(), media_type=EVENTS)

    shop = sell({"GET /x": PRICES[price]}, handler, identify=acme)
    paid = {} if price == "tab" else shop.sign()
    with shop.http.stream("GET", "/x", headers=paid) as response:
        next(response.iter_raw())
    has_left.set()
    eventually(lambda: shop.ledger[0]["cut_off"])
    row = ended(shop)
    assert (row["status"], row["charged"], row["attention"]) == (200, "0.01", None)
    assert 1000 <= row["cut_off"] <= 20_000


@pytest.mark.parametrize("integration", ["asgi", "fastapi", "flask", "django", "fastapi_granian"])
@pytest.mark.parametrize("price", ["$0.01", UP_FRONT], ids=["after", "before"])
def test_a_buyer_who_gave_up_on_a_handler_was_sent_nothing(sell, price):
    shop = sell({"GET /x": price}, lambda call: time.sleep(0.6))
    with half_a_request(shop, shop.sign()):
        eventually(lambda: shop.calls)
    eventually(lambda: shop.ledger[0]["cut_off"] == 0)


@pytest.mark.parametrize("price", ["fixed", "metered"])
def test_an_app_that_fails_in_the_middle_cuts_it_off(sell, price):
    answer = lambda _: Answer(failing_after(b"12345", b"678"), media_type=EVENTS)  # noqa: E731
    shop = sell({"GET /x": PRICES[price]}, answer)
    with half_a_request(shop, shop.sign()):
        eventually(lambda: shop.ledger and shop.ledger[0]["cut_off"] is not None)
    assert details(shop.ledger[0]) == ("/x", 200, None, 8)


@pytest.mark.parametrize("integration", ["flask", "django"])
def test_a_wsgi_server_that_fails_to_send_a_body_cuts_it_off(sell):
    shop = sell({"GET /x": "$0.01"}, lambda call: Answer(b"x" * 30_000_000))
    with half_a_request(shop, shop.sign()) as connection:
        connection.recv(1, socket.MSG_PEEK)
    eventually(lambda: shop.ledger[0]["cut_off"] == 0)


def test_a_buyer_who_leaves_with_all_of_it_cuts_nothing_off(sell):
    is_over = threading.Event()

    def chunks():
        try:
            yield b"goods"
            time.sleep(0.3)
        finally:
            is_over.set()

    shop = sell({"GET /x": "$0.01"}, lambda _: Answer(chunks(), headers=[("content-length", "5")]))
    assert shop.buy().text == "goods"
    assert is_over.wait(10)
    assert shop.buy(method="HEAD").status_code in (200, 402)
    time.sleep(0.5)
    assert {row["cut_off"] for row in shop.ledger} == {None}


@pytest.mark.parametrize("integration", ["asgi", "flask"])
def test_late_notes_reach_the_store_and_never_the_buyer(sell_anywhere, store, logged):
    def chunks(payment):
        yield b"first"
        payment.note(in_stream=True, wrong=[1])
        yield b"second"

    shop = sell_anywhere(
        {"GET /x": "$0.01"},
        lambda call: Answer(chunks(call.payment)),
        on_settled=lambda payment: payment.note(called_back=1, in_stream=False),
    )
    response = shop.buy()
    shop.calls[0].payment.note(afterwards="O'Neil\0")
    notes = {"called_back": 1, "in_stream": True, "afterwards": "O'Neil\0"}

    def exported():
        return next(
            csv.DictReader(io.StringIO(cli("payments", "--store", store, "--format=csv").out))
        )

    eventually(lambda: json.loads(exported()["notes"] or "{}") == notes)
    assert ",refunded,refunds,path,status,notes,cut_off," in ",".join(exported())
    assert response.text == "firstsecond"
    assert "'wrong' is a list" in "".join(logged(logging.ERROR))
    assert "Neil" not in shop.get(f"/pricing/receipts/{response.headers['payment-id']}").text


def test_a_wrong_note_in_a_metered_stream_gives_nothing_away(sell):
    def chunks(payment):
        yield b"data: 1\n\n"
        payment.note(wrong=object())
        payment.charge("$0.25")

    shop = sell({"GET /x": metered("$1")}, lambda c: Answer(chunks(c.payment), media_type=EVENTS))
    shop.buy()
    assert (ended(shop)["attention"], shop.spent) == (None, Decimal("0.25"))


@pytest.mark.parametrize(
    ("values", "error", "words"),
    [
        ({"items": [1]}, TypeError, "'items' is a list; give text"),
        ({"n" * 41: 1}, ValueError, "at most 40 characters"),
        ({f"n{number}": 1 for number in range(11)}, ValueError, "'n10' is one too many"),
    ],
)
def test_a_wrong_note_raises_while_that_costs_nothing(values, error, words):
    with pytest.raises(error, match=words):
        Payment().note(**values)


class Plan(StrEnum):
    PRO = "pro"


@given(
    st.text(max_size=300)
    | st.integers()
    | st.floats()
    | st.decimals()
    | st.uuids()
    | st.booleans()
    | st.sampled_from([None, Plan.PRO, UUID(int=1), "x" * 10**6])
)
def test_any_text_or_number_becomes_short_json(value):
    payment = Payment()
    payment.note(self=value)
    kept = payment._notes["self"]
    assert json.loads(json.dumps(kept, allow_nan=False)) == kept
    assert len(str(kept)) <= LONGEST_TEXT


def test_a_long_path_is_cut(sell_on):
    shop = sell_on("asgi", {"GET /items/{id}": "$0.01"})
    shop.buy("/items/" + "a" * 5000)
    assert shop.ledger[0]["path"] == "/items/" + "a" * 192 + "…"


@pytest.mark.parametrize("is_being_read", [False, True])
def test_postgres_gains_a_column_for_each(sell_on, new_store, stack, logged, is_being_read):

    url = new_store("postgres")
    table, opened = f"{url.partition('=')[2]}.payments", open_store(url)
    opened.prepare()
    opened.close()
    sql(url, f"ALTER TABLE {table} DROP path, DROP status, DROP notes, DROP cut_off")
    with psycopg.connect(url.partition("?")[0]) as accountant:
        if is_being_read:
            accountant.execute(f"SELECT * FROM {table}")
        shop = sell_on("asgi", {"GET /x": "$0.01"}, lambda c: c.payment.note(n="\0"), store=url)
        assert (shop.buy().status_code, shop.ledger[0]["status"]) == (200, 200)
    assert any("ADD IF NOT EXISTS path" in line for line in logged()) == is_being_read
    shop.pricing._shop.connection.open()  # as it does each minute
    shop.buy()
    found = sql(
        url,
        f"SELECT path, status, notes, cut_off, steps FROM {table} ORDER BY time, path NULLS FIRST",
    )
    assert found[-1] == ("/x", 200, {"n": "?"}, None, shop.ledger[-1]["steps"])
