"""The preview, the 402, the charge and the published range agree with a plain model, for any nesting of prices."""

import base64
import itertools
import json
import random
import re
import time
from collections import Counter
from decimal import ROUND_HALF_UP, Decimal
from types import SimpleNamespace

import httpx
import pytest
from x402.schemas import SettleResponse, VerifyResponse

from x402_pricing import tokens
from x402_pricing.billing.schemas import PriceObject
from x402_pricing.errors import RequestError
from x402_pricing.integrations.wsgi import PricingMiddleware
from x402_pricing.testing import Sandbox

from ..support import price_model as model
from ..support.commands import tried
from ..support.operators import admin_of
from ..support.servers import STORES
from ..support.shops import terms

CHAT = {"messages": [{"role": "user", "content": "Hello"}]}
SHOPS_PER_SEED, REQUESTS = 25, 40


class Chain:
    """It takes every payment, and checks no signatures."""

    get_supported = staticmethod(Sandbox().get_supported)

    def __init__(self):
        self.received = Decimal(0)

    def verify(self, payload, requirements):
        return VerifyResponse(is_valid=True)

    def settle(self, payload, requirements):
        self.received += Decimal(requirements.amount) / 10**6
        return SettleResponse(success=True, transaction="0x1", network=requirements.network)


def app(environ, start_response):
    if payment := environ.get("x402_pricing.payment"):
        payment.charge(model.USED)
    start_response("200 OK" if environ["REQUEST_METHOD"] == "POST" else "404 Not Found", [])
    return [b"goods"]


class Market:
    def __init__(self, chance, pricing, clock, tokens_cost, **settings):
        self.chance, self.clock, self.chain = chance, clock, Chain()
        prices, routes, self.meanings = model.Prices(chance, tokens_cost), {}, {}
        for path in ("/a", "/b"):
            prices.route = path
            routes[f"POST {path}"], self.meanings[path] = prices.any(depth=3)
        self.least = chance.choice([Decimal(0), Decimal("0.005")])
        self.pricing = pricing(
            routes={key: {"price": price} for key, price in routes.items()}
            | {"GET /z": model.ENGINE},
            facilitator=self.chain,
            clock=clock,
            identify=lambda request: request.headers.get("x-account"),
            min_charge=f"${self.least}",
            tabs={"period": "P1M", "limit": "$1"},
            reconcile=False,
            **settings,
        )
        for fields in prices.objects:
            self.pricing._shop.records.create("prices", PriceObject(**fields).record(), "test")
        transport = httpx.WSGITransport(PricingMiddleware(app, self.pricing))
        self.http = httpx.Client(transport=transport, base_url="http://shop.test")
        self.published = self.http.get("/openapi.json").json()["paths"]
        self.customers = {name: model.Customer(bool(name)) for name in ("acme", "globex", "")}
        self.nonces = itertools.count()
        print("a new shop:", routes)  # which pytest shows on a failure

    def as_paid(self, amount):
        amount = amount and max(amount, self.least)
        return amount.quantize(Decimal("0.000001"), ROUND_HALF_UP)

    def pay(self, challenge, buyer):
        accepted = terms(challenge)
        if self.chance.random() < 0.4:  # as a client that drops the quote
            accepted["extra"].pop("quote", None)
        wallet, nonce = f"0x{len(buyer) + 1:040x}", f"0x{next(self.nonces):064x}"
        signed = {"from": wallet, "nonce": nonce, "validBefore": str(int(time.time()) + 300)}
        payment = {"x402Version": 2, "accepted": accepted, "payload": {"authorization": signed}}
        return {"payment-signature": base64.b64encode(json.dumps(payment).encode()).decode()}

    def tabs_of(self, buyer):
        if not buyer:
            return []
        return self.http.get("/pricing/tab", headers={"x-account": buyer}).json()["tabs"]

    def spent_by(self, buyer):
        return self.chain.received + sum(Decimal(tab["balance"]) for tab in self.tabs_of(buyer))

    def let_time_pass(self):
        seconds = self.chance.choices([0, 1500, 70 * 86_400], [70, 27, 3])[0]
        self.clock.now += seconds
        for customer in self.customers.values() if seconds > 86_400 else ():
            customer.forget()

    def request(self):
        path, buyer = self.chance.choice(["/a", "/b"]), self.chance.choice(list(self.customers))
        query = {"n": self.chance.choice([1, 2, 4, 7, 20])}
        query |= {key: self.chance.choice([0, 1]) for key in "ab"}
        url, headers = str(httpx.URL(path, params=query)), {"x-account": buyer}
        meaning = self.meanings[path](SimpleNamespace(now=self.clock.now, **query))
        try:
            expected = self.customers[buyer].ask(meaning, self.clock.now)
        except model.Refused:
            with pytest.raises(RequestError, match="needs more of pages"):
                tried(self.pricing, url, CHAT, buyer=buyer)
            assert self.http.post(url, json=CHAT, headers=headers).status_code == 403
            return "refused"

        preview = tried(self.pricing, url, CHAT, buyer=buyer or None)
        print(buyer, url, expected, preview["steps"])
        spent_before = self.spent_by(buyer)
        asked = self.buy(url, headers, buyer, preview)
        is_paid = expected.way == "pay"
        quoted, charged = expected.quoted, expected.charged
        if is_paid:
            quoted, charged = self.as_paid(quoted), self.as_paid(charged)
        assert asked == ([quoted] if is_paid and quoted else [])
        assert self.spent_by(buyer) - spent_before == charged
        if buyer or expected.way != "free tier":  # a preview has no address to count by
            assert Decimal(preview["price"].removeprefix("$")) == quoted
        assert all(Decimal(tab["balance"]) <= Decimal(tab["limit"]) for tab in self.tabs_of(buyer))
        if asked and not buyer:
            self.check_range(path, asked[0])
        return expected.way

    def buy(self, url, headers, buyer, preview):
        """Gives what the 402s asked for the request itself, and not as bills."""
        asked, bills, answer = [], 0, self.http.post(url, json=CHAT, headers=headers)
        if answer.status_code == 402:
            assert terms(answer)["amount"] == preview["accepts"][0]["amount"]
        while answer.status_code == 402:
            amount = Decimal(terms(answer)["amount"]) / 10**6
            if "tab is due" in answer.text:
                bills += 1
                assert (bills, amount <= Decimal("1.5")) == (1, True)
            else:
                asked.append(amount)
                assert len(asked) == 1, answer.text
            answer = self.http.post(url, json=CHAT, headers=headers | self.pay(answer, buyer))
        assert answer.status_code == 200, answer.text
        return asked

    def check_range(self, path, asked):
        price = self.published[path]["post"]["x-payment-info"]["price"]
        least, most = price.get("min") or price["amount"], price.get("max") or price.get("amount")
        assert Decimal(least) <= asked <= Decimal(most or "Infinity")


