"""A response costs the same in every framework, on every server, and with or without compression."""

import json
import threading
import time
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import httpx
import pytest

from x402_pricing import metered, tokens

from ..support import models
from ..support.servers import eventually
from ..support.shops import APP_FAILED, Answer, failing_after, half_a_request
from ..support.sites import ON_EVERY_SERVER

HELLO = {"model": "gpt-4o", "messages": [{"role": "user", "content": "Hi " * 99}], "max_tokens": 99}
MODEL_COST = Decimal("0.0004")
on_every_server = pytest.mark.parametrize(("site", "server"), ON_EVERY_SERVER)
compressed_or_not = pytest.mark.parametrize("inside", [(), ("gzip",)], ids=["plain", "compressed"])


@on_every_server
@compressed_or_not
def test_a_models_usage_is_read_in_any_form(sell_at, site, server, inside):
    document = json.dumps(models.openai_reply()).encode()
    Path("reply.json").write_bytes(document)
    answers = [
        answer
        for _ in range(2)
        for answer in (
            Answer(document, media_type="application/json"),
            Answer(iter([b"", document[:9], document[9:]]), media_type="application/json"),
            Answer(Path("reply.json").resolve(), media_type="application/json"),
            Answer(iter(models.openai_stream()), media_type="text/event-stream"),
        )
    ]
    shop = sell_at(site, tokens("openai"), lambda call: answers.pop(), server, inside)
    for encoding in ["gzip"] * 4 + ["zstd", "br"] * 2:
        paid = shop.sign("/x", "POST", json=HELLO) | {"accept-encoding": encoding}
        with shop.http.stream("POST", "/x", json=HELLO, headers=paid) as response:
            assert (response.status_code, bool(b"".join(response.iter_raw()))) == (200, True)
    eventually(lambda: shop.states == ["settled"] * 8)
    charges = {(Decimal(entry["charged"]), entry["estimated"]) for entry in shop.ledger}
    assert charges == {(MODEL_COST, False)}


@on_every_server
@compressed_or_not
@pytest.mark.parametrize("price", ["$0.01", metered("$0.50")], ids=["fixed", "metered"])
def test_a_stream_that_fails_before_any_goods_is_free(sell_at, site, server, inside, price):
    def chunks(call):
        call.payment.charge("$0.01")
        return Answer(failing_after(b""))

    shop = sell_at(site, price, chunks, server, inside)
    with suppress(httpx.TransportError):
        shop.buy(headers={"accept-encoding": "gzip"})
    eventually(lambda: shop.outcomes == [("released", None)])
    assert shop.spent == 0


@on_every_server
@compressed_or_not
@pytest.mark.parametrize("headers", [[], [("content-length", "12")]], ids=["chunked", "sized"])
def test_a_stream_is_charged_what_it_names_as_it_goes(sell_at, site, server, inside, headers):
    def rows(payment):
        for _ in range(3):
            yield b"row\n"
            payment.charge("$0.01")

    def handler(call):
        return Answer(rows(call.payment), headers=headers)

    shop = sell_at(site, metered("$0.50"), handler, server, inside)
    assert shop.buy(headers={"accept-encoding": "gzip"}).status_code == 200
    eventually(lambda: shop.outcomes == [("settled", None)])
    assert shop.spent == Decimal("0.03")


@on_every_server
@pytest.mark.parametrize("price", ["$0.02", metered("$0.50")], ids=["fixed", "metered"])
def test_hanging_up_on_a_handler_at_work_is_charged_for_that_work(sell_at, site, server, price):
    is_working, has_gone = threading.Event(), threading.Event()

    def work(call):
        is_working.set()
        has_gone.wait(20)
        time.sleep(0.2)  # for the server to notice
        call.payment.charge("$0.02")

    shop = sell_at(site, price, work, server)
    with half_a_request(shop, shop.sign()):
        assert is_working.wait(20)
    has_gone.set()
    eventually(lambda: shop.states == ["settled"])
    time.sleep(0.1)  # for a flag that should not come
    assert (shop.spent, shop.outcomes) == (Decimal("0.02"), [("settled", None)])


@pytest.mark.parametrize(
    ("site", "server"),
    [each for each in ON_EVERY_SERVER if "django" not in each[0] and each[1] != "granian_wsgi"],
)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_header_that_the_server_refuses_is_never_charged_in_silence(
    sell_at, site, server, streamed
):
    """Django encodes such a header, and Granian's WSGI leaves it out."""
    body = iter([b"goods"]) if streamed else b"goods"
    headers = [("content-disposition", "attachment; filename=Łódź\x00.csv")]
    shop = sell_at(site, "$0.01", lambda call: Answer(body, headers=headers), server)
    with suppress(httpx.TransportError):
        assert "goods" not in shop.buy().text
    eventually(lambda: shop.outcomes in ([("released", None)], [("settled", APP_FAILED)]))
