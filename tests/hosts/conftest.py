from decimal import Decimal

import pytest

from x402_pricing import Pricing
from x402_pricing.shop.upkeep.stats import NANO, totals
from x402_pricing.testing import Buyer

from ..support.servers import ROOT
from ..support.shops import SELLER, START, Books


class Seller(Books):
    """The books of the servers that a test starts, which find their settings in the environment."""

    def __init__(self, facilitator, pricing):
        self.facilitator, self.pricing = facilitator, pricing
        self.buyer = Buyer(facilitator.sandbox, START)
        self.records = pricing._shop.records

    @property
    def revenue(self):
        """As the dashboard and the metrics have it."""
        counts = totals(self.pricing._shop.store)
        return Decimal(sum(count for key, count in counts if key[0] == "revenue")) / 10**NANO


@pytest.fixture
def open_books(facilitator, monkeypatch, stack):
    def start(store="sqlite:///store.db"):
        settings = {"X402_PAY_TO": SELLER, "X402_FACILITATOR_URL": facilitator.url}
        for name, value in (settings | {"X402_STORE": store, "PYTHONPATH": str(ROOT)}).items():
            monkeypatch.setenv(name, value)
        pricing = Pricing()
        stack.callback(pricing.close)
        return Seller(facilitator, pricing)

    return start


@pytest.fixture
def seller(open_books):
    return open_books()
