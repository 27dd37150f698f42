"""What commit 2fc4307 stored. format_2.json holds its values and documents, and is never regenerated.

On the test network, one wallet bought a pass for each path in `tokens`. The known buyer used one
free request, 6 units of an allowance, and 2 free units of each tab. Of two payments whose answers
were lost, /x was then found spent, and /chat is still unknown, with usage that was not billed.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from x402_pricing import access_pass, free_tier, graduated, tab, tokens
from x402_pricing.protocol.facilitator.sandbox import AnyNetworkSandbox
from x402_pricing.store import open_store

from ..support.operators import admin_of
from ..support.shops import NOT_DELIVERED, OTHER_SELLER, amount

ACME = {"x-account": "acme"}
ROUTES = {
    "GET /x": "$0.01",
    "POST /chat": tokens("openai"),
    "GET /pass": access_pass("$0.10", "1d"),
    "GET /own": {"price": access_pass("$0.10", "1d"), "pay_to": OTHER_SELLER},
    "GET /function": lambda request: access_pass("$0.10", "1d"),
    "GET /trial": free_tier("$0.01", 2, "1d"),
    "GET /pages": {"metric": "bm_pages", "quantity": "query.n"},
    "GET /tab": tab(graduated([(3, 0), (None, "$0.10")], "query.n"), "P1M", "$1"),
    "GET /moving": tab(graduated([(3, 0), (None, lambda _: "$0.20")], "query.n"), "P1M", "$1"),
}


@pytest.fixture
def upgraded(sell_on, store, clock, facilitator):
    old = SimpleNamespace(**json.loads((Path(__file__).parent / "format_2.json").read_text()))

    def fill(txn):
        for key, value in old.values.items():
            txn.set(key, value)
        for collection, document_id, document in old.documents:
            txn.save(collection, document_id, document)

    opened = open_store(store)
    opened.prepare()
    opened.transact(fill)
    opened.close()
    facilitator.sandbox = AnyNetworkSandbox()

    def start(**settings):
        identify = lambda request: request.headers.get("x-account")  # noqa: E731
        settings |= {"store": store, "clock": clock, "identify": identify, "reconcile": False}
        shop = sell_on("asgi", ROUTES, **settings)
        shop.old = old
        return shop

    return start


@pytest.mark.parametrize(("network", "status"), [("base-sepolia", 200), ("base", 402)])
def test_its_passes_open_what_they_did_on_the_network_that_was_paid(upgraded, network, status):
    shop = upgraded(network=network)
    assert len(shop.old.tokens) == 3
    for path, token in shop.old.tokens.items():
        assert shop.get(path, headers={"payment-pass": token}).status_code == status


def test_what_was_used_stays_used(upgraded):
    shop = upgraded()
    assert [shop.get("/trial", headers=ACME).status_code for _ in range(2)] == [200, 402]
    assert amount(shop.get("/pages?n=5", headers=ACME)) == 2000
    assert all(shop.get(f"{path}?n=2", headers=ACME).is_success for path in ("/tab", "/moving"))
    [only] = shop.get("/pricing/tab", headers=ACME).json()["tabs"]
    assert only["balance"] == "0.3"


def test_its_ledger_is_whole_and_its_flags_go_on_from_their_text(upgraded):
    shop = upgraded()
    admin = admin_of(shop.pricing)
    details = dict.fromkeys(("path", "status", "notes", "cut_off", "channel", "uncollected"))
    assert shop.ledger == [row | details for row in shop.old.ledger]
    found, unknown = (row["id"] for row in shop.ledger if row["attention"])
    assert admin.post(f"/api/payments/{found}/resolve").json()["attention"] is None
    flag = admin.post(f"/api/payments/{unknown}/resolve", json={"charged": True}).json()[
        "attention"
    ]
    assert (flag.startswith(NOT_DELIVERED), "gpu_hours" in flag) == (True, True)
