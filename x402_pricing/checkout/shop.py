"""Everything that one `Pricing` is made of, put together."""

import secrets
import threading
from collections.abc import Callable
from inspect import isawaitable

from ..billing.records import Records
from ..config.routes import RouteSpec
from ..config.schema import RouteSection
from ..config.settings import Settings
from ..errors import ConfigError, StoreError, log, under
from ..flow import Await, Flow
from ..payment import Payment
from ..prices.context import SharedInputs
from ..prices.engine_registry import Engines
from ..prices.offer import Offer
from ..protocol.facilitator import Facilitator
from ..store import open_store
from ..store.base import Transact, Transaction
from ..values.money import format_money
from ..values.sealing import Seal
from ..web.patterns import RouteIndex, parse_pattern
from ..web.price_request import RequestFunction
from .endpoints import Balance, Endpoint, own_endpoints
from .route import Route
from .stats import Stats
from .upkeep import Upkeep


class Shop:
    def __init__(self, settings: Settings) -> None:
        root, self.settings, self.callbacks = settings.root, settings, settings.callbacks
        self.clock, self.cards, self.proxies = settings.clock, settings.cards, settings.proxies
        self.quote_ttl, self.min_charge, self.max_body = root.quote_ttl, root.min_charge, root.max_body
        self.exempt, self.identify = (
            RequestFunction(self.callbacks[name]) if name in self.callbacks else None for name in ("exempt", "identify")
        )
        self.stats = Stats(self.clock)
        self.engines = Engines(self.clock, root.per_client)
        self.facilitator = Facilitator(settings.facilitator, self.stats.observe)
        self.routes: list[Route] = []
        self.index: RouteIndex[Route | Endpoint] = RouteIndex()
        self.discoverers: list[Callable[[], object]] = []  # integrations' ways to find routes priced in code
        self.inline: dict[object, Route] = {}
        self._binding = threading.Lock()
        self._secrets: list[str] = []
        # Until the store yields the shared secret, this worker's quotes are good only with this worker.
        self._use_secrets(root.secret or [secrets.token_hex(32)])
        try:
            self._add_routes()
            self._connect_store()
        except ConfigError as error:
            raise settings.explain(error) from None
        self.shared_inputs = SharedInputs(
            self.clock,
            self.engines,
            self.cards,
            self.records,
            settings.default_price.resolve,
            settings.tab_period,
            settings.tab_limit,
        )
        self.upkeep = Upkeep(self)

    def _add_routes(self) -> None:
        root = self.settings.root
        if root.metrics_path:
            with under("metrics_path"):
                from .. import metrics  # noqa: F401 - so that a missing extra shows now
        for key, endpoint in own_endpoints(self):
            self.index.add(parse_pattern(key), endpoint)
        balance = RouteSpec(Balance(), RouteSection(description="The balance of your tab", settle="after"), None)
        self.tab_route = self._add(Route(self, "POST", root.tab_path or "/pricing/tab", balance))
        for name, (pattern, spec) in self.settings.routes.items():
            with under("routes", name):
                self.index.add(pattern, self._add(Route(self, pattern.method, pattern.path, spec, pattern.template)))

    def _add(self, route: Route) -> Route:
        self.routes.append(route)
        return route

    def _connect_store(self) -> None:
        with under("store"):
            self.store, self.store_ready = open_store(self.settings.root.store), False
            self.records = Records(self.store, self.clock, self.settings.overrides)
            try:
                self.open_store()
                self.records.refresh()
            except StoreError as error:
                log.error("the store is failing, so paid requests get 503 until it is back: %s", error)

    def open_store(self) -> None:
        try:
            self.store.prepare()
        except ConfigError:
            self.store_ready = False
            raise
        if not self.settings.root.secret:
            stored = self.store.transact(lambda txn: txn.get("secret"), write=False)
            self._use_secrets([stored or self.store.transact(self._offer_secret)])
        self.store_ready = True

    def _offer_secret(self, txn: Transaction) -> str:
        secret: str = txn.get("secret") or self._secrets[0]
        txn.set("secret", secret)
        return secret

    def _use_secrets(self, newest: list[str]) -> None:
        self._secrets = list(dict.fromkeys(newest + self._secrets))
        self.quote_seal, self.pass_seal = Seal("quote 1", self._secrets), Seal("pass 1", self._secrets)

    def transaction(self, work: Callable[[Transaction], object], write: bool = True) -> Transact:
        return Transact(self.store, work if self.store_ready else _not_ready, write)

    def inline_route(self, key: object, method: str, path: str, spec: RouteSpec) -> Route:
        """The route of a decorator or a dependency."""
        if key not in self.inline:
            with self._binding:
                if key not in self.inline:
                    self.inline[key] = self._add(Route(self, method, path, spec))
        return self.inline[key]

    def discover(self) -> None:
        for find_routes in self.discoverers:
            find_routes()

    def seller_routes(self) -> list[Route]:
        """Every route but our own, which collects tabs."""
        return [route for route in self.routes if route is not self.tab_route]

    def on_sale(self) -> list[Route]:
        return [route for route in self.seller_routes() if not route.free]

    def start(self) -> None:
        """Check the routes against the facilitator, if it answers. If not, they recover when it does."""
        self.discover()
        if self.on_sale() and self.facilitator.connect():
            for route in self.on_sale():
                try:
                    route.accepts.build(route.metered, None)
                except ConfigError as error:
                    raise ConfigError(f"{route.name}: {error}") from None

    def lifted(self, offer: Offer) -> Offer:
        if not 0 < offer.amount < self.min_charge:
            return offer
        step = f"lifted to the min_charge of {format_money(self.min_charge)}"
        return offer._replace(amount=self.min_charge, steps=(*offer.steps, step))

    def notify(self, name: str, payment: Payment) -> Flow[None]:
        try:
            if isawaitable(result := self.callbacks[name](payment)):
                yield Await(result)
        except Exception:
            log.exception("the %s callback failed; the payment is not affected", name)

    def close(self) -> None:
        self.upkeep.stop()
        self.store.close()


def _not_ready(txn: Transaction) -> None:
    raise StoreError("the store has not been opened yet")
