"""Passes and tabs remember whose money they are, and on which network."""

from decimal import Decimal

import pytest
from x402.mechanisms.evm.default_assets import DEFAULT_ASSETS

from x402_pricing import access_pass, match, tab, when
from x402_pricing.protocol.facilitator.sandbox import AnyNetworkSandbox
from x402_pricing.protocol.networks import TEST_NETWORKS
from x402_pricing.values.tills import MAIN_NETWORKS

from ..support.operators import PRICES, admin_of, created, metric
from ..support.shops import OTHER_SELLER, SELLER, decoded, terms

ACME = {"x-account": "acme"}
TEST, BASE, POLYGON, ARBITRUM_TEST = "eip155:84532", "eip155:8453", "eip155:137", "eip155:421614"
THIRD_SELLER = "0x" + "33" * 20
YEAR, CLUB = access_pass("$0.50", "P1Y"), access_pass("$0.50", "P1Y", name="club")
DOLLAR_TAB = tab("$0.50", "P1M", "$1")


@pytest.fixture
def deploy(sell_on, store, facilitator):
    """Each call is another app on the same store. The buyer's wallet stays the same."""
    facilitator.sandbox, shops = AnyNetworkSandbox(), []

    def start(routes, **settings):
        identify = lambda request: request.headers.get("x-account")  # noqa: E731
        shops.append(sell_on("asgi", routes, store=store, identify=identify, **settings))
        shops[-1].buyer = shops[0].buyer
        return shops[-1]

    return start


def asked(response):
    """The networks, wallets and dollars of a 402."""
    accepts = decoded(response.headers["payment-required"])["accepts"]
    return [(each["network"], each["payTo"], Decimal(each["amount"]) / 10**6) for each in accepts]


def test_every_network_of_the_sdk_is_known_as_a_main_or_a_test_network():
    assert DEFAULT_ASSETS.keys() - MAIN_NETWORKS - set(TEST_NETWORKS) == set()
    assert MAIN_NETWORKS.isdisjoint(TEST_NETWORKS)


@pytest.mark.parametrize(
    ("paid_on", "now_takes", "opens"),
    [
        (TEST, [BASE], False),
        ([TEST, BASE], [BASE], False),
        (TEST, [ARBITRUM_TEST], False),
        (TEST, [BASE, TEST], True),
        (BASE, [POLYGON], True),
        (BASE, [TEST], True),
    ],
)
def test_test_money_opens_only_what_takes_it(deploy, paid_on, now_takes, opens):
    bought = deploy({"GET /x": YEAR}, network=paid_on).buy(headers=ACME)
    shop = deploy({"GET /x": YEAR}, network=now_takes)
    for sent in ({"payment-pass": bought.headers["payment-pass"]}, ACME):
        assert shop.get("/x", headers=sent).is_success == opens
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert shop.spent == (Decimal("0.5") if opens else 1)


def test_a_pass_on_a_test_networks_tab_is_test_money_too(deploy):
    routes = {"GET /x": tab(YEAR, "P1M", "$1")}
    token = deploy(routes).get("/x", headers=ACME).headers["payment-pass"]
    shop = deploy(routes, network=BASE)
    assert shop.get("/x", headers={"payment-pass": token}).status_code == 402
    shop.get("/x", headers=ACME)
    assert asked(shop.post("/pricing/tab", headers=ACME)) == [(BASE, SELLER, Decimal("0.5"))]


@pytest.mark.parametrize(
    "routes",
    [
        {"GET /x": CLUB, "GET /y": {"price": CLUB, "pay_to": OTHER_SELLER}},
        {"GET /{name}": match(when({"params.name": "y"}, CLUB, OTHER_SELLER), fallback=CLUB)},
    ],
)
def test_a_pass_that_paid_one_wallet_opens_nothing_of_anothers(deploy, routes):
    shop = deploy(routes)
    token = {"payment-pass": shop.buy("/x").headers["payment-pass"]}
    assert shop.get("/y", headers=token).status_code == 402
    assert [shop.buy(path).status_code for path in ("/y", "/x", "/y")] == [200] * 3
    balances = [shop.facilitator.sandbox.balance(wallet) for wallet in (SELLER, OTHER_SELLER)]
    assert balances == [Decimal("0.5")] * 2


