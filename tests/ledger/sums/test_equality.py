"""Reports, Home and a list's total equal a plain sum of the ledger, whatever happens to it."""

import random
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from itertools import pairwise
from unittest import mock

import pytest

from x402_pricing.errors import StoreError
from x402_pricing.integrations.admin.operations import ApiCall
from x402_pricing.integrations.admin.payments import PaymentFilter
from x402_pricing.integrations.admin.sales import Period, routes_on_record, sales, total_of
from x402_pricing.ledger import writes
from x402_pricing.ledger.entries import UNFINISHED, Entry, OpenPayment, id_at
from x402_pricing.ledger.refunds import Refund, load_refunds, save_refunds
from x402_pricing.ledger.resolving import NotWaiting, WrongWord
from x402_pricing.ledger.states import Event, IllegalChange, advance
from x402_pricing.ledger.stored import PAYMENTS, forget, load_entry, save_entry
from x402_pricing.ledger.sums import reading
from x402_pricing.ledger.sums.blocks import END, SUMS, stored_blocks
from x402_pricing.values.durations import iso_time

from ...support.commands import cli
from ...support.operators import admin_of

ZONES = ("UTC", "America/Los_Angeles", "Asia/Kathmandu", "Australia/Lord_Howe")
ROUTES = ("GET /a", "POST /b", "GET /łódź")
PRICES = ("0.001", "0.25", "0", "0.000000000000000001", "9999999.0000000000000000000001")
NETWORKS = ("eip155:8453", "eip155:84532")
OPEN = OpenPayment(began=1)
NOW = datetime(2027, 4, 5, 3, 7, 5, tzinfo=UTC).timestamp()  # after clocks changed in two of them


def entry_at(moment, number=0, route="GET /a", price="0.25", network=NETWORKS[0], **more):
    amount, payment_id = Decimal(price), f"{id_at(moment)}{number:020x}"
    entry = Entry(payment_id, iso_time(moment), route, amount, [], payer="a", network=network)
    return entry._replace(**more)


def fill(shop, count):
    entries = [entry_at(NOW - 60 * n, state="settled", charged=Decimal(1)) for n in range(count)]
    shop.store.transact(lambda txn: [save_entry(txn, entry) for entry in entries])
    return entries


def is_of_an_old_release(payment_id):
    return payment_id[-1] in "01234567"


def its_release(payment_id):
    """An old one marks no late change."""
    is_old = is_of_an_old_release(payment_id)
    return mock.patch.object(writes, "mark_if_late") if is_old else nullcontext()


class History:
    """What workers, reconciling and an operator may do."""

    def __init__(self, shop, chance):
        self.shop, self.chance, self.transact = shop, chance, shop.store.transact
        self.opened, self.running = 0, []

    def go_on(self):
        acts = (self.open, self.end, self.reconcile, self.resolve, self.refund)
        [act] = self.chance.choices(acts, (8, 6, 3, 3, 2))
        with suppress(IllegalChange, NotWaiting, WrongWord):
            (act if self.running else self.open)()

    def open(self):
        pick = self.chance.choice
        moment = NOW - self.chance.uniform(0, pick((1000, 1000, 2 * 86_400, 40 * 86_400)))
        entry = entry_at(moment, self.opened, pick(ROUTES), pick(PRICES), pick(NETWORKS))
        self.transact(partial(writes.write_pending, entry=entry, open_payment=OPEN))
        self.opened += 1
        self.running.append(entry)

    def end(self):
        """Its worker does not know what others have made of it."""
        entry = self.running.pop(self.chance.randrange(len(self.running)))
        events = (*[Event.SETTLED] * 4, Event.HANDLER_FAILED, Event.PUT_ON_TAB, Event.NO_VERDICT)
        if self.chance.random() < 0.1 and self.stored(entry).state == "pending":
            self.transact(partial(forget, payment_id=entry.id))
        else:
            self.write(entry._replace(charged=entry.quoted), self.chance.choice(events))

    def reconcile(self):
        entry = self.any_in(UNFINISHED)
        event = self.chance.choice((Event.WORKER_GONE, Event.FOUND_SPENT, Event.STILL_UNKNOWN))
        reason = "its worker stopped" if is_of_an_old_release(entry.id) else "anything"
        self.write(entry._replace(reason=reason, charged=entry.quoted), event)

    def resolve(self):
        by_hand = [row["id"] for row in self.shop.payments() if row["reason"] == "resolved by hand"]
        payment_id = self.chance.choice([*by_hand[-2:], self.any_in(("unknown",)).id])
        with its_release(payment_id):
            self.shop.resolve(payment_id, self.chance.random() < 0.5, None, "a test")

    def refund(self):
        entry, is_sent = self.any_in(("settled",)), self.chance.random() < 0.7
        refunds = self.transact(partial(load_refunds, payment_id=entry.id), False)
        refunds = [*(each for each in refunds if each.sent), Refund(Decimal("0.1"), "w", 1, 1)]
        refunds[-1] = refunds[-1]._replace(sent=is_sent)
        self.transact(partial(save_refunds, payment_id=entry.id, refunds=refunds))

    def stored(self, entry):
        return self.transact(partial(load_entry, payment_id=entry.id), False)

    def any_in(self, states):
        ids = [row["id"] for row in self.shop.payments() if row["state"] in states]
        if not ids:
            raise NotWaiting
        return self.transact(partial(load_entry, payment_id=self.chance.choice(ids)), False)

    def write(self, entry, event):
        with its_release(entry.id):
            self.transact(partial(writes.write_changes, changes=[advance(entry, OPEN, event)]))


