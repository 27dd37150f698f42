"""Stores of format 1. The files format_1_*.json hold what commit 37c04f7 wrote, and are never regenerated.

It sold a pass for each path in `tokens` to one wallet: at $0.10 for `basic` and $0.90 for `pro`, where /x had a
rule for each and /y had `basic` as its fallback. The fee was paid in advance, with the key. Ten units went on the
key's tab, and the purchase of /doubt ended unknown.
"""

import json
import sqlite3
import subprocess
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import redis
from eth_account import Account

from x402_pricing import access_pass, match, tab, volume, when
from x402_pricing.ledger import old_formats
from x402_pricing.store import open_store, sqlite_path
from x402_pricing.testing import Buyer

from ..support.commands import cli
from ..support.operators import PRICES, admin_of
from ..support.servers import CLI, eventually
from ..support.shops import SELLER

TIERS = ("basic", "pro", "gold")


def day(price):
    return access_pass(price, "1d")


GOLD, PRO = when({"query.tier": "gold"}, day("$50")), when({"query.tier": "pro"}, day("$2"))
ROUTES = {
    "GET /x": match(GOLD, PRO, when({"query.tier": "basic"}, day("$0.10"))),
    "GET /y": match(GOLD, PRO, fallback=day("$0.10")),
    "GET /z": "$0.01",
    "GET /doubt": day("$0.30"),
    "GET /plan": {"fee": "fee_pro"},
    "GET /tab": tab(volume([(10, "$0.01"), (None, "$0.05")], "query.n"), "P1M", "$1"),
}


@pytest.fixture(params=["sqlite", "redis"])
def old(request, new_store):
    stored = json.loads((Path(__file__).parent / f"format_1_{request.param}.json").read_text())
    url = new_store(request.param)
    if request.param == "sqlite":
        sqlite_path(url).parent.mkdir()
        database = sqlite3.connect(sqlite_path(url))
        database.executescript("\n".join(stored["commands"]))
        database.close()
    else:
        address, _, prefix = url.partition("?prefix=")
        with redis.Redis.from_url(address) as client:
            for command, key, *arguments in stored["commands"]:
                client.execute_command(command, prefix + key, *arguments)
    return SimpleNamespace(url=url, **stored)


@pytest.fixture
def upgraded(sell_on, clock, facilitator):
    def start(store, **settings):
        clock.now += 3600
        shop = sell_on("asgi", ROUTES, store=store, clock=clock, reconcile=False, **settings)
        with mock.patch.object(Account, "create", lambda: Account.from_key(bytes([1]) * 32)):
            shop.buyer = Buyer(facilitator.sandbox)
        return shop

    return start


def opened_by(shop, path, token):
    sent = {"payment-pass": token}
    return [tier for tier in TIERS if shop.get(f"{path}?tier={tier}", headers=sent).is_success]


@pytest.mark.parametrize("way", ["in place", "with a first secret", "copied to PostgreSQL"])
def test_all_that_was_sold_keeps_its_meaning_under_new_rules(old, upgraded, new_store, way):
    url = new_store("postgres") if way == "copied to PostgreSQL" else old.url
    if url != old.url:
        assert cli("store", "copy", old.url, url).code == 0
    shop = upgraded(url, **{"secret": "a secret that is set at last"} if "secret" in way else {})
    admin, key = admin_of(shop.pricing), {"x-api-key": old.key}
    assert [{name: row[name] for name in old.ledger[0]} for row in shop.ledger] == old.ledger

    for path in ("/x", "/y"):
        for tier in ("basic", "pro"):
            assert opened_by(shop, path, old.tokens[f"{path}?tier={tier}"]) == [tier]
    assert opened_by(shop, "/z", old.tokens["/z"]) == list(TIERS)
    assert [shop.buy(path).status_code for path in (*old.tokens, "/doubt")] == [200] * 6 + [409]
    admin.post(f"/api/payments/{old.ledger[-1]['id']}/resolve", json={"charged": True})
    assert (shop.buy("/doubt").status_code, shop.spent) == (200, 0)

    [price] = admin.get(PRICES).json()["data"]
    admin.patch(f"{PRICES}/{price['id']}", json={"paymentTerm": "in_arrears"})
    assert [shop.get(path, headers=key).status_code for path in ("/plan", "/tab?n=1")] == [200] * 2
    assert Decimal(shop.get("/pricing/tab", headers=key).json()["balance"]) == Decimal("0.55")


def test_a_token_whose_store_is_lost_goes_by_its_position(old, upgraded):
    opened = open_store(old.url)
    secret = opened.transact(lambda txn: txn.get("secret"))
    opened.close()
    shop = upgraded("memory://", secret=secret)
    assert opened_by(shop, "/doubt", old.tokens["/z"]) == []
    assert opened_by(shop, "/x", old.tokens["/x?tier=pro"]) == ["pro"]


def test_workers_that_start_at_once_all_find_every_payment(old):
    command = [*CLI, "payments", "--store", old.url, "--format=json", "--buyer", old.buyer]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(5)]
    found = [[row["route"] for row in json.loads(each.communicate()[0])] for each in workers]
    assert found == [["GET /plan", "GET /tab"]] * 5


def test_old_entries_are_tagged_in_the_background_and_again_once_old_workers_have_stopped(
    old, upgraded, monkeypatch
):
    monkeypatch.setattr(
        "x402_pricing.shop.upkeep.jobs.tag_more", partial(old_formats.tag_more, most=3)
    )
    monkeypatch.setattr(old_formats, "OLD_WORKERS_STOP", 3)
    shop = upgraded(old.url)
    store = shop.pricing._shop.store
    shop.get("/z")

    def position():
        return store.transact(lambda txn: txn.get(old_formats.TAGGED))

    eventually(lambda: position()[0])
    late = store.transact(lambda txn: txn.load("payments", old.ledger[0]["id"]))
    late |= {"id": "pay_" + "f" * 32, "buyer": "late"}
    store.transact(lambda txn: txn.save("payments", late["id"], late))
    eventually(lambda: position() is True)
    assert admin_of(shop.pricing).get("/api/payments?buyer=late").json()["payments"] != []


def test_looking_at_prices_leaves_the_format_to_the_workers_that_run(old):
    Path("pricing.yaml").write_text(
        json.dumps(
            {"pay_to": SELLER, "store": old.url, "routes": {"GET /plan": {"fee": "fee_pro"}}}
        )
    )
    assert "$0.50" in cli("quote", "pricing.yaml", "GET", "/plan").out
    assert "the store can be written" in cli("check", "pricing.yaml", "--live").out
    opened = open_store(old.url)
    assert opened.stored_format() == 1
    opened.close()
