"""`EXTENSION-RESPONSES`, as the specification of the Bazaar extension has it."""

import base64
import json

import pytest
from x402.http import FacilitatorConfig, HTTPFacilitatorClient, HTTPFacilitatorClientSync

ROUTES = {"GET /x": {"price": "$0.01", "bazaar": {"output": {"sky": "clear"}}}}


def saying(**bazaar):
    return {
        "EXTENSION-RESPONSES": base64.b64encode(json.dumps({"bazaar": bazaar}).encode()).decode()
    }


@pytest.mark.parametrize("action", ["verify", "settle"])
@pytest.mark.parametrize("server", ["asgi", "flask"])
@pytest.mark.parametrize("client", [None, HTTPFacilitatorClient, HTTPFacilitatorClientSync])
def test_the_seller_is_told_once_and_the_buyer_never(
    sell_on, facilitator, logged, server, action, client
):
    why = "info.input.queryParams.cityName is not of its type"
    facilitator.answer_headers[action] = saying(status="rejected", rejectedReason=why)
    given = client(FacilitatorConfig(url=facilitator.url)) if client else facilitator.url
    shop = sell_on(server, ROUTES, facilitator=given)
    for _ in range(2):
        response = shop.buy()
        receipt = base64.b64decode(response.headers["payment-response"]).decode()
        assert "cityName" not in f"{response.headers} {response.text} {receipt}"
    assert logged() == [f"Bazaar refused to list GET /x: {why}"]


def test_reasons_are_few_short_lines_with_no_secrets(sell_on, facilitator, logged):
    shop = sell_on("asgi", ROUTES)
    for number in range(6):
        why = f"{number}\n\x1b[2J %s 0x{'ab' * 65} at http://shop/x?key=hush " + "long " * 500
        facilitator.answer_headers["settle"] = saying(status="rejected", rejectedReason=why)
        shop.buy()
    assert len(logged()) == 3
    for line in logged():
        assert line.isprintable() and len(line) < 350 and "abab" not in line and "hush" not in line


def test_any_other_word_is_passed_over(sell_on, facilitator, logged):
    shop = sell_on("asgi", ROUTES)
    odd = ["", "é", "a", "W10=", base64.b64encode(b"[" * 3000).decode(), "eyJiYXphYXIiOjF9"]
    for headers in (saying(status="processing"), *({"extension-responses": each} for each in odd)):
        facilitator.answer_headers = {"verify": headers, "settle": headers}
        assert shop.buy().status_code == 200
    assert logged() == []
