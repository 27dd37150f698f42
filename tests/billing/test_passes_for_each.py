"""A pass for each value of a source."""

from decimal import Decimal

import pytest

from x402_pricing import access_pass, match, tab, when

from ..support.shops import amount

FOR_EACH_FILE = access_pass("$1", "1h", for_each="params.id")


def token_of(response):
    return {"payment-pass": response.headers["payment-pass"]}


def test_a_pass_opens_only_what_it_was_bought_for(sell_anywhere):
    shop = sell_anywhere({"GET /files/{id}": FOR_EACH_FILE})
    token = token_of(shop.buy("/files/a"))
    paths = ("/files/a", "/files/a?page=2", "/files/b", "/files/A")
    assert [shop.get(path, headers=token).status_code for path in paths] == [200, 200, 402, 402]
    for path in ("/files/a", "/files/b", "/files/b", "/files/a"):  # by the wallet alone
        assert shop.buy(path).status_code == 200
    assert shop.spent == Decimal(2)


@pytest.mark.tools_too
def test_by_a_field_of_the_body(sell):
    shop = sell(
        {
            "POST /x": {
                "price": {"accessPass": {"price": "$1", "duration": "1h", "forEach": "body.id"}}
            }
        }
    )
    for body in ({"id": 7}, {"id": "7", "page": 2}, {"id": 8}):
        assert shop.buy(method="POST", json=body).status_code == 200
    assert shop.spent == Decimal(2)
    assert shop.post("/x", json={"page": 1}).json()["error"] == "nothing_named"
    assert shop.post("/x", json={}).status_code == 402


def test_routes_that_share_a_name_share_it_item_by_item(sell_on):
    routes = {
        "GET /files/{id}": access_pass("$1", "1h", name="file", for_each="params.id"),
        "GET /preview": access_pass("$1", "1h", name="file", for_each="query.file"),
    }
    shop = sell_on("asgi", routes)
    token = token_of(shop.buy("/files/a"))
    assert [shop.get(f"/preview?file={each}", headers=token).status_code for each in "ab"] == [
        200,
        402,
    ]


@pytest.mark.parametrize(
    "later",
    [
        access_pass("$1", "1h"),
        "$1",
        match(when({"query.x": 1}, "$9"), fallback=access_pass("$1", "2h", for_each="params.id")),
    ],
    ids=["whole route", "no pass", "new rule"],
)
def test_it_stays_for_its_item_when_the_price_changes(sell_on, new_store, later):
    store = new_store("sqlite")
    token = token_of(
        sell_on("asgi", {"GET /files/{id}": FOR_EACH_FILE}, store=store).buy("/files/a")
    )
    shop = sell_on("asgi", {"GET /files/{id}": later}, store=store)
    assert [shop.get(f"/files/{each}?p=2", headers=token).status_code for each in "ab"] == [
        200,
        402,
    ]


def test_on_a_tab_they_share_one_limit(sell_on):
    shop = sell_on("asgi", {"GET /files/{id}": tab(FOR_EACH_FILE, "P1M", "$2")})
    key = shop.new_key().headers
    assert [shop.get(f"/files/{each}", headers=key).status_code for each in "aab"] == [200] * 3
    assert amount(shop.get("/files/c", headers=key)) == 2_000_000


@pytest.mark.parametrize(("source", "warnings"), [("params.id", 0), ("query.size", 1)])
def test_check_warns_if_its_price_depends_on_more_than_the_item(source, warnings):
    price = match(when({source: "big*"}, "$9"), fallback="$1")
    assert len(list(access_pass(price, "1h", for_each="params.id").warnings())) == warnings
