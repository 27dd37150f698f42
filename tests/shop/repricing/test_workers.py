"""Several workers, deploys and apps on one store, and an admin API in a process of its own."""

import logging
import os
import signal
import sys
import threading
import time
from decimal import Decimal
from pathlib import Path

import flask
import httpx
import pytest

from x402_pricing.integrations.flask import require_payment
from x402_pricing.integrations.wsgi import PricingMiddleware
from x402_pricing.shop.upkeep.rounds import FRESH_FOR
from x402_pricing.testing import Buyer, Sandbox

from ...support.commands import cli, price_of
from ...support.operators import BEARER, TOKEN
from ...support.servers import free_port, process_on
from ...support.shops import OTHER_SELLER, SELLER, START, amount
from .conftest import PATH

FLASK_APP = """
import sys, flask
from x402_pricing.integrations.flask import paywall

app = flask.Flask(__name__)
app.config["X402_CONFIG"] = "pricing.yaml"

@app.get("/items/<int:id>")
@paywall("$0.01")
def item(id):
    return "the goods"

app.run(port=int(sys.argv[1]))
"""
COMMAND = [sys.executable, "-m", "x402_pricing.integrations.cli"]


def write_settings(store, facilitator, more="", admin=""):
    Path("pricing.yaml").write_text(
        f'pay_to: "{SELLER}"\nstore: "{store}"\nfacilitator: {facilitator.url}\n'
        f"admin: {{token: {TOKEN}{admin}}}\n{more}"
    )


@pytest.fixture
def start(stack):
    def process(*command):
        port = free_port()
        running = stack.enter_context(process_on(port, [*command, str(port)]))
        http = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30))
        http.process = running
        return http

    return process


def test_two_workers_follow_an_admin_api_that_has_not_loaded_their_code(start, store, facilitator):
    write_settings(store, facilitator)
    Path("app.py").write_text(FLASK_APP)
    awake, frozen = (start(sys.executable, "app.py") for _ in range(2))
    admin = start(*COMMAND, "admin", "pricing.yaml", "--port")
    paid = Buyer(facilitator.sandbox, START).sign(awake.get("/items/1"))
    assert amount(frozen.get("/items/1")) == 10_000
    time.sleep(FRESH_FOR)
    awake.get("/items/1")

    os.kill(frozen.process.pid, signal.SIGSTOP)
    try:
        change = {"route": "GET /items/:id", "price": "$0.02"}
        saved = admin.put(PATH, json=change, headers=BEARER).json()
        time.sleep(1)
    finally:
        os.kill(frozen.process.pid, signal.SIGCONT)
    assert (saved["configured"], saved["problem"]) == ("$0.01", None)
    assert [amount(each.get("/items/1")) for each in (frozen, awake)] == [20_000] * 2
    assert frozen.get("/items/1", headers=paid).status_code == 200

    assert admin.delete(PATH, params={"route": "GET /items/{id}"}, headers=BEARER).is_success
    time.sleep(1)
    assert [amount(each.get("/items/1")) for each in (frozen, awake)] == [10_000] * 2


def test_a_gateway_changes_its_own_route(start, facilitator, new_store):
    upstream = f"upstreams: {{api: {{url: {facilitator.url}}}}}\n"
    routes = "routes: {GET /supported: $0}"
    write_settings(new_store("sqlite"), facilitator, upstream + routes, ", path: /admin")
    gateway = start(*COMMAND, "serve", "pricing.yaml", "--port")
    assert gateway.get("/supported").status_code == 200
    change = {"route": "GET /supported", "price": "$0.02"}
    assert gateway.put("/admin" + PATH, json=change, headers=BEARER).status_code == 200
    operation = gateway.get("/openapi.json").json()["paths"]["/supported"]["get"]
    assert operation["x-payment-info"]["price"]["amount"] == "0.02"
    buyer = Buyer(facilitator.sandbox, START)
    assert "kinds" in buyer.request(gateway, "GET", "/supported").json()
    assert facilitator.sandbox.balance(buyer.address) == START - Decimal("0.02")
    assert "GET /supported: $0.02" in cli("quote", "pricing.yaml", "GET", "/supported").out
    assert "$0.02 (live; configured: $0.00)" in cli("check", "pricing.yaml", "--live").out


@pytest.mark.tools_too
@pytest.mark.parametrize("configured", ["$0", "$0.01"])
def test_a_worker_with_no_thread_is_as_fresh(
    sell, pricing, operator, new_store, facilitator, monkeypatch, configured
):
    start_thread = threading.Thread.start

    def start_any_other(thread):
        if thread.name == "x402-pricing-upkeep":
            raise RuntimeError("can't start new thread")
        start_thread(thread)

    monkeypatch.setattr(threading.Thread, "start", start_any_other)
    store = new_store("sqlite")
    shop = sell({"GET /x": configured}, store=store)
    shop.get("/x")
    route = shop.pricing._shop.routes.sellers[0]
    operator(pricing(store=store, facilitator=facilitator.url)).set(route.name, "$0.02")
    time.sleep(FRESH_FOR)
    assert amount(shop.get("/x")) == 20_000