@pytest.fixture
def selling(pricing, store, clock):
    clock.now = NOW
    return pricing(store=store, clock=clock)


def between(rows, since, until):
    return [row for row in rows if iso_time(since) <= row["time"] < iso_time(until)]


def test_every_figure_equals_a_plain_sum(selling, plain_sum, reported, monkeypatch, store):
    monkeypatch.setattr(reading, "_RECOUNT_AFTER", 0)
    shop, admin, chance = selling._shop, admin_of(selling), random.Random(store[:5])
    history = History(shop, chance)
    for _ in range(40):
        for _ in range(8):
            history.go_on()
        if chance.random() < 0.3:
            reading.sum_more(shop.store)
        rows, zone = list(shop.payments()), chance.choice(ZONES)
        by = chance.choice(("day", "month", "route", "price"))

        ago = sorted(chance.choice((0, 500, 90_000, 5e6)) * chance.random() for _ in range(2))
        since, until = int(NOW - ago[1]), int(NOW - ago[0]) + 1
        query = {"since": iso_time(since), "until": iso_time(until), "time_zone": zone}
        assert reported(admin, by=by, **query) == plain_sum(between(rows, since, until), by, zone)

        query |= {"route": chance.choice(("", *routes_on_record(shop)))}
        query |= {"state": chance.choice(("", "", "settled", "released"))}
        query |= {"money": chance.choice(("", "real", "test"))}
        query |= {"payer": chance.choice(("", "", "a"))}
        listed = admin.get("/api/payments", params=query | {"limit": 1000}).json()["payments"]
        total = total_of(ApiCall(shop, "", PaymentFilter(**query, limit=1), None, ""))
        assert total == {"count": len(listed)} | plain_sum(listed, "day")["total"]

        home = sales(shop, Period(span=chance.choice(("15m", "24h", "30d")), time_zone=zone))
        edges = home["edges"]
        steps = [between(rows, *step) for step in pairwise(edges)]
        for name in ("revenue", "refunded", "payments"):
            assert home[name] == [plain_sum(step, "day")["total"][name] for step in steps]
        by_route = plain_sum(between(rows, edges[0], edges[-1]), "route")
        assert home["totalNet"] == by_route.pop("total")["net"]
        assert {each.pop("route"): each for each in home["routes"]} == by_route

        assert reported(admin, by=by, time_zone=zone) == plain_sum(rows, by, zone)
    assert shop.store.count(SUMS) > 15


def test_a_second_report_reads_no_entry_that_has_been_summed(selling, reported):
    shop, admin = selling._shop, admin_of(selling)
    fill(shop, 41)
    first = reported(admin)
    with mock.patch.object(reading, "cells_of", wraps=reading.cells_of) as cells_of:
        assert reported(admin) == first
        assert reported(admin, by="price")["1"] == first["total"]
    assert [len(call.args[0]) for call in cells_of.call_args_list if call.args[0]] == [1, 1]


def test_a_store_that_cannot_be_written_still_gives_its_report(selling):
    shop = selling._shop
    fill(shop, 20)
    with mock.patch.object(shop.store, "transact", side_effect=StoreError("full")) as transact:
        assert sales(shop, Period(span="24h"))["totalRevenue"] == "20"
    assert transact.call_count == 1


def test_blocks_that_overlap_count_once(selling, reported):
    shop, admin = selling._shop, admin_of(selling)
    entries = fill(shop, 20)
    reported(admin, since=entries[-3].time)
    others = stored_blocks(shop.store, SUMS, "", END)
    reading.rebuild_sums(shop.store, lambda *_: None)
    shop.store.transact(lambda txn: [txn.save(SUMS, each.last, each._asdict()) for each in others])
    assert shop.store.count(SUMS) == 9
    assert [reported(admin)["total"]["revenue"] for _ in range(2)] == ["20", "20"]


def test_home_counts_old_blocks_only_now_and_then(selling, monkeypatch):
    shop = selling._shop
    entries = fill(shop, 80)
    revenue = lambda: sales(shop, Period(span="24h"))["totalRevenue"]  # noqa: E731
    assert [revenue(), revenue()] == ["80", "80"]
    late = [entry._replace(id=entry.id[:-1] + "f") for entry in (entries[1], entries[-2])]
    shop.store.transact(lambda txn: [save_entry(txn, entry) for entry in late])
    assert revenue() == "81"
    monkeypatch.setattr(reading, "_RECOUNT_AFTER", 0)
    assert revenue() == "82"


def test_a_copy_has_its_own_sums_and_an_edit_by_hand_needs_a_rebuild(selling, store, new_store):
    shop, target = selling._shop, new_store("sqlite")
    edited = fill(shop, 20)[7]._replace(charged=Decimal(2), steps=["\ud800"])
    total = lambda url, *more: cli("report", "--store", url, *more).out.split()[-5]  # noqa: E731
    assert total(store) == "$20.00"
    shop.store.transact(partial(save_entry, entry=edited))
    for _ in range(2):
        copied = cli("store", "copy", store, target)
        assert (copied.code, f"{PAYMENTS}: 20" in copied.out, SUMS in copied.out) == (0, 1, 0)
        assert total(target) == "$21.00"
    assert (total(store), total(store, "--rebuild")) == ("$20.00", "$21.00")
