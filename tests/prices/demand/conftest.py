import pytest

from x402_pricing import surge
from x402_pricing.shop.upkeep.thread import Upkeep

from .markets import Credulous, Worker


@pytest.fixture
def no_thread(monkeypatch):
    monkeypatch.setattr(Upkeep, "start", lambda self: None)


@pytest.fixture
def seller(pricing, clock):
    """Starts a worker that sells `GET /x` at a price or under a capacity, or else some routes."""

    def start(price="50/s", **settings):
        if isinstance(price, str):
            price = surge("$0.001", capacity=price, max="$1")
        routes = price if isinstance(price, dict) else {"GET /x": price}
        settings = {"facilitator": Credulous(), "clock": clock} | settings
        return Worker(pricing({"routes": routes}, **settings))

    return start
