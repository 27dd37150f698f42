"""`store copy`, between every two kinds of store."""

from decimal import Decimal
from pathlib import Path

import pytest

from x402_pricing import access_pass, tab
from x402_pricing.errors import StoreError
from x402_pricing.shop.operations.copying import copy_store
from x402_pricing.store import open_store

from ..support.commands import cli
from ..support.operators import PRICES, admin_of, created, metric
from ..support.servers import STORES
from ..support.shops import reason

ROUTES = {
    "GET /x": "$0.01",
    "GET /pass": access_pass("$0.25", "1d"),
    "GET /tab": tab("$0.31", "P1M", "$1"),
    "GET /pages": {"metric": "bm_pages"},
}


@pytest.fixture
def source(sell_on, store):
    shop = sell_on("asgi", ROUTES, store=store, reconcile=False)
    created(admin_of(shop.pricing), PRICES, metric())
    shop.key, shop.used = shop.new_key(), shop.sign()
    shop.get("/x", headers=shop.used)
    shop.get("/tab", headers=shop.key.headers)
    shop.token = {"payment-pass": shop.buy("/pass").headers["payment-pass"]}
    shop.facilitator.faults["settle"].append("do and drop")
    shop.buy()
    shop.rows = shop.ledger
    shop.pricing.close()
    return shop


@pytest.mark.parametrize("kind", STORES)
def test_an_app_goes_on_where_it_stopped(source, store, new_store, sell_on, kind):
    target = new_store(kind)
    for _ in range(2):
        result = cli("store", "copy", store, target)
        assert (result.code, "payments: 4\n" in result.out) == (0, True), result.err
    shop = sell_on("asgi", ROUTES, store=target, reconcile=False)
    admin = admin_of(shop.pricing)
    assert shop.ledger == source.rows
    found = admin.get("/api/payments", params={"transaction": source.rows[0]["transaction"]})
    assert found.json()["payments"] == source.rows[:1]
    assert admin.get("/dashboard/live").json()["series"]["totalRevenue"] == "0.26"
    assert shop.get("/pass", headers=source.token).status_code == 200
    assert shop.get("/pricing/tab", headers=source.key.headers).json()["balance"] == "0.31"
    assert reason(shop.get("/x", headers=source.used)) == "payment_already_used"
    assert (shop.buy("/pages").status_code, shop.spent) == (200, Decimal("0.002"))
    assert (
        "unknown -> settled"
        in cli("payments", "reconcile", "--store", target, "-c", config(shop)).out
    )
    assert "already holds other records" in cli("store", "copy", store, target).err


def config(shop):
    Path("pricing.yaml").write_text(f"facilitator: {shop.facilitator.url}")
    return "pricing.yaml"


@pytest.mark.parametrize("mishap", ["is cut off", "sees a change"])
def test_a_failed_copy_is_not_sold_from_and_can_be_run_again(
    source, store, new_store, sell_on, mishap
):
    def progress(what, count):
        if what == "copying payments" and mishap == "is cut off":
            raise StoreError("cut off")
        if what == "copying payments":
            other = open_store(store)
            other.transact(lambda txn: txn.save("payments", source.rows[0]["id"], None))
            other.close()

    target = new_store("sqlite")
    with pytest.raises((StoreError, ValueError), match=r"cut off|the stores differ in 'pay_"):
        copy_store(store, target, progress)
    early = sell_on("asgi", ROUTES, store=target)
    assert early.buy().status_code == 503
    early.pricing.close()
    assert "unfinished copy" in cli("store", "copy", target, new_store("sqlite")).err
    assert cli("store", "copy", store, target).code == 0
    assert sell_on("asgi", ROUTES, store=target).ledger == source.rows[mishap == "sees a change" :]


def test_what_cannot_be_copied_is_refused_and_makes_no_store(store, pricing):
    assert "no store at FROM" in cli("store", "copy", store, "sqlite:///new.db").err
    pricing(store=store).close()
    assert "the same store" in cli("store", "copy", store, store).err
    assert "memory store" in cli("store", "copy", store, "memory://").err
    assert "is not a store" in cli("store", "copy", store, "new.db").err
    assert not Path("new.db").exists()
    assert cli("payments", "--store", store).code == 0
