"""Buyers whose clients drop the quote."""

from decimal import Decimal

import pytest

from x402_pricing import match, metered, per_unit, schedule, surge, when, window

from ..support.servers import at_once
from ..support.shops import amount, edited, reason, without_quote

STEEP = {"alpha": 1, "tiers": [(0, 1), (100, 101)]}
BY_THE_HOUR = schedule(window("$0.05", start_hour=12, end_hour=12), fallback="$0.01")


def signed_for(shop, units):
    """A payment for an amount of the buyer's choosing."""
    challenge = shop.get("/x")
    header = edited(
        {"PAYMENT-SIGNATURE": challenge.headers["payment-required"]},
        lambda required: required["accepts"][0].update(amount=str(units)),
    )
    challenge.headers["payment-required"] = header["PAYMENT-SIGNATURE"]
    return without_quote(shop.buyer.sign(challenge))


@pytest.mark.tools_too
def test_thirty_of_thirty_buy_under_surge(sell):
    shop = sell({"GET /x": surge("$0.01", **STEEP)})

    def buy(_):
        challenge = shop.get("/x")
        paid = shop.get("/x", headers=without_quote(shop.buyer.sign(challenge)))
        return paid.status_code, amount(challenge)

    statuses, amounts = zip(*at_once(30, buy), strict=True)
    assert (statuses, shop.spent) == ((200,) * 30, Decimal(sum(amounts)).scaleb(-6))


def test_any_worker_takes_it_at_once(sell_on, store):
    routes = {"GET /x": surge("$0.01", **STEEP)}
    first, second = (sell_on(kind, routes, store=store) for kind in ("fastapi", "flask"))
    cheapest = without_quote(first.sign())
    challenges = [first.get("/x") for _ in range(40)]
    dearest = without_quote(first.buyer.sign(challenges[-1]))
    assert [second.get("/x", headers=paid).status_code for paid in (dearest, cheapest)] == [200] * 2
    assert first.spent == Decimal("0.01") + Decimal(amount(challenges[-1])).scaleb(-6)


def test_only_what_was_quoted_within_the_ttl_is_taken(sell_on, clock):
    shop = sell_on("asgi", {"GET /x": surge("$0.01", window=600, **STEEP)}, clock=clock)
    challenge = shop.get("/x")
    in_time, late = (without_quote(shop.buyer.sign(challenge)) for _ in range(2))
    clock.now += 60
    assert shop.get("/x", headers=in_time).status_code == 200
    clock.now += 1
    never_quoted = [signed_for(shop, units) for units in (1, 9_999, 900_000, 2_000_000)]
    for paid in (late, *never_quoted):
        assert reason(shop.get("/x", headers=paid)) == "price_mismatch"
    assert shop.spent == Decimal("0.01")


@pytest.mark.parametrize("price", [BY_THE_HOUR, surge(BY_THE_HOUR, **STEEP), lambda _: BY_THE_HOUR])
def test_the_last_hours_price_holds_for_the_ttl(sell_on, clock, price):
    clock.set("2027-01-31T11:59:50")
    shop = sell_on("asgi", {"GET /x": price}, clock=clock)
    challenge = shop.get("/x")
    in_time, late = (without_quote(shop.buyer.sign(challenge)) for _ in range(2))
    clock.set("2027-01-31T12:00:20")
    assert (shop.get("/x", headers=in_time).status_code, shop.spent) == (200, Decimal("0.01"))
    assert reason(shop.get("/x", headers=signed_for(shop, 30_000))) == "price_mismatch"
    clock.set("2027-01-31T12:01:01")
    assert reason(shop.get("/x", headers=late)) == "price_mismatch"


@pytest.mark.parametrize(
    "base",
    [match(when({"query.n": 50}, "$0.50"), fallback="$0.01"), per_unit("$0.01", "query.n")],
)
def test_a_cheap_requests_amount_buys_nothing_dearer(sell_on, base):
    shop = sell_on("asgi", {"GET /x": surge(base, **STEEP)})
    cheap = without_quote(shop.sign("/x?n=1"))
    assert reason(shop.get("/x?n=50", headers=cheap)) == "price_mismatch"
    assert shop.get("/x?n=1", headers=cheap).status_code == 200


def test_a_function_under_surge_is_asked_once_and_its_answer_is_todays(sell_on):
    asked, today = [], ["$0.01"]
    base = lambda request: asked.append(1) or today[0]  # noqa: E731
    shop = sell_on("asgi", {"GET /x": surge(base, **STEEP)})
    first, second = without_quote(shop.sign()), without_quote(shop.sign())
    assert (shop.get("/x", headers=first).status_code, len(asked)) == (200, 3)
    today[0] = "$0.50"
    assert reason(shop.get("/x", headers=second)) == "price_mismatch"


def test_a_metered_charge_has_the_multiplier_of_the_ceiling_that_was_paid(sell_on, clock):
    shop = sell_on(
        "asgi",
        {"GET /x": surge(metered("$0.10"), **STEEP)},
        lambda call: call.payment.charge("$0.01"),
        clock=clock,
    )
    challenges = []
    for _ in range(5):
        clock.now += 1
        challenges.append(shop.get("/x"))
    assert amount(challenges[2]) == 300_000
    assert shop.get("/x", headers=without_quote(shop.buyer.sign(challenges[2]))).status_code == 200
    assert shop.spent == Decimal("0.03")
