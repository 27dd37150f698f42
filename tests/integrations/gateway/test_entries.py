"""What the ledger says of a request that went through the gateway."""

import asyncio
from decimal import Decimal

import pytest
from starlette.responses import Response, StreamingResponse

from ...support import models
from ...support.servers import eventually
from .conftest import CHAT, HELLO


@pytest.mark.parametrize(("upstreams", "buyers"), [(201, 201), (404, 404), (500, 502)])
def test_it_has_the_buyers_path_and_status(open_gateway, upstream, upstreams, buyers):
    shop, upstream.answer = open_gateway(), lambda: Response(b"x" * 300_000, upstreams)
    assert shop.buy("/data/7?view=all").status_code == buyers
    [row] = shop.ledger
    assert (row["path"], row["status"], row["cut_off"]) == ("/data/7", buyers, None)


@pytest.mark.parametrize("path", [CHAT, "/files/a"])
@pytest.mark.parametrize("leaves", [True, False])
def test_a_stream_is_cut_off_only_if_its_buyer_leaves(open_gateway, upstream, path, leaves):
    first, *rest = models.openai_stream(True)

    async def slowly():
        yield first
        await asyncio.sleep(0.6)
        yield b"".join(rest)

    upstream.answer = lambda: StreamingResponse(slowly(), media_type="text/event-stream")
    shop, body = open_gateway(), HELLO | {"stream": True}
    paid = shop.sign(path, "POST", json=body)
    with shop.http.stream("POST", path, headers=paid, json=body) as response:
        received = next(response.iter_raw()) if leaves else response.read()
    expected = ("settled", len(received) if leaves else None)
    eventually(lambda: (shop.ledger[0]["state"], shop.ledger[0]["cut_off"]) == expected)


def test_a_model_call_is_paid_over_a_channel_unless_it_streams(open_gateway, upstream):
    shop = open_gateway(channels=True)
    for body in (HELLO, HELLO, HELLO | {"stream": True}):
        assert shop.buy(CHAT, "POST", json=body).status_code == 200
    eventually(lambda: shop.states == ["settled"] * 3)
    assert [row["scheme"] for row in shop.ledger] == ["batch-settlement"] * 2 + ["upto"]
    assert (shop.buyer.refund(shop.http, "/files/a").status_code, len(upstream.seen)) == (200, 3)
    assert shop.spent == sum(Decimal(row["charged"]) for row in shop.ledger)


def test_what_a_capacity_turns_away_reaches_neither_it_nor_the_upstream(open_gateway, clock):
    price = {"surge": {"base": {"tokens": "openai"}, "capacity": "30/min", "max": "9x"}}
    shop = open_gateway(routes={f"POST {CHAT}": {"price": price}}, clock=clock)
    answers = [shop.buy(CHAT, "POST", json=HELLO) for _ in range(6)]
    assert [answer.status_code for answer in answers] == [200] * 5 + [503]
    assert (answers[-1].headers["retry-after"], len(shop.calls), len(shop.ledger)) == ("2", 5, 5)
