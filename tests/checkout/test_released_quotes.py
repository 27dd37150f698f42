"""A buyer who was quoted before an upgrade pays that price after it.

quotes_1.json holds 402s that the first release gave for `REQUESTS`. It is never regenerated.
"""

import json
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from x402_pricing import access_pass, match, metered, per_unit, surge, tab, tokens, when

from ..support import models
from ..support.shops import OTHER_SELLER, SELLER, Answer

SECRET = "the secret of both releases"
CHAT = {"model": "gpt-4o", "max_tokens": 50, "messages": [{"role": "user", "content": "Hello"}]}
# The price that was quoted, the request, and what it then came to.
REQUESTS = {
    "surge": (surge("$0.01"), {}, "0.01"),
    "quantity": (per_unit("$0.002", "body.pages"), {"json": {"pages": 3}}, "0.006"),
    "wallet": (
        match(when({"headers.x-tier": "gold"}, "$0.03", OTHER_SELLER)),
        {"headers": {"x-tier": "gold"}},
        "0.03",
    ),
    "metered": (metered("$0.10", "$0.001", unit="$0.004"), {}, "0.008"),
    "tokens": (tokens("openai", "20%"), {"json": CHAT}, "0.00048"),
    "pass": (access_pass("$0.25", "1h"), {}, "0.25"),
    "tab": (tab("$0.02", "P1M", "$1"), {}, "0.02"),
}


def handler(call):
    if call.payment.route == "POST /metered":
        call.payment.charge(quantity=2)
    return Answer(json.dumps(models.openai_reply()).encode(), media_type="application/json")


@pytest.mark.parametrize("name", REQUESTS)
def test_a_quote_of_the_first_release_holds(sell_on, clock, name):
    _, request, charged = REQUESTS[name]
    shop = sell_on("asgi", {f"POST /{name}": surge("$50")}, handler, secret=SECRET, clock=clock)
    challenge = json.loads((Path(__file__).parent / "quotes_1.json").read_text())[name]
    paid = shop.buyer.sign(SimpleNamespace(headers={"payment-required": challenge}))
    response = shop.post(
        f"/{name}", json=request.get("json"), headers=request.get("headers", {}) | paid
    )
    assert (response.status_code, shop.spent) == (200, Decimal(charged))
    assert shop.ledger[0]["pay_to"] == (OTHER_SELLER if name == "wallet" else SELLER)
    assert ("payment-pass" in response.headers) == (name == "pass")
