import threading
import time
from contextlib import suppress
from decimal import Decimal
from types import SimpleNamespace

import httpx
import pytest
from x402.http.middleware.fastapi import set_settlement_overrides

from x402_pricing import metered, tab

from ...support.servers import eventually
from ...support.shops import APP_FAILED, NOT_DELIVERED, Answer, failing_after, half_a_request


def test_a_stream_is_settled_before_its_first_byte_and_then_flows_unbuffered(sell):
    arrived = threading.Event()

    def chunks():
        yield b"first"
        yield b" second" if arrived.wait(20) else b" the first was held back"

    shop = sell({"GET /x": "$0.01"}, lambda call: Answer(chunks()))
    with shop.http.stream("GET", "/x", headers=shop.sign()) as response:
        assert (shop.spent, shop.states) == (Decimal("0.01"), ["settled"])
        body = response.iter_bytes()
        assert next(body) == b"first"
        arrived.set()
        assert b"".join(body) == b" second"


@pytest.mark.parametrize("price", ["$0.01", metered("$0.01")], ids=["fixed", "metered"])
@pytest.mark.parametrize(
    "answer",
    [{}, {"media_type": "text/event-stream"}, {"headers": [("Content-Length", "5")]}],
    ids=["plain", "events", "sized"],
)
def test_a_stream_that_fails_before_its_first_byte_is_not_charged(sell, price, answer):
    bodies = [iter([b"goods"]), failing_after(b"", b"")]
    shop = sell({"GET /x": price}, lambda call: Answer(bodies.pop(), **answer))
    paid = shop.sign()
    with suppress(httpx.RemoteProtocolError):  # a metered event stream has sent its headers
        shop.get("/x", headers=paid)
    eventually(lambda: shop.states == ["released"])
    assert shop.spent == 0
    assert shop.get("/x", headers=paid).text == "goods"


@pytest.mark.parametrize("settle", ["after", "before"])
def test_a_stream_that_fails_after_settlement_is_flagged(sell_anywhere, caplog, settle):
    failed = []
    shop = sell_anywhere(
        {"GET /x": "$0.01"},
        lambda call: Answer(failing_after(b"a part")),
        settle=settle,
        on_failed=failed.append,
    )
    with suppress(httpx.RemoteProtocolError):
        shop.buy()
    eventually(lambda: failed)
    [entry] = shop.ledger
    assert (entry["state"], entry["attention"], len(failed)) == ("settled", APP_FAILED, 1)
    assert f"payment {entry['id']} needs a person: {APP_FAILED}" in caplog.text


def test_a_charge_on_a_tab_is_flagged_too(sell):
    shop = sell({"GET /x": tab("$0.01", "1d", "$1")}, lambda call: Answer(failing_after(b"a part")))
    with suppress(httpx.RemoteProtocolError):
        shop.get("/x", headers=shop.new_key().headers)
    eventually(
        lambda: [(row["state"], row["attention"]) for row in shop.ledger] == [("tab", APP_FAILED)]
    )


@pytest.mark.parametrize("fails", [False, True])
def test_a_stream_that_is_slow_to_begin_is_settled_within_its_authorization(sell, fails):
    def chunks():
        eventually(lambda: shop.states == ["settled"])
        yield from failing_after() if fails else [b"goods"]

    shop = sell({"GET /x": {"price": "$0.01", "timeout": 10}}, lambda call: Answer(chunks()))
    response = shop.buy()
    assert (response.status_code, shop.spent) == (500 if fails else 200, Decimal("0.01"))
    eventually(lambda: shop.ledger[0]["attention"] == (NOT_DELIVERED if fails else None))
    assert fails or (response.text, "payment-response" in response.headers) == ("goods", True)


