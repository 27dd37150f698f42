"""The few paths that the middleware answers itself: surge status, discovery, receipts, a buyer's tab, metrics."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from ..billing.balance import load_account
from ..checkout.route import Route
from ..checkout.services import Services
from ..config.schema import Root
from ..errors import RequestError
from ..flow import Blocking, Flow
from ..ledger.entries import PAYMENT_ID
from ..ledger.stored import as_row, load_entry
from ..prices.demand.sharing import catch_up_on_all
from ..prices.demand.status import StatusPage
from ..protocol.headers import receipt_headers
from ..web.reader import RequestReader
from ..web.replies import Headers, Reply, json_reply, reply
from ..web.request import Request
from .discovery import openapi_document, resource_list, resource_paths
from .edges.http import Endpoint, HttpEdge
from .kept import Kept
from .route_table import RouteTable

_RECEIPT_FIELDS = (
    *("id", "time", "state", "route", "payer", "quoted", "charged", "estimated"),
    *("usage", "network", "asset", "transaction"),
)
_METRICS_KEPT_FOR = 1.0  # seconds, with many routes
_LONGEST_ORIGIN = 300  # the list of resources repeats it for each, and no host's name is so long
T = TypeVar("T")


class OwnEndpoints:
    def __init__(
        self, services: Services, routes: RouteTable, edge: HttpEdge, metrics: Callable[[], Reply]
    ) -> None:
        self._services = services
        self._routes = routes
        self._edge = edge
        self._read_metrics = metrics
        self._status_page = StatusPage(services.price_inputs.engines)
        self._kept_metrics = Kept(_METRICS_KEPT_FOR)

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
        yield from self._routes.discover_now_and_then()
        engines = self._services.price_inputs.engines
        if engines.by_name:
            yield from self._edge.catch_up(request)
            yield from catch_up_on_all(engines)
        return reply(200, (yield from self._status_page.body()))

    def _discovery(self, request: Request) -> Flow[Reply]:
        origin = self._services.proxies.origin(request)
        if len(origin) > _LONGEST_ORIGIN:
            raise RequestError(400, "bad_host", "The Host header is too long to be a host's name.")
        paths = yield from self._from_routes(resource_paths, request.root)
        return reply(200, resource_list(origin, paths))

    def openapi(self, request: Request) -> Flow[Reply]:
        body = yield from self._from_routes(_openapi_body, request.root)
        return reply(200, body)

    def _from_routes(self, make: Callable[[list[Route], str], T], root: str) -> Flow[T]:
        routes = self._routes
        yield from routes.discover_now_and_then()
        return (
            yield from routes.now_and_then((make, root), lambda: make(routes.listed(root), root))
        )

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
        yield from self._services.store_health.check(write=False)
        metrics: Reply
        if self._routes.are_many():
            metrics = yield from self._kept_metrics.get(None, self._read_metrics)
        else:
            metrics = yield Blocking(self._read_metrics)
        return metrics._replace(headers=list(metrics.headers))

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
        outcome.sale.note_status(200)
        return (yield from self._statement(request, receipt_headers(outcome.receipt)))


def _openapi_body(routes: list[Route], root: str) -> bytes:
    names = (route.definition.resource.service_name for route in routes)
    title = next(filter(None, names), "Priced routes")
    return json_reply(200, openapi_document(routes, title, root)).body
