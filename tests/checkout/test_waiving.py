"""Responses that are sent and not charged for: `Payment.waive` and `charge_if`."""

import gzip
import logging
from decimal import Decimal

import pytest

from x402_pricing import ConfigError, access_pass, free_tier, metered, tab

from ..support.servers import eventually
from ..support.shops import NOT_DELIVERED, Answer

GOOD, BAD = b'{"data": 1}', b'{"errors": ["no"]}'


def waiving(call):
    call.payment.waive()
    call.payment.charge("$0.01")


def has_data(response):
    return "data" in response.body


@pytest.mark.tools_too
def test_a_waived_request_is_served_free_and_on_record(sell_anywhere):
    failed = []
    shop = sell_anywhere(
        {"GET /x": "$1", "GET /y": metered("$1")}, waiving, on_failed=failed.append
    )
    responses = [shop.buy("/x"), shop.buy("/y")]
    assert [(each.text, "payment-response" in each.headers) for each in responses] == [
        ("the goods", False)
    ] * 2
    assert (shop.spent, shop.outcomes, failed) == (0, [("released", None)] * 2, [])
    assert shop.ledger[0]["reason"] == "waived by the handler"


def test_it_uses_up_nothing_and_buys_nothing(sell):
    routes = {"GET /free-tier": free_tier("$1", 1, "1d"), "GET /tab": tab("$1", "1d", "$1")}
    shop = sell(routes | {"GET /pass": access_pass("$1", "1h")}, waiving)
    key = shop.new_key().headers
    assert [shop.get(path, headers=key).status_code for path in ("/free-tier", "/tab") * 2] == [
        200
    ] * 4
    assert "payment-pass" not in shop.buy("/pass").headers
    assert (shop.spent, shop.get("/pricing/tab", headers=key).json()["balance"]) == (0, "0")


@pytest.mark.tools_too
def test_what_was_settled_first_is_served_and_flagged_for_a_refund(sell):
    shop = sell({"GET /x": {"price": "$1", "settle": "before"}}, waiving)
    assert (shop.buy().text, shop.spent) == ("the goods", 1)
    assert shop.outcomes == [("settled", NOT_DELIVERED)]


@pytest.mark.parametrize(("price", "spent"), [(metered("$1"), 0), ("$1", 1)])
def test_in_mid_stream_only_what_is_not_yet_charged_can_be_waived(sell, price, spent):
    errors = []

    def chunks(payment):
        yield b"one"
        try:
            payment.waive()
        except RuntimeError as error:
            errors.append(error)
        yield b"two"

    shop = sell({"GET /x": price}, lambda call: Answer(chunks(call.payment)))
    assert shop.buy().text == "onetwo"
    eventually(lambda: shop.states != ["pending"])
    assert (shop.spent, len(errors), shop.ledger[0]["attention"]) == (spent, spent, None)


@pytest.mark.tools_too
def test_charge_if_reads_the_body(sell):
    answers = iter([BAD, GOOD])
    shop = sell({"GET /x": {"price": "$1", "charge_if": has_data}}, lambda _: Answer(next(answers)))
    paid = shop.sign()
    assert (shop.get("/x", headers=paid).content, shop.spent) == (BAD, 0)
    assert (shop.get("/x", headers=paid).content, shop.spent) == (GOOD, 1)
    assert [entry["reason"] for entry in shop.ledger] == ["waived by charge_if", None]


@pytest.mark.parametrize(("body", "spent"), [(GOOD, 1), (BAD, 0)])
@pytest.mark.parametrize("price", ["$1", metered("$1")], ids=["fixed", "metered"])
def test_it_is_asked_once_about_a_body_in_chunks_or_compressed(sell, price, body, spent):
    packed, seen = gzip.compress(body), []

    async def judge(response):
        seen.append((response.status, response.headers["X-Own"], response.raw_body))
        return has_data(response)

    headers = [("x-own", "1"), ("content-encoding", "gzip")]
    chunks = iter([packed[:12], packed[12:]])
    shop = sell(
        {"GET /x": {"price": price, "charge_if": judge}}, lambda _: Answer(chunks, 201, headers)
    )
    assert (shop.buy().content, shop.spent, seen) == (body, spent, [(201, "1", body)])


@pytest.mark.parametrize(
    "answer",
    [
        lambda: Answer(BAD[:5], 206),
        lambda: Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream"),
        lambda: Answer(iter([b" " * 2**20] * 9)),
        lambda: Answer(BAD, headers=[("content-encoding", "unheard-of")]),
        lambda: Answer(b"null"),
    ],
    ids=["range", "events", "large", "encoded", "it raises"],
)
def test_what_it_cannot_judge_is_charged(sell, answer):
    shop = sell({"GET /x": {"price": "$1", "charge_if": has_data}}, lambda _: answer())
    assert (shop.buy().is_success, shop.spent) == (True, Decimal(1))


def test_by_a_header_it_judges_a_stream_too(sell, logged):
    route = {"price": "$1", "charge_if": lambda response: "x-cached" not in response.headers}
    answer = Answer(iter([b"data: 1\n\n"]), 200, [("x-cached", "1")], "text/event-stream")
    shop = sell({"GET /x": route}, lambda _: answer)
    assert (shop.buy().text, shop.spent, logged(logging.ERROR)) == ("data: 1\n\n", 0, [])


def test_it_settles_after_the_handler(pricing, sell_on):
    route = {"price": "$1", "charge_if": has_data}
    with pytest.raises(ConfigError, match="remove settle: before"):
        pricing({"routes": {"GET /x": route | {"settle": "before"}}})
    shop = sell_on("asgi", {"GET /x": route}, lambda _: Answer(BAD), settle="before")
    assert (shop.buy().content, shop.spent) == (BAD, 0)


def test_one_that_returns_nothing_is_warned_of(sell_on, logged):
    shop = sell_on("asgi", {"GET /none": {"price": "$1", "charge_if": lambda response: None}})
    assert ([shop.buy("/none").status_code for _ in "ab"], shop.spent) == ([200, 200], 0)
    assert ["gave None" in text for text in logged()] == [True]
