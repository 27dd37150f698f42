"""The few paths that the middleware answers itself: surge status, discovery, receipts, a buyer's tab, metrics."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from ..billing.balance import load_account
from ..checkout.services import Services
from ..config.schema import Root
from ..errors import RequestError
from ..flow import Blocking, Flow
from ..ledger.entries import PAYMENT_ID
from ..ledger.stored import as_row, load_entry
from ..protocol.headers import receipt_headers
from ..web.reader import RequestReader
from ..web.replies import Headers, Reply, json_reply
from ..web.request import Request
from .discovery import openapi_document, resource_urls
from .edges.http import Endpoint, HttpEdge
from .route_table import RouteTable

_RECEIPT_FIELDS = (
    *("id", "time", "state", "route", "payer", "quoted", "charged", "estimated"),
    *("usage", "network", "asset", "transaction"),
)


class OwnEndpoints:
    def __init__(
        self, services: Services, routes: RouteTable, edge: HttpEdge, metrics: Callable[[], Reply]
    ) -> None:
        self._services = services
        self._routes = routes
        self._edge = edge
        self._read_metrics = metrics

    def by_route(self, root: Root) -> Iterator[tuple[str, Endpoint]]:
        """Those that the settings leave on."""
        for method, path, endpoint in (
            ("GET", root.status_path, self._status),
            (
                "GET",
                root.discovery and root.gateway.discovery and "/.well-known/x402",
                self._discovery,
            ),
            ("GET", root.receipts_path and f"{root.receipts_path}/:id", self._receipt),
            ("GET", root.tab_path, self._statement),
            ("POST", root.tab_path, self._pay_tab),
            ("GET", root.metrics_path, self._metrics),
        ):
            if path:
                yield f"{method} {path}", endpoint

    def _status(self, request: Request) -> Flow[Reply]:
        self._routes.discover()
        engines = self._services.price_inputs.engines
        if engines.by_name:
            yield from self._edge.catch_up(request)
        return json_reply(200, {"engines": engines.status()})

    def _discovery(self, request: Request) -> Flow[Reply]:
        yield from ()  # a flow with no steps
        self._routes.discover()
        urls = resource_urls(
            self._routes.listed(request.root), self._services.proxies.origin(request), request.root
        )
        return json_reply(200, {"version": 1, "resources": urls})

    def openapi(self, request: Request) -> Flow[Reply]:
        yield from ()  # a flow with no steps
        self._routes.discover()
        routes = self._routes.listed(request.root)
        names = (route.definition.resource.service_name for route in routes)
        title = next(filter(None, names), "Priced routes")
        return json_reply(200, openapi_document(routes, title, request.root))

    def _receipt(self, request: Request) -> Flow[Reply]:
        payment_id, entry = request.params["id"], None
        if re.fullmatch(PAYMENT_ID, payment_id):
            yield from self._edge.catch_up(request)
            entry = yield self._services.transaction(
                partial(load_entry, payment_id=payment_id), False
            )
        if entry is None:
            raise RequestError(404, "no_such_payment", "There is no payment with this id.")
        row = as_row(entry)
        return json_reply(200, {name: row[name] for name in _RECEIPT_FIELDS})

    def _metrics(self, request: Request) -> Flow[Reply]:
        metrics: Reply = yield Blocking(self._read_metrics)
        return metrics

    def _statement(self, request: Request, headers: Headers | None = None) -> Flow[Reply]:
        services = self._services
        request.max_body = services.max_body
        yield from self._edge.catch_up(request)
        keys = self._edge.credentials_of(request).keys
        buyer = yield from services.identify(RequestReader(request), keys, even_revoked=True)
        account = yield from load_account(services.transaction, buyer, services.billing)
        return json_reply(200, account.statement(services.clock()), headers or ())

    def _pay_tab(self, request: Request) -> Flow[Reply]:
        outcome = yield from self._edge.enter(self._routes.tab_route, request)
        if isinstance(outcome, Reply):
            return outcome
        return (yield from self._statement(request, receipt_headers(outcome.receipt)))