@pytest.mark.parametrize(
    ("before", "after", "settings"),
    [
        (None, None, {"pay_to": OTHER_SELLER}),
        (None, OTHER_SELLER, {}),
        (OTHER_SELLER, THIRD_SELLER, {}),
    ],
)
def test_a_new_wallet_ends_no_pass(deploy, before, after, settings):
    def routes(pay_to):
        own = {"pay_to": pay_to} if pay_to else {}
        return {"GET /x": {"price": CLUB, **own}, "GET /y": {"price": CLUB, **own}}

    token = {"payment-pass": deploy(routes(before)).buy().headers["payment-pass"]}
    shop = deploy(routes(after), **settings)
    assert [shop.get(path, headers=token).status_code for path in ("/x", "/y")] == [200, 200]
    assert (shop.buy("/y").status_code, shop.spent) == (200, Decimal("0.5"))


OWN = [{"network": TEST, "pay_to": OTHER_SELLER}]


@pytest.mark.parametrize(
    ("route", "network", "wallet"),
    [
        ({"price": DOLLAR_TAB, "accepts": [{"network": BASE}]}, BASE, SELLER),
        ({"price": DOLLAR_TAB, "accepts": OWN}, TEST, OTHER_SELLER),
        ({"price": DOLLAR_TAB, "pay_to": OTHER_SELLER}, TEST, OTHER_SELLER),
        ({"price": lambda request: DOLLAR_TAB, "pay_to": OTHER_SELLER}, TEST, OTHER_SELLER),
        ({"price": {"metric": "bm_pages"}, "pay_to": OTHER_SELLER}, TEST, OTHER_SELLER),
        ({"price": match(when({}, DOLLAR_TAB, OTHER_SELLER))}, TEST, OTHER_SELLER),
    ],
)
def test_a_routes_debt_is_paid_to_its_own_wallet_on_its_own_network(deploy, route, network, wallet):
    shop = deploy({"GET /x": route, "GET /plain": tab("$0.10", "P1M", "$1")}, tabs={"limit": "$1"})
    fields = metric(paymentTerm="in_arrears", properties={"unitPrice": "0.5"})
    created(admin_of(shop.pricing), PRICES, fields)
    assert all(shop.get(path, headers=ACME).is_success for path in ("/plain", "/x", "/x"))
    assert asked(shop.get("/x", headers=ACME)) == [(network, wallet, 1)]
    assert shop.buy(headers=ACME).status_code == 200
    while shop.buy("/pricing/tab", "POST", headers=ACME).json()["balance"] != "0":
        pass
    paid = [(row["network"], row["pay_to"], row["charged"]) for row in shop.ledger if row["payer"]]
    assert paid == [(network, wallet, "1"), (TEST, SELLER, "0.1"), (network, wallet, "0.5")]


def test_a_debt_outlasts_a_move_between_main_networks_and_never_meets_test_money(deploy):
    routes = {"GET /x": DOLLAR_TAB}
    deploy(routes, network=BASE).get("/x", headers=ACME)
    staging = deploy(routes)
    assert staging.post("/pricing/tab", headers=ACME).json()["balance"] == "0"
    assert [staging.buy(headers=ACME).status_code for _ in range(3)] == [200] * 3
    moved = deploy(routes, network=POLYGON, pay_to=OTHER_SELLER)
    assert asked(moved.post("/pricing/tab", headers=ACME)) == [
        (POLYGON, OTHER_SELLER, Decimal("0.5"))
    ]
    assert terms(staging.post("/pricing/tab", headers=ACME))["network"] == TEST
