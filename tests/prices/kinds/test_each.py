from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import (
    ConfigError,
    Pricing,
    access_pass,
    each,
    free_tier,
    match,
    metered,
    per_unit,
    surge,
    tab,
    when,
)

from ...support.commands import price_of, tried
from ...support.shops import OTHER_SELLER, SELLER, amount, reason, terms, without_quote

BY_METHOD = match(when({"body.method": "trace"}, "$0.05"), fallback="$0.001")
TRACE, PING = {"method": "trace"}, {"method": "ping"}


def test_a_batch_costs_what_its_calls_would_and_its_quote_is_its_own(sell):
    shop = sell({"POST /x": each(BY_METHOD)})
    assert amount(shop.post("/x", json=TRACE)) == 50_000
    paid = shop.sign(method="POST", json=[TRACE] * 100 + [PING])
    assert reason(shop.post("/x", json=[TRACE] * 101, headers=paid)) == "quote_mismatch"
    assert shop.post("/x", json=[TRACE] * 100 + [PING], headers=paid).status_code == 200
    assert (shop.spent, shop.ledger[0]["steps"]) == (
        Decimal("5.001"),
        [
            "100 \N{MULTIPLICATION SIGN} $0.05 (rule 1: body.method is 'trace'; $0.05)",
            "1 \N{MULTIPLICATION SIGN} $0.001 (no rule matched; $0.001)",
            "each: body has 101 items, in all $5.001",
        ],
    )


def test_the_sum_is_that_of_the_items_sent_alone():
    one = match(
        when({"body.kind": "a"}, per_unit("$0.01", "body.n", default=3, per=2)),
        fallback=lambda request: Decimal("0.001") * (len(request.body) + len(request.raw_body)),
    )
    routes = {"POST /one": one, "POST /x": each(one, over="body.items")}
    shop = Pricing(routes=routes, pay_to=SELLER, store="memory://")
    optional = {"n": st.integers(1, 50)}
    items = st.fixed_dictionaries({"kind": st.sampled_from("ab")}, optional=optional)

    @given(st.lists(items, min_size=1, max_size=30))
    def holds(batch):
        alone = sum(Decimal(price_of(shop, "/one", item)[1:]) for item in batch)
        assert Decimal(price_of(shop, body={"items": batch})[1:]) == alone

    holds()
    shop.close()


def test_lists_that_would_slip_past_it_are_refused(sell_on):
    routes = {"POST /x": each(BY_METHOD), "POST /in": each("$1", over="body.items")}
    shop = sell_on("asgi", routes | {"POST /deep": each(each(BY_METHOD))})
    assert shop.post("/x", json=[[TRACE, TRACE]]).json()["error"] == "batch_not_priced"
    assert shop.post("/in", json=[{"items": [1, 2]}]).json()["error"] == "batch_not_priced"
    assert amount(shop.post("/deep", json=[[TRACE, TRACE], TRACE])) == 150_000
    assert shop.post("/deep", json=[[1] * 100] * 101).json()["error"] == "too_many_items"
    assert "quote" not in terms(shop.post("/x", json=[]))["extra"]


def test_its_402_stays_small_however_the_items_differ(sell_on):
    shop = sell_on("asgi", {"POST /x": each(per_unit("$0.01", "body.n"))})
    response = shop.post("/x", json=[{"n": n} for n in range(1, 1001)])
    assert (amount(response), len(response.headers["payment-required"]) < 2000) == (
        5005 * 10**6,
        True,
    )


def test_a_surge_inside_counts_one_request_and_a_header_inside_binds_the_quote(sell_on):
    inner = match(when({"headers.x-fast": "1"}, "$1"), fallback=surge(lambda r: r.body["cost"]))
    shop, batch = sell_on("asgi", {"POST /x": each(inner)}), [{"cost": 0.01}, {"cost": 0.02}] * 10
    paid = shop.sign(method="POST", json=batch)
    assert shop.get("/pricing/status").json()["engines"]["POST /x"]["demand"] == 1
    assert reason(shop.post("/x", json=batch, headers=paid | {"x-fast": "1"})) == "quote_mismatch"
    assert shop.post("/x", json=batch, headers=without_quote(paid)).status_code == 200
    assert shop.spent == Decimal("0.3")


def test_one_payment_has_one_payee(sell_on):
    price = each(match(when({"body.by": "other"}, "$1", OTHER_SELLER), fallback="$1"))
    shop = sell_on("asgi", {"POST /x": price})
    assert terms(shop.post("/x", json=[{"by": "other"}] * 2))["payTo"] == OTHER_SELLER
    assert shop.post("/x", json=[{"by": "other"}, {}]).json()["error"] == "several_payees"


@pytest.mark.parametrize(
    "inner",
    [metered("$1"), access_pass("$1", "1h"), tab("$1", "1d", "$5"), free_tier("$1", 1, "1d")],
)
def test_what_counts_whole_requests_goes_around_it(inner):
    with pytest.raises(ConfigError, match="around it"):
        each(inner)


def test_in_a_file_and_as_a_ceiling(pricing):
    price = {"metered": {"max": {"each": {"price": "$0.02", "over": "body.items"}}}}
    priced = tried(pricing({"routes": {"POST /x": price}}), body={"items": [1, 2, 3]})
    assert (priced["price"], priced["scheme"]) == ("$0.06", "upto")


def test_a_repeated_key_is_a_list(sell):
    by_size = each(per_unit("$0.01", "body.size"), over="body.f")
    shop = sell({"POST /x": each("$0.01", over="query.id"), "POST /files": by_size})
    assert [amount(shop.post(f"/x?{query}")) for query in ("id=1", "id=1&id=1&id=2")] == [
        10_000,
        30_000,
    ]
    assert amount(shop.post("/files", files=[("f", b"ab"), ("f", b"cde")])) == 50_000