def test_another_process_checks_and_spells_a_price_as_the_app_would(
    sell_on, pricing, operator, store
):
    route = {"price": {"surge": "$0.01"}, "settle": "before"}
    sell_on("flask", {"GET /x": route}, store=store)
    owner = operator(pricing(store=store))
    assert owner.routes.spelling_of("GET /x") == 'surge: "$0.01"'
    assert "settle: before" in owner.refused("GET /x", {"metered": "$1"})["message"]
    assert "GET /x" in owner.refused("GET /y", "$1", 404)["message"]
    operator(pricing(store=store, pay_to=OTHER_SELLER)).refused("GET /x", "$1", 404)


@pytest.mark.parametrize(("price", "wallet"), [("$0.05", SELLER), ("$0.01", OTHER_SELLER)])
def test_apps_that_share_a_store_keep_their_own_prices(sell_on, operator, store, price, wallet):
    one = sell_on("asgi", {"GET /x": "$0.01"}, store=store)
    other = sell_on("flask", {"GET /x": price, "GET /y": "$1"}, store=store, pay_to=wallet)
    asked = amount(other.get("/x"))
    operator(one.pricing).refused("GET /y", "$2", 404)
    operator(one.pricing).set("GET /x", "$0.02")
    assert "another app" in operator(other.pricing).listed()[0]["problem"]
    assert amount(other.get("/x")) == asked
    operator(other.pricing).set("GET /x", "$0.03")
    assert [amount(each.get("/x")) for each in (one, other)] == [20_000, 30_000]
    operator(other.pricing).delete("GET /x")
    assert [row["price"] for row in operator(one.pricing).listed()] == ["$0.02"]


@pytest.mark.parametrize(
    ("routes", "configured", "why"),
    [
        ({"GET /x": "$0.05"}, "$0.05", "another configured price"),
        ({"GET /y": "$1"}, None, "no such"),
    ],
)
def test_a_deploy_wins_over_a_live_price(sell_on, operator, store, logged, routes, configured, why):
    operator(sell_on("asgi", {"GET /x": "$0.01"}, store=store).pricing).set("GET /x", "$0.02")
    deployed = sell_on("asgi", routes, store=store)
    assert amount(deployed.get(next(iter(routes)).split()[1])) != 20_000
    owner = operator(deployed.pricing)
    [row] = owner.listed()
    assert row["configured"] == configured and why in row["problem"]
    assert any("GET /x" in line and why in line for line in logged())
    assert (owner.delete("GET /x").status_code, owner.listed()) == (200, [])


class WithoutUpto(Sandbox):
    def get_supported(self):
        supported = super().get_supported()
        supported.kinds = [kind for kind in supported.kinds if kind.scheme != "upto"]
        return supported


@pytest.mark.parametrize(("configured", "status"), [("$0.01", 402), ("$0", 503)])
def test_a_price_that_a_worker_cannot_take_is_never_free(
    sell, operator, new_store, logged, configured, status
):
    store = new_store("sqlite")
    operator(sell({"GET /x": configured}, store=store).pricing).set("GET /x", {"metered": "$1"})
    later = sell({"GET /x": configured}, store=store, facilitator=WithoutUpto())
    assert (later.get("/x").status_code, later.calls) == (status, [])
    owner = operator(later.pricing)
    assert "upto" in owner.listed()[0]["problem"]
    assert any("not at its live price" in line for line in logged(logging.ERROR))
    assert "upto" in owner.refused("GET /x", {"metered": "$2"})["message"]
    owner.set("GET /x", "$0.02")
    assert amount(later.get("/x")) == 20_000


def named(top):
    return {"price": {"surge": {"base": "$0.01", "name": "gpu", "tiers": [[0, top], [9, top]]}}}


def test_a_deploy_that_takes_an_engines_name_still_starts(sell_on, operator, new_store):
    store = new_store("sqlite")
    first = sell_on("fastapi", {"GET /x": "$0.01"}, store=store)
    operator(first.pricing).set("GET /x", named(2))
    later = sell_on("fastapi", {"GET /x": "$0.01", "GET /y": named(3)}, store=store)
    assert [amount(later.get(path)) for path in ("/x", "/y")] == [10_000, 30_000]
    assert "gpu" in operator(later.pricing).listed()[0]["problem"]


def test_an_idle_worker_follows_an_engines_name_from_route_to_route(pricing, operator, new_store):
    settings = {"store": new_store("sqlite"), "facilitator": Sandbox()}
    busy, idle = (pricing(routes={"POST /a": "$1", "POST /b": "$1"}, **settings) for _ in range(2))
    owner = operator(busy)
    owner.set("POST /b", named(2))
    idle._shop.records.refresh()
    owner.delete("POST /b")
    owner.set("POST /a", named(3))
    idle._shop.records.refresh()
    assert [price_of(idle, path) for path in ("/a", "/b")] == ["$0.03", "$1.00"]


def test_a_price_that_a_handler_makes_cannot_be_changed(market, operator):
    app, pricing = flask.Flask(__name__), market.pricing()
    app.get("/cart")(lambda: require_payment("$0.05").state)
    app.wsgi_app = PricingMiddleware(app.wsgi_app, pricing)
    assert app.test_client().get("/cart").status_code == 402
    owner = operator(pricing)
    assert owner.refused("GET /cart", "$1")["message"] == owner.routes.why_fixed("GET /cart")
    assert "handler" in owner.routes.why_fixed("GET /cart")
