import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from x402_pricing.ledger import under_way

from ..support.facilitator import refusal
from ..support.servers import eventually
from ..support.shops import Answer


@pytest.mark.tools_too
def test_past_the_limit_a_payment_gets_503_before_the_facilitator_hears_of_it(sell, monkeypatch):
    monkeypatch.setattr(under_way, "MAX_UNDER_WAY", 2)
    go_on = threading.Event()
    shop = sell({"GET /x": "$0.01"})
    shop.facilitator.faults["settle"] += [lambda: go_on.wait(20) and None] * 2
    with ThreadPoolExecutor(2) as pool:
        slow = [pool.submit(shop.buy) for _ in range(2)]
        eventually(lambda: shop.facilitator.calls["settle"] == 2)
        paid = shop.sign()
        refused = shop.get("/x", headers=paid)
        go_on.set()
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "2")
    assert shop.facilitator.calls["verify"] == 2
    assert [purchase.result().status_code for purchase in slow] == [200, 200]
    assert shop.get("/x", headers=paid).status_code == 200


@pytest.mark.tools_too
def test_a_payment_gives_up_its_place_however_it_ends(sell, monkeypatch):
    monkeypatch.setattr(under_way, "MAX_UNDER_WAY", 1)
    statuses = [500, 200, 200, 200, 200]
    shop = sell({"GET /x": "$0.01"}, lambda call: Answer(status=statuses.pop(0)))
    shop.facilitator.faults["verify"] += ["drop", (200, {"isValid": False})]
    shop.facilitator.faults["settle"] += ["drop", refusal("insufficient_funds")]
    assert [shop.buy().status_code for _ in range(7)] == [502, 402, 500, 504, 402, 200, 200]
