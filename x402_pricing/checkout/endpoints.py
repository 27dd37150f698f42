"""The few paths that the middleware answers itself: surge status, discovery, receipts, a buyer's tab, metrics."""

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..billing.tabs import Account
from ..discovery import resource_urls
from ..errors import RequestError, StoreError, store_down
from ..flow import Blocking, Flow
from ..prices.base import Price
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..web.replies import Headers, Reply, error_reply, json_reply, reply
from ..web.request import Request
from . import ledger
from .inquiry import Inquiry

if TYPE_CHECKING:
    from .shop import Shop

_RECEIPT_FIELDS = (
    *("id", "time", "state", "route", "payer", "quoted", "charged", "estimated"),
    *("usage", "network", "asset", "transaction"),
)


class Endpoint(NamedTuple):
    shop: "Shop"
    answer: Callable[["Shop", Request], Flow[Reply]]

    def enter(self, request: Request) -> Flow[Reply]:
        try:
            if not self.shop.upkeep.running:
                yield Blocking(self.shop.upkeep.start)
            return (yield from self.answer(self.shop, request))
        except RequestError as error:
            return error_reply(error)
        except StoreError:
            return error_reply(store_down())


def own_endpoints(shop: "Shop") -> Iterator[tuple[str, Endpoint]]:
    root = shop.settings.root
    for method, path, answer in (
        ("GET", root.status_path, _status),
        ("GET", root.discovery and root.gateway.discovery and "/.well-known/x402", _discovery),
        ("GET", root.receipts_path and f"{root.receipts_path}/:id", _receipt),
        ("GET", root.tab_path, _statement),
        ("POST", root.tab_path, _pay_tab),
        ("GET", root.metrics_path, _metrics),
    ):
        if path:
            yield f"{method} {path}", Endpoint(shop, answer)


def _status(shop: "Shop", request: Request) -> Flow[Reply]:
    yield from ()  # a flow with no steps
    shop.discover()
    return json_reply(200, {"engines": shop.engines.status()})


def _discovery(shop: "Shop", request: Request) -> Flow[Reply]:
    yield from ()  # a flow with no steps
    shop.discover()
    urls = resource_urls(shop.on_sale(), shop.proxies.origin(request), request.root)
    return json_reply(200, {"version": 1, "resources": urls})


def _receipt(shop: "Shop", request: Request) -> Flow[Reply]:
    payment_id, entry = request.params["id"], None
    if re.fullmatch("pay_[0-9a-f]{32}", payment_id):
        entry = yield shop.transaction(lambda txn: txn.load(ledger.PAYMENTS, payment_id), write=False)
    if entry is None:
        raise RequestError(404, "no_such_payment", "There is no payment with this id.")
    entry = ledger.complete(entry)
    return json_reply(200, {field: entry[field] for field in _RECEIPT_FIELDS})


def _metrics(shop: "Shop", request: Request) -> Flow[Reply]:
    from ..metrics import MEDIA_TYPE, exposition

    return reply(200, (yield Blocking(lambda: exposition(shop))), media_type=MEDIA_TYPE)


def _account(inquiry: Inquiry) -> Flow[Account]:
    if (buyer := inquiry.buyer) is None:
        raise RequestError(401, "unknown_buyer", "A tab belongs to a known buyer; send your key as a bearer token.")
    account: Account = yield inquiry.shop.transaction(lambda txn: Account(txn, buyer), write=False)
    return account


def _statement(shop: "Shop", request: Request, headers: Headers | None = None) -> Flow[Reply]:
    inquiry = Inquiry(request, shop.tab_route)
    yield from inquiry.identify()
    return json_reply(200, (yield from _account(inquiry)).statement(shop.clock()), headers or ())


def _pay_tab(shop: "Shop", request: Request) -> Flow[Reply]:
    outcome = yield from shop.tab_route.enter(request)
    return outcome if isinstance(outcome, Reply) else (yield from _statement(shop, request, outcome.headers))


class Balance(Price):
    """The price of paying a tab early."""

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        assert isinstance(context, Inquiry)
        account = yield from _account(context)
        return account.bill()

    def describe(self) -> str:
        return "the buyer's balance"