def check_steps(entry):
    """Its last amount is its charge, and each product is right."""
    text = "; ".join(entry["steps"])
    word, last = re.findall(r"(credits )?\$([\d.]*\d)", text)[-1]
    assert Decimal(last) * (-1 if word else 1) == Decimal(entry["charged"]), text
    for products, total in re.findall(
        r"so ([^;]*?\N{MULTIPLICATION SIGN} \$[^;]*?) = \$([\d.]*\d)", text
    ):
        factors = re.findall(r"(\d+) . \$([\d.]*\d)", products)
        assert sum(int(units) * Decimal(rate) for units, rate in factors) == Decimal(total), text


def buyers_by_reading_everything(store, now):
    """Each one's id, debt and number of passes."""
    owed = {
        key.removeprefix("tabs:"): sum(
            max(Decimal(tab["balance"]), 0) for tab in record["tabs"].values()
        )
        for key, record, _ in store.values("tabs:")
    }
    sharing = [
        (key, holder.removeprefix("passes:"))
        for holder, indexed, _ in store.values("passes:buyer:")
        for key, _, until in indexed
        if now < until
    ]
    passes = Counter()
    for key, record, _ in store.values("pass:"):
        if "pass" in record and now < record["pass"][2]:
            holders = [holder for shared, holder in sharing if shared == key] or [record["pass"][1]]
            passes.update(holder.partition(":")[2] for holder in holders)
    order = sorted(
        {*owed, *passes}, key=lambda id: (id[0] == "0", -owed.get(id, 0), id not in owed, id)
    )
    return [(id, owed.get(id, 0), passes[id]) for id in order]


@pytest.mark.parametrize("kind", STORES)
def test_the_list_of_buyers_is_what_reading_everything_gives(
    pricing, clock, new_store, kind, monkeypatch
):
    monkeypatch.setattr("x402_pricing.shop.upkeep.buyer_list._NEWEST", 1)  # the marks must do
    alone = pricing(routes={"POST /x": tokens(**model.TOKENS)})
    tokens_cost = Decimal(tried(alone, body=CHAT)["price"].removeprefix("$"))
    seen = set()
    for number in range(10):
        clock.set("2027-01-31T11:00:00")
        chance = random.Random(f"{kind} {number}")
        market = Market(chance, pricing, clock, tokens_cost, store=new_store(kind))
        admin = admin_of(market.pricing)
        for _ in range(10):
            for _ in range(3):
                market.request()
                market.let_time_pass()
            answer = admin.get("/api/buyers").json()
            listed = [(b["id"], Decimal(b["balance"]), len(b["passes"])) for b in answer["buyers"]]
            assert listed == buyers_by_reading_everything(market.pricing._shop.store, clock.now)
            assert answer["total_count"] == len(listed)
            assert Decimal(answer["total_balance"]) == sum(owed for _, owed, _ in listed)
            seen |= {(bool(owed), bool(passes)) for _, owed, passes in listed}
        market.http.close()
        market.pricing.close()
    assert seen >= {(True, False), (False, True)}


@pytest.mark.parametrize("seed", range(4))
def test_every_way_to_a_price_gives_the_models(pricing, clock, seed):
    alone = pricing(routes={"POST /x": tokens(**model.TOKENS)})
    tokens_cost = Decimal(tried(alone, body=CHAT)["price"].removeprefix("$"))
    ways = set()
    for number in range(SHOPS_PER_SEED):
        clock.set("2027-01-31T11:00:00")
        market = Market(random.Random(f"{seed} {number}"), pricing, clock, tokens_cost)
        for _ in range(REQUESTS):
            market.let_time_pass()
            ways.add(market.request())
        for entry in market.pricing.payments():
            check_steps(entry)
        market.http.close()
        market.pricing.close()
    assert ways == {"free tier", "nothing", "tab", "pay", "refused"}
