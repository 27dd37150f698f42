"""Who a capacity admits, what the others are told, and what moves its price."""

import json
from decimal import Decimal

import pytest

from x402_pricing import surge
from x402_pricing.errors import StoreError
from x402_pricing.store.sqlite import SqliteStore

from ...support.servers import at_once
from ...support.shops import Clock, amount
from .markets import CALM, at_the_calm_price, payment_for

AT_ONCE = 5  # which a small capacity admits
SMALL = surge("$0.001", capacity="30/min", max="$1")


@pytest.mark.tools_too
def test_a_payment_with_no_room_is_not_charged_and_can_be_sent_again(sell, clock):
    shop = sell({"GET /x": SMALL}, clock=clock)
    payments = [shop.sign() for _ in range(AT_ONCE + 1)]
    *served, refused = (shop.get("/x", headers=paid) for paid in payments)
    assert [each.status_code for each in served] == [200] * AT_ONCE
    assert (refused.status_code, refused.json()["error"]) == (503, "over_capacity")
    assert refused.headers["retry-after"] == "2"
    assert (len(shop.calls), len(shop.ledger), shop.spent) == (5, 5, Decimal("0.005"))

    clock.now += 2
    assert amount(shop.get("/x")) > CALM
    assert shop.get("/x", headers=payments[-1]).status_code == 200
    assert (shop.states, shop.spent) == (["settled"] * 6, Decimal("0.006"))


def test_a_crowd_on_several_workers_gets_one_bucket(seller, store):
    workers = [seller(store=store) for _ in range(4)]
    payments = [payment_for(workers[0].terms()) for _ in range(60)]
    statuses = at_once(60, lambda number: workers[number % 4].get(payment=payments[number]).status)
    assert (statuses.count(200), statuses.count(503)) == (25, 35)
    assert len(list(workers[0].pricing.payments())) == 25


def test_copies_of_a_spent_payment_take_no_room_and_move_no_price(seller, clock):
    worker = seller("5/s")
    payment = payment_for(worker.terms())
    assert worker.get(payment=payment).status == 200
    for _ in range(200):
        clock.now += 0.01
        assert worker.get(payment=payment).status == 402
    assert (worker.price(), worker.fill()) == (CALM, AT_ONCE)


def test_a_payment_that_is_turned_away_counts_once(seller, clock):
    prices = []
    for copies in (1, 100):
        clock.set("2027-01-31T12:00:00")
        worker = seller("1/min")
        worker.fill()
        clock.now += 1
        payment = payment_for(worker.terms())
        for _ in range(copies):
            clock.now += 10 / copies
            assert worker.get(payment=payment).status == 503
        clock.now += 1
        prices.append(worker.price())
    assert prices[0] == prices[1] > CALM


@pytest.mark.parametrize("is_signed_anew", [False, True])
def test_payments_that_never_come_to_a_charge_get_only_spare_room(seller, clock, is_signed_anew):
    worker = seller()
    terms = worker.terms("/x?fail")
    payment, bought = payment_for(terms), []
    for number in range(1000):
        clock.now += 0.004
        payment = payment_for(terms, wallet=1) if is_signed_anew else payment
        assert worker.get("/x?fail", payment).status in (404, 503)
        if number % 10 == 9:
            bought.append(worker.buy())
    assert (set(bought), worker.price()) == ({200}, CALM)


def test_a_payment_whose_handler_failed_is_admitted_again(seller):
    worker = seller()
    payment = payment_for(worker.terms("/x?fail"))
    assert [worker.get("/x?fail", payment).status for _ in range(4)] == [404, 404, 404, 503]


def test_a_payment_that_does_not_verify_takes_no_room(sell_on, clock):
    shop = sell_on("asgi", {"GET /x": SMALL}, clock=clock)
    shop.facilitator.sandbox._add(shop.buyer.address, Decimal(-100))
    assert {shop.buy().status_code for _ in range(8)} == {402}
    clock.now += 1
    status = shop.get("/pricing/status").json()["engines"]["GET /x"]
    assert (status["served"], status["demand"], amount(shop.get("/x"))) == (0, 0, CALM)


@pytest.mark.parametrize("has_a_quote", [True, False])
def test_an_old_price_holds_but_waits_for_an_idle_moment(seller, clock, has_a_quote):
    worker = seller("5/s")
    terms = worker.terms()
    payment = payment_for(terms if has_a_quote else at_the_calm_price(terms))
    worker.rush(clock, 5)
    clock.now += 0.4
    refused = worker.get(payment=payment)
    assert (refused.status, worker.price() > 2 * CALM) == (503, True)
    assert worker.buy() == 200
    clock.now += int(refused.headers["retry-after"])
    assert worker.get(payment=payment).status == 200
    assert list(worker.pricing.payments())[-1]["charged"] == "0.001"


@pytest.mark.parametrize(
    ("base", "most", "units"),
    [("$0.003", "$0.01", 10_000), ("$0.001", "2.5x", 2500), ("$0.001", "$0.001", 1000)],
)
def test_the_price_stops_at_max_and_does_not_wind_up(seller, clock, base, most, units):
    worker = seller(surge(base, capacity="5/s", max=most))
    calm = worker.price()
    worker.rush(clock, 30)
    assert worker.price() == units
    clock.now += 6
    assert worker.price() == calm


@pytest.mark.usefixtures("no_thread")
def test_a_worker_that_was_frozen_or_is_new_quotes_the_price_of_the_others(seller, clock, store):
    busy, frozen = seller("5/s", store=store), seller("5/s", store=store)
    assert frozen.price() == CALM
    busy.rush(clock, 4)
    assert frozen.price() == seller("5/s", store=store).price() == busy.price() > 3 * CALM
    clock.now += 86_400
    assert (frozen.price(), frozen.fill()) == (CALM, AT_ONCE)


def test_a_clock_that_steps_back_neither_stops_sales_nor_refills_the_bucket(seller, clock):
    worker = seller("5/s")
    worker.fill()
    clock.now -= 3600
    assert worker.buy() == 503
    clock.now += 0.4
    assert worker.fill() == 2
    clock.now += 20
    assert worker.price() == CALM


def test_workers_whose_clocks_disagree_share_one_capacity(seller, clock, new_store):
    store, late = new_store("sqlite"), Clock("2027-01-31T11:59:00")
    workers, served = [seller(store=store), seller(store=store, clock=late)], 0
    for number in range(1000):
        clock.now, late.now = clock.now + 0.004, late.now + 0.004
        served += workers[number % 2].buy() == 200
    assert 220 <= served <= 25 + 4 * 50


def test_with_the_store_down_402s_go_on_and_nothing_is_served(seller, clock, monkeypatch):
    def fail(*arguments, **options):
        raise StoreError("it is down")

    worker = seller("5/s")
    worker.rush(clock, 4)
    before = worker.price()
    for method in ("transact", "tally"):
        monkeypatch.setattr(SqliteStore, method, fail)
    clock.now += 2
    assert CALM < worker.price() < before * 1.3
    refused = worker.get(payment=payment_for(worker.terms()))
    assert (refused.status, json.loads(refused.body)["error"]) == (503, "store_unavailable")
    assert list(worker.status()) == ["GET /x"]


def test_a_curve_keeps_no_record_and_its_quote_no_room(seller):
    worker = seller(surge("$0.001"))
    assert [worker.buy() for _ in range(30)] == [200] * 30
    shop = worker.pricing._shop
    assert [*shop.store.values("capacity:"), *shop.store.values("counted:")] == []
    assert len(shop.services.seals.quotes.open(worker.terms()["extra"]["quote"]).content[4]) == 3
