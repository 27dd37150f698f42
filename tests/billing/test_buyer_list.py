"""`/api/buyers`: what it finds, what it reads, and what it makes of earlier releases."""

import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from x402_pricing import access_pass, per_unit, tab
from x402_pricing.billing.marks import MARKS
from x402_pricing.shop.upkeep import buyer_list, stats

from ..support.operators import KEYS, admin_of, created

ROUTES = {
    "GET /x": tab(per_unit("$0.01", "query.n"), "P1M", "$1000"),
    "GET /club": access_pass("$0.50", "1h", name="Night Club"),
}


@pytest.fixture
def shop(sell_on, store, clock):
    def identify(request):
        return request.headers.get("x-account")

    opened = sell_on("asgi", ROUTES, store=store, clock=clock, identify=identify)
    opened.admin, opened.store = admin_of(opened.pricing), opened.pricing._shop.store
    return opened


def charge(shop, buyer, cents):
    assert shop.get(f"/x?n={cents}", headers={"x-account": buyer}).status_code == 200


def listed(shop, **query):
    answer = shop.admin.get("/api/buyers", params=query).json()
    return [each["id"] for each in answer["buyers"]], answer["total_count"], answer["total_balance"]


def store_tabs_unmarked(shop, debts):
    def write(txn):
        for buyer, debt in debts.items():
            stored = {"opened": 0, "ends": 4e9, "limit": "1000", "balance": debt, "paid": "0"}
            tabs = {"P1M": stored | {"held": {}, "lines": {}, "totals": {}}}
            txn.set(f"tabs:{buyer}", {"cycle": 0, "paying": None, "tabs": tabs})

    shop.store.transact(write)


def test_search_takes_whatever_the_page_shows(shop, clock):
    key = created(shop.admin, KEYS, {"name": "Big Acme"})["virtual_key"]
    charge(shop, "other@example.com", 3)
    assert listed(shop, search="club")[0] == []
    shop.buy("/club", headers={"x-api-key": key["value"]})
    for day in range(25):
        clock.now += 1
        charge(shop, "other@example.com", day + 1)
    wallet = shop.buyer.address
    shown = [" big ACME ", "cme", key["id"], key["hint"], key["value"], "night club"]
    wallets = [wallet, wallet.lower(), wallet.upper()]
    wallets += [f"{wallet[:6]}{dots}{wallet[-4:]}" for dots in ("\N{HORIZONTAL ELLIPSIS}", "...")]
    for search in shown + wallets:
        answer = shop.admin.get("/api/buyers", params={"search": search})
        [buyer] = answer.json()["buyers"]
        assert (buyer["id"], [each["wallet"] for each in buyer["passes"]]) == (key["id"], [wallet])
        assert key["value"] not in answer.text
    assert listed(shop, search="@example") == (["other@example.com"], 1, "3.28")
    assert listed(shop, search=f"{wallet[:6]}...zzzz")[1] == 0
    rotated = shop.admin.post(f"{KEYS}/{key['id']}/rotate").json()["virtual_key"]
    assert listed(shop, search=rotated["hint"])[0] == [key["id"]]
    clock.now += 3600
    assert listed(shop, search=wallet)[1] == 0


def test_a_page_and_a_search_read_no_other_buyers(shop, monkeypatch):
    debts = {f"old {number}": str(Decimal(number) / 8) for number in range(1200)}
    store_tabs_unmarked(shop, debts)
    assert listed(shop, search="old 7", limit=1) == (["old 799"], 111, "89925")
    assert listed(shop, search="old", offset=1198)[:2] == (["old 1", "old 0"], 1200)
    charge(shop, "old 3", 20_000)

    rows, page = [], shop.store.page

    def counting(*arguments):
        rows.extend(found := page(*arguments))
        return found

    monkeypatch.setattr(shop.store, "page", counting)
    monkeypatch.setattr(shop.store, "values", None)
    assert listed(shop, limit=2) == (["old 3", "old 1199"], 1200, "90125")
    assert listed(shop, search="old 1100")[0] == ["old 1100"]
    assert len(rows) < 150


@pytest.mark.parametrize("longest_tail", [10, 1000])
def test_what_an_earlier_release_sells_meanwhile_is_counted(shop, clock, monkeypatch, longest_tail):
    monkeypatch.setattr(buyer_list, "_LONGEST_TAIL", longest_tail)
    charge(shop, "a", 5)
    assert listed(shop) == (["a"], 1, "0.05")
    for module in ("accounts", "passes", "pass_index", "applying"):
        monkeypatch.setattr(f"x402_pricing.billing.{module}.mark_changed", lambda *_: None)
    marked = stats._MARKED
    monkeypatch.setattr(stats, "_MARKED", ("of_no_release", ""))
    charge(shop, "b", 90)
    shop.buy("/club")
    for _ in range(30):
        clock.now += 30
        charge(shop, "a", 1)
    shop.pricing._shop.upkeep.tick()
    monkeypatch.setattr(stats, "_MARKED", marked)
    assert listed(shop) == (["b", "a", shop.buyer.address], 3, "1.25")


def test_the_upkeep_takes_in_marks_and_checks_everyone_daily(shop, clock, monkeypatch):
    upkeep = buyer_list.BuyerListUpkeep(shop.store)
    monkeypatch.setattr(buyer_list, "_EVERY", 0)

    def rounds():
        for _ in range(8):
            upkeep.tick(time.time(), clock.now)

    charge(shop, "a", 5)
    rounds()
    assert shop.store.count(MARKS) == 1  # nobody has asked for the list
    listed(shop)
    charge(shop, "b", 7)
    store_tabs_unmarked(shop, {"unseen": "1"})
    rounds()
    assert (shop.store.count(MARKS), listed(shop)[0]) == (0, ["b", "a"])
    monkeypatch.setattr(buyer_list, "_CHECK_ALL_EVERY", 0)
    rounds()
    assert listed(shop) == (["unseen", "b", "a"], 3, "1.12")


def test_the_total_does_not_drift_while_two_workers_charge_and_list(shop, sell_on, store, clock):
    other = sell_on(
        "flask", ROUTES, store=store, clock=clock, identify=lambda r: r.headers.get("x-account")
    )
    other.admin = admin_of(other.pricing)

    def act(number):
        worker = (shop, other)[number % 2]
        return listed(worker) if number % 5 == 0 else charge(worker, f"buyer {number % 7}", 1)

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(act, range(300)))
    assert listed(shop)[1:] == listed(other)[1:] == (7, "2.4")