@pytest.mark.parametrize("first_chunk_is_out", [False, True])
def test_hanging_up_on_a_stream_is_charged_and_is_no_failure(sell, first_chunk_is_out):
    working, gone, ended = threading.Event(), threading.Event(), threading.Event()

    def chunks():
        try:
            yield b"first" * first_chunk_is_out
            working.set()
            gone.wait(20)
            time.sleep(0.2)  # for the server to notice
            yield from [b"more" * 1000] * 100
        finally:
            ended.set()

    shop = sell({"GET /x": "$0.01"}, lambda call: Answer(chunks()))
    with half_a_request(shop, shop.sign()):
        assert working.wait(20)
    gone.set()
    eventually(lambda: shop.states == ["settled"])
    ended.wait(0.5)
    assert (shop.spent, shop.ledger[0]["attention"]) == (Decimal("0.01"), None)


def test_a_buyer_who_hangs_up_cannot_cancel_the_settlement(sell_anywhere):
    shop = sell_anywhere({"GET /x": "$0.01"}, lambda call: Answer(iter([b"goods"] * 3)))
    paid, gone = shop.sign(), threading.Event()
    shop.facilitator.faults["settle"].append(
        lambda: (gone.wait(20) and gone.clear()) or gone.wait(0.3) or None
    )
    with half_a_request(shop, paid):
        eventually(lambda: shop.facilitator.calls["settle"])
    gone.set()
    eventually(lambda: shop.states == ["settled"])
    assert shop.spent == Decimal("0.01")


def test_a_paid_response_keeps_its_headers_and_is_private(sell):
    headers = [
        ("Set-Cookie", "a=1"),
        ("Set-Cookie", "b=2"),
        ("Cache-Control", "Public, max-age=60, s-maxage=600"),
    ]
    headers += [("CDN-Cache-Control", "max-age=600"), ("Access-Control-Expose-Headers", "X-Total")]
    response = sell({"GET /x": "$0.01"}, lambda call: Answer(headers=headers)).buy()
    assert dict(response.cookies) == {"a": "1", "b": "2"}
    assert (response.headers["cache-control"], response.headers.get("cdn-cache-control")) == (
        "private, max-age=60",
        None,
    )
    assert {"X-Total", "PAYMENT-RESPONSE"} <= set(
        response.headers["access-control-expose-headers"].split(", ")
    )


def test_only_our_headers_and_a_cdns_are_taken_out(sell):
    own = {"x-card-payment-id": "1", "x-prepayment-id": "2", "x-bank-payment-response": "3"}
    own |= {"x-payment-pass": "4", "x-surrogate-control": "5"}
    taken = ["payment-pass", "x-payment-response", "vercel-cdn-cache-control", "surrogate-control"]
    headers = [*own.items(), *((name, "theirs") for name in [*taken, "payment-id"])]
    response = sell({"GET /x": "$0.01"}, lambda call: Answer(headers=headers)).buy()
    assert own.items() <= dict(response.headers).items()
    assert "theirs" not in str(response.headers)


def test_head_is_priced_and_paid_as_get(sell):
    shop = sell({"GET /x": "$0.01"})
    response = shop.buy(method="HEAD")
    assert (response.status_code, response.content, shop.spent) == (200, b"", Decimal("0.01"))


@pytest.mark.parametrize("status", [206, 304])
def test_a_part_and_a_not_modified_each_cost_the_whole_price(sell, status):
    shop = sell({"GET /x": "$0.01"}, lambda call: Answer(b"", status))
    assert (shop.buy().status_code, shop.spent) == (status, Decimal("0.01"))


def test_the_sdks_settlement_overrides_are_named_once_and_kept_from_the_buyer(
    sell, integration, caplog
):
    left_over = SimpleNamespace(headers={})
    set_settlement_overrides(left_over, {"amount": "500"})
    shop = sell(
        {f"GET /{integration}": "$0.01"}, lambda call: Answer(headers=[*left_over.headers.items()])
    )
    for _ in range(2):
        response = shop.buy(f"/{integration}")
        assert (response.status_code, response.headers.get("settlement-overrides")) == (200, None)
    assert caplog.text.count("write payment.charge") == 1
