import socket
import threading
from decimal import Decimal
from types import SimpleNamespace

from x402.http.middleware.fastapi import set_settlement_overrides

from ..support.servers import eventually
from ..support.shops import Answer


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


def test_a_buyer_who_hangs_up_cannot_cancel_the_settlement(sell_anywhere):
    shop = sell_anywhere({"GET /x": "$0.01"}, lambda call: Answer(iter([b"goods"] * 3)))
    paid, gone = shop.sign()["PAYMENT-SIGNATURE"], threading.Event()
    shop.facilitator.faults["settle"].append(
        lambda: (gone.wait(20) and gone.clear()) or gone.wait(0.3) or None
    )
    with socket.create_connection(("127.0.0.1", int(shop.url.rpartition(":")[2]))) as connection:
        connection.sendall(
            f"GET /x HTTP/1.1\r\nHost: shop\r\nPayment-Signature: {paid}\r\n\r\n".encode()
        )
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


def test_head_is_priced_and_paid_as_get(sell):
    shop = sell({"GET /x": "$0.01"})
    response = shop.buy(method="HEAD")
    assert (response.status_code, response.content, shop.spent) == (200, b"", Decimal("0.01"))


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
