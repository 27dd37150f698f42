import base64
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest

from x402_pricing import surge

from ..support.servers import at_once
from ..support.shops import OTHER_SELLER, amount, edited, reason, rising, terms, without_quote

OLD_SECRET, NEW_SECRET = "an old secret, long enough", "a new secret, long enough"


@pytest.mark.tools_too
def test_twenty_of_twenty_buyers_get_through_a_price_that_rises_with_each_request(sell):
    shop = sell({"GET /x": rising()})
    assert at_once(20, lambda _: shop.buy().status_code) == [200] * 20
    assert shop.spent == Decimal("0.001") * sum(range(1, 21))


@pytest.mark.tools_too
def test_a_quote_holds_either_way_until_it_expires(sell, clock):
    today = ["$0.02"]
    shop = sell({"GET /x": lambda request: today[0]}, clock=clock)
    payments = [shop.sign() for _ in range(4)]
    clock.now += 60
    for today[0], paid in zip(("$0.05", "$0.01"), payments, strict=False):
        assert shop.get("/x", headers=paid).status_code == 200
    assert shop.spent == Decimal("0.04")
    clock.now += 1
    late = shop.get("/x", headers=payments[2])
    assert (reason(late), amount(late)) == ("quote_expired", 10_000)
    today[0] = "$0.02"
    assert shop.get("/x", headers=payments[3]).status_code == 200


@pytest.mark.tools_too
def test_without_a_quote_only_todays_price_is_accepted(sell):
    today = ["$0.02"]
    shop = sell({"GET /x": lambda request: today[0]})
    first, second = without_quote(shop.sign()), without_quote(shop.sign())
    assert shop.get("/x", headers=first).status_code == 200
    today[0] = "$0.01"
    assert reason(shop.get("/x", headers=second)) == "price_mismatch"


def test_a_cheap_quote_never_buys_a_dearer_request(sell):
    def price(request):
        asked = (
            request.method,
            request.params["id"],
            request.query.get("q"),
            request.body.get("b"),
            request.headers.get("x-tier"),
        )
        return "$0.01" if asked == ("POST", "1", None, None, None) else "$0.50"

    shop = sell({"* /x/{id}": price, "POST /other": surge("$0.50")})
    cheap = shop.sign("/x/1", "POST", json={})
    dearer = [
        shop.request("GET", "/x/1", json={}, headers=cheap),
        *(shop.post(url, json={}, headers=cheap) for url in ("/x/2", "/x/1?q=1", "/other")),
        shop.post("/x/1", json={"b": 1}, headers=cheap),
        shop.post("/x/1", json={}, headers=cheap | {"x-tier": "gold"}),
    ]
    assert [(reason(response), amount(response)) for response in dearer] == [
        ("quote_mismatch", 500_000)
    ] * 6
    assert not shop.calls


def test_what_the_price_did_not_read_may_change(sell):
    counter = rising()
    shop = sell(
        {"POST /x": lambda request: counter(request) + len(request.headers.get("x-tier", ""))}
    )
    paid = shop.sign(method="POST", content=b"one", headers={"traceparent": "1"})
    assert (
        shop.post(
            "/x", content=b"two", headers=paid | {"traceparent": "2", "x-request-id": "9"}
        ).status_code
        == 200
    )


@pytest.mark.tools_too
def test_a_price_that_lists_the_headers_has_looked_at_all_of_them(sell):
    counter = rising()
    shop = sell({"GET /x": lambda request: counter(request) + ("x-tier" in dict(request.headers))})
    paid = shop.sign()
    assert reason(shop.get("/x", headers=paid | {"x-tier": "gold"})) == "quote_mismatch"
    assert shop.get("/x", headers=paid).status_code == 200


@pytest.mark.tools_too
def test_a_quote_covers_its_terms(sell):
    shop = sell({"GET /x": rising()})
    paid = shop.sign()
    changes = {
        "amount": "1",
        "payTo": OTHER_SELLER,
        "asset": OTHER_SELLER,
        "network": "eip155:8453",
        "scheme": "upto",
    }
    for key, value in [
        *changes.items(),
        ("extra", {"quote": "A" * 200}),
        ("extra", {"quote": [1]}),
    ]:
        changed = edited(
            paid, lambda payload, key=key, value=value: payload["accepted"].update({key: value})
        )
        assert reason(shop.get("/x", headers=changed)) in (
            "price_mismatch",
            "terms_mismatch",
            "quote_invalid",
        )
    assert (shop.calls, shop.facilitator.calls["verify"]) == ([], 0)


@pytest.mark.tools_too
def test_a_quote_buys_once(sell_anywhere):
    shop = sell_anywhere({"GET /x": rising()})
    challenge = shop.get("/x")
    payments = [shop.buyer.sign(challenge) for _ in range(5)]
    responses = at_once(5, lambda number: shop.get("/x", headers=payments[number]))
    assert sorted(response.status_code for response in responses) == [200, 402, 402, 402, 402]
    assert {reason(response) for response in responses if response.status_code == 402} == {
        "quote_used"
    }


@pytest.mark.tools_too
def test_issuing_a_quote_writes_nothing(sell):
    shop = sell({"GET /x": rising()})
    assert len({terms(shop.get("/x"))["extra"]["quote"] for _ in range(10)}) == 10
    with closing(sqlite3.connect(".x402-pricing/store.db")) as database:
        stored = database.execute("SELECT key FROM vals UNION SELECT id FROM documents").fetchall()
    assert [key for (key,) in stored if not key.startswith(("upgrade:", "routes:"))] == ["secret"]


def test_workers_on_one_store_honour_each_others_quotes(sell_on, store):
    price = rising()
    first, second = (sell_on(kind, {"GET /x": price}, store=store) for kind in ("fastapi", "flask"))
    assert second.get("/x", headers=first.sign()).status_code == 200


@pytest.mark.parametrize(("secret", "status"), [([NEW_SECRET, OLD_SECRET], 200), (NEW_SECRET, 402)])
def test_a_list_of_secrets_allows_rotation(sell_on, secret, status):
    price = rising()
    before, after = (
        sell_on("asgi", {"GET /x": price}, secret=given) for given in (OLD_SECRET, secret)
    )
    assert after.get("/x", headers=before.sign()).status_code == status


def test_the_buyer_cannot_read_the_steps_in_a_quote(sell_on):
    def confidential(request):
        return "$0.01"

    quote = terms(sell_on("asgi", {"GET /x": confidential}).get("/x"))["extra"]["quote"]
    assert b"confidential" not in base64.b64decode(quote)
