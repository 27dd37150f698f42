"""A sign-in opens what its wallet has bought, and nothing else."""

from decimal import Decimal

import pytest

from x402_pricing import access_pass, free_tier, match, surge, tab, when

from ...support.operators import PRICES, admin_of, created, fee, metric
from ...support.servers import at_once, eventually
from ...support.shops import OTHER_SELLER, SELLER, Answer, amount
from .conftest import ORIGIN, key_of, offered, signed, signed_in

PASS = access_pass("$1", "1h")


def included(units, soft):
    template = {"type": "metered", "issueAfterReset": units, "isSoftLimit": soft}
    return {"featureId": "pages", "entitlementTemplate": template}


def test_a_holder_gets_in_with_no_payment_and_no_entry(sell_anywhere, stranger, clock):
    cached = [("cache-control", "public, max-age=60"), ("cdn-cache-control", "max-age=60")]
    shop = sell_anywhere(
        {"GET /x": PASS}, lambda call: Answer(headers=cached), sign_in=ORIGIN, clock=clock
    )
    assert shop.buy().status_code == 200
    answer = signed_in(shop)
    assert (answer.status_code, answer.headers["cache-control"]) == (200, "private, max-age=60")
    assert "cdn-cache-control" not in answer.headers
    payment = shop.calls[-1].payment
    assert (payment.payer, payment.buyer) == (shop.buyer.address, None)
    assert (shop.states, shop.spent) == (["settled"], 1)
    token = {"payment-pass": answer.headers["payment-pass"]}
    assert shop.get("/x", headers=token).status_code == 200

    assert signed_in(shop, key=stranger).status_code == 402
    clock.now += 3600
    assert signed_in(shop).status_code == 402


def test_a_pass_that_was_not_paid_for_opens_nothing(open_one):
    shop = open_one({"GET /x": PASS}, lambda call: Answer(status=500))
    assert shop.buy().status_code == 500
    assert (signed_in(shop).status_code, len(shop.calls)) == (402, 1)


def test_names_items_and_rules_hold(open_one):
    def file():
        return access_pass("$1", "1h", name="file", for_each="params.id")

    ruled = match(when({"query.kind": "feed"}, PASS), fallback="$0.01")
    shop = open_one({"GET /a/{id}": file(), "GET /b/{id}": file(), "GET /x": ruled})
    assert [shop.buy(url).status_code for url in ("/a/1", "/x?kind=feed")] == [200, 200]
    urls = ("/a/1", "/b/1", "/a/2", "/x?kind=feed", "/x?kind=other")
    assert [signed_in(shop, url).status_code for url in urls] == [200, 200, 402, 200, 402]


def test_a_pass_is_good_only_with_the_wallet_that_was_paid(open_one):
    def payee(request):
        return OTHER_SELLER if request.query.get("shop") == "other" else SELLER

    shop = open_one({"GET /x": {"price": PASS, "pay_to": payee}})
    assert shop.buy("/x?shop=other").status_code == 200
    assert [signed_in(shop, url).status_code for url in ("/x?shop=other", "/x")] == [200, 402]


def test_a_price_cannot_see_the_proof(open_one):
    seen = []

    def price(request):
        seen.append(set(request.headers))
        return PASS

    shop = open_one({"GET /x": price})
    assert shop.buy().status_code == signed_in(shop).status_code == 200
    assert all(names == seen[0] for names in seen)


@pytest.mark.parametrize(("soft", "status", "spent"), [(False, 403, "0.5"), (True, 200, "1")])
def test_a_fees_included_units_are_counted_and_on_record(open_one, store, soft, status, spent):
    shop = open_one({"GET /x": {"fee": "fee_pro"}}, store=store)
    created(admin_of(shop.pricing), PRICES, fee(feature=included(3, soft)))
    assert shop.buy().status_code == 200
    assert at_once(5, lambda _: signed_in(shop).status_code).count(200) == 2
    assert sorted(call.payment.features["pages"]["remaining"] for call in shop.calls) == [0, 1, 2]
    assert shop.states == ["settled", "covered", "covered"]
    assert {entry["payer"] for entry in shop.ledger} == {shop.buyer.address}
    assert (shop.buy().status_code, shop.spent) == (status, Decimal(spent))


def test_a_unit_comes_back_if_the_handler_fails(open_one):
    statuses = iter([200, 500, 200])
    route = {"fee": "fee_pro"}
    shop = open_one({"GET /x": route}, lambda call: Answer(status=next(statuses)))
    created(admin_of(shop.pricing), PRICES, fee(feature=included(2, False)))
    assert shop.buy().status_code == 200
    assert [signed_in(shop).status_code for _ in range(3)] == [500, 200, 403]
    assert shop.outcomes == [("settled", None), ("released", None), ("covered", None)]


def test_a_wallet_is_never_a_known_buyer(open_one):
    on_a_tab = tab(PASS, period="P1M", limit="$5")
    counted = {"price": {"metric": "bm_pages"}, "sign_in": True}
    shop = open_one({"GET /x": on_a_tab, "GET /y": counted})
    created(admin_of(shop.pricing), PRICES, metric(feature=included(10, True)))
    assert signed_in(shop).status_code == 402

    key = shop.new_key().headers
    proof = signed(shop.get("/y", headers=key), key_of(shop))
    assert amount(shop.get("/y", headers=proof)) > 0
    assert shop.calls == []


def test_a_pass_on_a_buyers_tab_is_not_their_wallets(open_one):
    shop = open_one({"GET /x": tab(PASS, period="P1M", limit="$5")})
    assert shop.get("/x", headers=shop.new_key().headers).status_code == 200
    assert signed_in(shop).status_code == 402


def test_a_sign_in_earns_no_free_requests(open_one, stranger):
    shop = open_one({"GET /x": free_tier(PASS, requests=1, period="1d")})
    assert shop.get("/x").status_code == 200
    assert signed_in(shop, key=stranger).status_code == 402
    assert shop.buy().status_code == signed_in(shop).status_code == 200
    assert shop.spent == 1


def test_a_pass_still_opens_once_a_live_price_has_replaced_it(open_one):
    shop = open_one({"GET /x": "$0.01"})

    def change_to(price, units):
        change = {"route": "GET /x", "price": price}
        assert admin_of(shop.pricing).put("/api/route-prices", json=change).status_code == 200
        eventually(lambda: amount(shop.get("/x")) == units)

    assert offered(shop.get("/x")) is None
    change_to({"access_pass": {"price": "$1", "duration": "1h"}}, 1_000_000)
    assert shop.buy().status_code == 200
    change_to("$0.02", 20_000)
    assert (signed_in(shop).status_code, shop.spent) == (200, 1)


def test_a_pass_that_was_bought_over_a_channel_opens(open_one):
    shop = open_one({"GET /x": PASS}, channels=True)
    assert shop.buy().status_code == signed_in(shop).status_code == 200
    assert [entry["scheme"] for entry in shop.ledger] == ["batch-settlement"]


def test_a_holder_who_signs_in_takes_room_in_a_capacity(open_one, clock):
    shop = open_one({"GET /x": surge(PASS, capacity="30/min", max="9x")}, clock=clock)
    assert shop.buy().status_code == 200
    assert [signed_in(shop).status_code for _ in range(4)] == [200] * 3 + [503]
    clock.now += 2
    assert (signed_in(shop).status_code, shop.spent) == (200, 1)
