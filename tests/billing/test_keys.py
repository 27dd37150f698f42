from decimal import Decimal

import pytest

from x402_pricing import tab

from ..support.commands import cli
from ..support.operators import KEYS, admin_of
from ..support.servers import eventually
from ..support.shops import amount


@pytest.fixture
def shop(sell_on, store):
    shop = sell_on("asgi", {"GET /x": tab("$0.31", "P1M", "$1")}, store=store)
    shop.key = shop.new_key()
    assert [shop.get("/x", headers=shop.key.headers).status_code for _ in range(3)] == [200] * 3
    return shop


def test_a_revoked_key_shows_its_debt_and_can_only_read_and_pay_it(shop, store):
    key = shop.key.headers
    assert "owes $0.93" in cli("keys", "revoke", shop.key.id, "--store", store).out
    assert cli("keys", "list", "--store", store).out.split()[-1] == "$0.93"
    answer = admin_of(shop.pricing).delete(f"{KEYS}/{shop.key.id}").json()
    assert (answer["virtual_key"]["balance"], "$0.93" in answer["warnings"][0]) == ("0.93", True)
    assert amount(shop.get("/x", headers=key)) == 310_000
    assert shop.get("/pricing/tab", headers=key).json()["balance"] == "0.93"
    paid = shop.buy("/pricing/tab", "POST", headers=key)
    assert (paid.json()["balance"], shop.spent) == ("0", Decimal("0.93"))
    assert amount(shop.get("/x", headers=key)) == 310_000


@pytest.mark.parametrize("through", ["command", "api"])
def test_a_rotated_key_keeps_its_buyer(shop, store, through):
    if through == "api":
        answer = admin_of(shop.pricing).post(f"{KEYS}/{shop.key.id}/rotate")
        value = answer.json()["virtual_key"]["value"]
    else:
        value = cli("keys", "rotate", shop.key.id, "--store", store).out.split()[3]
    eventually(lambda: shop.get("/pricing/tab", headers=shop.key.headers).status_code == 401)
    statement = shop.get("/pricing/tab", headers={"x-api-key": value}).json()
    assert (statement["buyer"], statement["balance"]) == (shop.key.id, "0.93")
    assert "no key with the id" in cli("keys", "rotate", "vk_none", "--store", store).err


@pytest.mark.parametrize("through", ["command", "api"])
def test_rotating_a_revoked_key_says_that_it_works_again(shop, store, through):
    def rotate():
        if through == "api":
            return admin_of(shop.pricing).post(f"{KEYS}/{shop.key.id}/rotate").text
        return cli("keys", "rotate", shop.key.id, "--store", store).out

    admin_of(shop.pricing).delete(f"{KEYS}/{shop.key.id}")
    assert ["works again" in rotate() for _ in range(2)] == [True, False]
