"""Finding payments, through the admin API and the command."""

import json
import random
from decimal import Decimal

import pytest

from x402_pricing import access_pass, tab
from x402_pricing.integrations.cli import progress
from x402_pricing.ledger.entries import STATES, Entry, OpenPayment, id_at
from x402_pricing.ledger.refunds import Refund, save_refunds
from x402_pricing.ledger.search import Filter
from x402_pricing.ledger.states import Event, advance
from x402_pricing.ledger.writes import write_changes, write_pending
from x402_pricing.values.durations import iso_time

from ..support.commands import cli
from ..support.facilitator import TRANSACTION, refusal
from ..support.operators import admin_of

PAYMENTS = "/api/payments"
ROUTES = {
    "GET /x": "$0.80",
    "GET /tab": tab("$0.31", "P1M", "$1"),
    "GET /pass": access_pass("$0.25", "P1M"),
}


@pytest.fixture
def shop(sell_on, store, clock):
    """Its ledger, a day apart: settled, tab, unknown, refused, and a pass."""
    shop = sell_on("asgi", ROUTES, store=store, clock=clock, reconcile=False)
    shop.key, shop.admin = shop.new_key(), admin_of(shop.pricing)
    shop.facilitator.faults["settle"] += [None, "do and drop", refusal("insufficient_funds")]
    for path, headers in (
        ("/x", {}),
        ("/tab", shop.key.headers),
        ("/x", {}),
        ("/x", shop.key.headers),
        ("/pass", {}),
    ):
        shop.buy(path, headers=headers)
        clock.now += 86_400
    return shop


def test_the_api_and_the_command_have_the_same_filters(shop, store):
    rows = shop.ledger
    for filters, expected in (
        ({}, [4, 3, 2, 1, 0]),
        ({"state": "settled"}, [4, 0]),
        ({"state": "unknown"}, [2]),
        ({"state": "refused", "route": "GET /x"}, [3]),
        ({"route": "GET /x", "limit": 2}, [3, 2]),
        ({"route": "GET /x", "before": rows[2]["id"]}, [0]),
        ({"payer": shop.buyer.address.upper(), "since": "2027-02-02"}, [4, 3, 2]),
        ({"payer": shop.key.id}, [3, 1]),
        ({"buyer": shop.key.id, "state": "tab"}, [1]),
        ({"transaction": rows[4]["transaction"]}, [4]),
        ({"transaction": TRANSACTION}, []),
        ({"attention": "true"}, [2]),
        ({"until": "2027-02-02T12:00"}, [1, 0]),
        ({"since": "2027-02-02", "until": "2027-02-04", "time_zone": "Pacific/Auckland"}, [2, 1]),
        ({"state": "unknown", "until": "2027-02-02"}, []),
        ({"money": "real"}, []),
        ({"money": "test"}, [4, 3, 2, 0]),
    ):
        wanted = [rows[number] for number in expected]
        assert shop.admin.get(PAYMENTS, params=filters).json()["payments"] == wanted
        flags = [
            f"--{name.replace('_', '-')}" + f"={value}" * (name != "attention")
            for name, value in filters.items()
        ]
        printed = cli("payments", "--store", store, "--format", "json", *flags).out
        assert json.loads(printed) == wanted[::-1]
    assert len(shop.admin.get(f"{PAYMENTS}?attention=false").json()["payments"]) == 4
    assert [shop.admin.get(f"{PAYMENTS}?limit={n}").json()["has_more"] for n in (4, 5)] == [
        True,
        False,
    ]
    for name, value in {"state": "paid", "since": "May", "before": "2027", "limit": 0}.items():
        assert shop.admin.get(PAYMENTS, params={name: value}).json()["error"]["param"] == name


