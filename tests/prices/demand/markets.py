"""Crowds of buyers on a clock of their own, sent straight into the WSGI middleware of some workers."""

import base64
import heapq
import io
import itertools
import json
import math
import random
import time
from collections import Counter
from types import SimpleNamespace

from x402.schemas import SettleResponse, VerifyResponse

from x402_pricing.integrations.wsgi import PricingMiddleware
from x402_pricing.testing import Sandbox

from ...support.shops import decoded

CALM = 1000  # units: the base of $0.001
_nonces = itertools.count(1)


class Credulous(Sandbox):
    """It takes any signature, since making and checking real ones would be most of a test's time."""

    def verify(self, payload, requirements):
        return VerifyResponse(is_valid=True, payer=payload.payload["authorization"]["from"])

    def settle(self, payload, requirements):
        transaction = payload.payload["authorization"]["nonce"]
        return SettleResponse(success=True, transaction=transaction, network=requirements.network)


def payment_for(terms, wallet=None):
    nonce = next(_nonces)
    authorization = {
        "from": f"0x{wallet or nonce:040x}",
        "to": terms["payTo"],
        "value": terms["amount"],
        "validAfter": "0",
        "validBefore": str(int(time.time()) + 600),
        "nonce": f"0x{nonce:064x}",
    }
    payload = {"authorization": authorization, "signature": "0x" + "11" * 65}
    payment = {"x402Version": 2, "accepted": terms, "payload": payload}
    return base64.b64encode(json.dumps(payment).encode()).decode()


def at_the_calm_price(terms):
    """What a buyer offers who drops the quote."""
    extra = {key: value for key, value in terms["extra"].items() if key != "quote"}
    return terms | {"amount": str(CALM), "extra": extra}


class Worker:
    """Its handler fails at a query of `fail`."""

    def __init__(self, pricing):
        self.pricing, self.app = pricing, PricingMiddleware(self._handle, pricing)

    def _handle(self, environ, start_response):
        start_response("404 Not Found" if environ["QUERY_STRING"] == "fail" else "200 OK", [])
        return [b"ok"]

    def get(self, url="/x", payment=None, address="10.0.0.1", **headers):
        path, _, query = url.partition("?")
        environ = {
            "REQUEST_METHOD": "GET",
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "HTTP_HOST": "shop",
            "REMOTE_ADDR": address,
            "wsgi.url_scheme": "http",
            "wsgi.input": io.BytesIO(),
            **{f"HTTP_{name.upper()}": value for name, value in headers.items()},
        }
        if payment:
            environ["HTTP_PAYMENT_SIGNATURE"] = payment
        answer = SimpleNamespace()

        def start_response(status, headers, exc_info=None):
            answer.status = int(status[:3])
            answer.headers = {name.lower(): value for name, value in headers}

        body = self.app(environ, start_response)
        answer.body = b"".join(body)
        getattr(body, "close", list)()
        return answer

    def terms(self, url="/x", **options):
        return decoded(self.get(url, **options).headers["payment-required"])["accepts"][0]

    def price(self, url="/x"):
        return int(self.terms(url)["amount"])

    def buy(self, url="/x"):
        return self.get(url, payment_for(self.terms(url))).status

    def fill(self, url="/x"):
        """Buys until there is no room. Gives how many were served."""
        return next(count for count in range(2000) if self.buy(url) == 503)

    def rush(self, clock, seconds, url="/x"):
        """Twenty buyers a second, who pay any price."""
        for _ in range(seconds * 20):
            clock.now += 0.05
            self.buy(url)

    def status(self):
        return json.loads(self.get("/pricing/status").body)["engines"]


class Market:
    """At m times the base, the share `pay(m)` of buyers pay, after about `delay` seconds."""

    holders_headers = {}  # with which a holder of a pass or a tab asks for `/held`

    def __init__(self, workers, clock, seed, *, shares=None, pay=lambda m: 1 / m, delay=0.2):
        self._workers, self._shares, self._clock = workers, shares, clock
        self._pay, self._delay = pay, delay
        self._chance, self._began = random.Random(seed), clock.now
        self._events, self._order = [], itertools.count()
        self.prices = []  # each with its second, as a multiple of the base
        self.served = []  # when
        self.answers = Counter()  # by the kind of buyer and the status

    def arrivals(self, kind, rate, start, end):
        """`kind` is `buyer`, `holder`, `onlooker`, who never pays, or `haggler`, who offers the calm price."""
        moment = start
        while (moment := moment + self._chance.expovariate(rate)) < end:
            heapq.heappush(self._events, (moment, next(self._order), kind, None))
        return self

    def run(self, until=math.inf):
        while self._events and self._events[0][0] < until:
            moment, _, kind, payment = heapq.heappop(self._events)
            self._clock.now = self._began + moment
            [worker] = self._chance.choices(self._workers, self._shares)
            if payment:
                self._count(moment, kind, worker.get(payment=payment).status)
            elif kind == "holder":
                self._count(moment, kind, worker.get("/held", **self.holders_headers).status)
            else:
                self._ask(worker, moment, kind)
        return self

    def _count(self, moment, kind, status):
        self.answers[kind, status] += 1
        self.served += [moment] * (status == 200)

    def _ask(self, worker, moment, kind):
        address = self._chance.randrange(1000)
        terms = worker.terms(address=f"10.0.{address // 250}.{address % 250}")
        times = int(terms["amount"]) / CALM
        self.prices.append((moment, times))
        if kind == "haggler":
            terms = at_the_calm_price(terms)
        elif kind == "onlooker" or self._chance.random() > self._pay(times):
            return
        later = moment + self._delay * self._chance.uniform(0.5, 1.5)
        heapq.heappush(self._events, (later, next(self._order), kind, payment_for(terms)))

    def prices_between(self, start, end):
        return [times for moment, times in self.prices if start <= moment < end]

    def served_between(self, start, end):
        return sum(start <= moment < end for moment in self.served)

    def most_served_in(self, seconds):
        """In any stretch so long."""
        first = most = 0
        for last, moment in enumerate(self.served):
            while self.served[first] <= moment - seconds:
                first += 1
            most = max(most, last - first + 1)
        return most

    def share_turned_away(self, kind="buyer"):
        return self.answers[kind, 503] / (self.answers[kind, 200] + self.answers[kind, 503])
