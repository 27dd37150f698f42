import base64
import json
from decimal import Decimal
from functools import partial

import pytest
from eth_account import Account

from x402_pricing.shop.channels.listing import list_channels

from ...support.chain import USDC
from ...support.chain.channels import SignedChannel, facilitator_request
from ...support.clients import channel_buyer
from ...support.facilitator import FaultyFacilitator
from ...support.shops import SELLER, open_shop, terms

ROUTES = {"GET /x": "$0.01"}


class ByHand(SignedChannel):
    """Sends whatever it is told to, as no stock client would."""

    def __init__(self, shop, account=None, path="/x", **options):
        super().__init__(account or shop.buyer._account, terms(shop.get(path)), **options)
        self._shop = shop

    def headers(self, payload, path="/x"):
        """Under a fresh offer."""
        offer = terms(self._shop.get(path))
        payment = facilitator_request(payload, offer)["paymentPayload"]
        return {"payment-signature": base64.b64encode(json.dumps(payment).encode()).decode()}

    def send(self, payload, path="/x"):
        return self._shop.get(path, headers=self.headers(payload, path))


def _equipped(shop):
    shop.by_hand = partial(ByHand, shop)
    shop.collect = lambda: shop.pricing._shop.collecting().run_for_all()
    shop.channels = lambda: list_channels(shop.pricing._shop.store)
    shop.earned = lambda: sum(Decimal(entry["charged"]) for entry in shop.ledger)
    return shop


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr("x402_pricing.shop.channels.background.ROUND_EVERY", 0.2)
    monkeypatch.setattr("x402_pricing.shop.channels.collecting.NODES_LAG", 0.3)


@pytest.fixture
def channel_shop(sell_on, facilitator):
    """On the sandbox, which `shop.buyer` can read as a client with an RPC node does."""

    def start(routes=ROUTES, handler=None, integration="asgi", channels=True, **settings):
        shop = _equipped(sell_on(integration, routes, handler, channels=channels, **settings))
        shop.received = lambda: facilitator.sandbox.balance(SELLER)
        return shop

    return start


@pytest.fixture
def chain_shop(chain, stack):
    """On the test chain, behind the official facilitator. Each has a wallet of its own."""

    def start(routes=ROUTES, handler=None, integration="asgi", channels=True, **settings):
        facilitator = stack.enter_context(FaultyFacilitator(chain.facilitator))
        wallet = Account.create().address
        settings |= {"channels": channels, "pay_to": wallet}
        shop = stack.enter_context(open_shop(integration, routes, handler, facilitator, settings))
        assert terms(shop.get("/x"))["asset"] == USDC
        shop.received = lambda: Decimal(chain.balance(wallet)) / 10**6
        return _equipped(shop)

    return start


@pytest.fixture
def stock_client(chain, stack):
    def start(language, reads_chain=False, account=None):
        account = account or chain.new_buyer(5_000_000, approve_permit2=False)
        rpc = chain.rpc_url if reads_chain else None
        client = stack.enter_context(channel_buyer(language, account, rpc))
        client.account = account
        return client

    return start