def test_resolving_through_the_api_goes_in_the_audit_trail(shop):
    settled, _, unknown, *_ = (f"{PAYMENTS}/{row['id']}" for row in shop.ledger)
    assert shop.admin.get(unknown).json() == shop.ledger[2]
    urls = (settled, unknown, f"{PAYMENTS}/pay_none")
    assert [shop.admin.post(f"{url}/resolve").status_code for url in urls] == [409, 400, 404]
    found = {"charged": True, "transaction": TRANSACTION}
    resolved = shop.admin.post(f"{unknown}/resolve", json=found).json()
    assert (resolved["state"], resolved["charged"]) == ("settled", "0.8")
    assert shop.admin.get(PAYMENTS, params={"transaction": TRANSACTION}).json()["payments"] == [
        resolved
    ]
    assert shop.admin.get(f"{PAYMENTS}?attention=true").json()["payments"] == [resolved]
    change = shop.admin.get("/api/governance/audit").json()["changes"][0]
    assert (change["action"], change["before"]["state"], change["after"]) == (
        "resolve",
        "unknown",
        resolved,
    )
    assert shop.get("/tab", headers=shop.new_key().headers).status_code == 200


def test_buyers_are_listed_with_their_balances_and_passes(shop, clock):
    idle = shop.new_key()
    answer = shop.admin.get("/api/buyers").json()
    assert [(each["id"], each["balance"], len(each["passes"])) for each in answer["buyers"]] == [
        (shop.key.id, "0.31", 0),
        (idle.id, "0", 0),
        (shop.buyer.address, "0", 1),
    ]
    assert answer["buyers"][2]["passes"][0] | {"payment": None} == {
        "name": "GET /pass",
        "until": "2027-03-04T12:00:00.000Z",
        "remaining": None,
        "payment": None,
        "wallet": shop.buyer.address,
    }
    assert (answer["total_balance"], "hash" in str(answer)) == ("0.31", False)
    clock.set("2027-03-05")
    assert shop.admin.get("/api/buyers?search=BUYER").json()["total_count"] == 2


def test_a_long_command_shows_progress_beside_its_output(sell_on, monkeypatch):
    sell_on("asgi", ROUTES).buy()
    assert cli("payments", "--format", "json").err == ""
    monkeypatch.setattr(progress, "QUIET_FOR", 0)
    result = cli("payments", "--format", "json")
    assert (len(json.loads(result.out)), result.err) == (1, "reading payments: 1\n")


def test_every_way_of_searching_gives_what_a_full_scan_gives(pricing, store, clock):
    chance, shop = random.Random(13), pricing(store=store, clock=clock)._shop
    endings = [
        None,
        Event.SETTLED,
        Event.PUT_ON_TAB,
        Event.HANDLER_FAILED,
        Event.NO_VERDICT,
        Event.FOUND_SPENT,
    ]
    names, times = ["a", "A", "b", None], [clock.now - 3 * number for number in range(400)]

    def fill(txn):
        for moment in times:
            dice = random.Random(moment)  # the work may be run again
            entry = Entry(
                id_at(moment) + "0" * 20, iso_time(moment), dice.choice("xy"), Decimal(1), []
            )
            entry = entry._replace(payer=dice.choice(names), buyer=dice.choice(names))
            write_pending(txn, entry, OpenPayment(began=1))
            if event := dice.choice(endings):
                learned = entry._replace(transaction=dice.choice(names))
                write_changes(
                    txn,
                    [advance(learned._replace(charged=entry.quoted), OpenPayment(began=1), event)],
                )
            if dice.random() < 0.05:
                refund = Refund(Decimal(1), "w", 1, 1, sent=dice.random() < 0.5, transaction="r")
                save_refunds(txn, entry.id, [refund])

    shop.store.transact(fill)
    every = list(shop.payments())
    choices = Filter(
        *(STATES, "xy", "ab", "aA", "ar", [True, False]),
        *(times, [row["id"] for row in every], times, [False]),
    )
    for _ in range(150):
        wanted = Filter(
            *(chance.choice(each) if chance.random() < 0.25 else None for each in choices)
        )
        expected = [
            row
            for row in every
            if wanted.matches(row, clock.now)
            and row["time"] >= iso_time(wanted.since or 0)
            and row["time"] < iso_time(wanted.until or clock.now + 1)
            and row["id"] < (wanted.before or "~")
        ]
        assert list(shop.search(newest_first=False).rows(wanted)) == expected
        assert list(shop.search().rows(wanted)) == expected[::-1]
    troubled = list(shop.search().rows(Filter(attention=True)))
    assert shop.search().count_needing_attention() == len(troubled) > 100
