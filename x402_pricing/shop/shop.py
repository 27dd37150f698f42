"""Everything that one `Pricing` is made of, put together."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from ..billing.accounts import Billing
from ..billing.records import Records
from ..checkout.callbacks import Callbacks
from ..checkout.route import Route
from ..checkout.services import Services
from ..checkout.waiting import Lines
from ..config.settings import Settings
from ..errors import ConfigError, StoreError, log, under
from ..flow import drive
from ..ledger.additions.audit import auditing
from ..ledger.entries import PAYMENT_ID, Entry
from ..ledger.live import LateWrites
from ..ledger.old_formats import Progress, no_progress
from ..ledger.reconcile import Reconciler
from ..ledger.refunding import Refunding
from ..ledger.resolving import Word, resolve
from ..ledger.search import Filter, Search
from ..ledger.stored import Row, load_row
from ..ledger.under_way import UnderWay
from ..prices.context import SharedInputs
from ..prices.demand.registry import Engines
from ..prices.demand.sharing import learn_all_demand, learn_recent_quotes
from ..prices.pass_scopes import PassCatalogue
from ..protocol.chain.transfers import Chains
from ..protocol.facilitator.calls import Facilitator
from ..protocol.payees import KnownPayees
from ..protocol.paywall import Brand
from ..protocol.schemes.escrow import Escrow
from ..store import open_store
from ..web.patterns import Pattern, parse_pattern
from ..web.replies import Reply, reply
from ..web.route_index import RouteIndex
from .audit.app_routes import AppRoutes
from .channels.background import BackgroundCollector
from .channels.collecting import Collecting
from .connection import StoreConnection
from .discovery import OPENAPI_PATH
from .dry_run import is_dry_run, store_to_open
from .edges.http import Endpoint, HttpEdge
from .edges.tools import ToolEdge
from .endpoints import OwnEndpoints
from .flags import Flags
from .route_table import RouteTable
from .upkeep.jobs import Jobs
from .upkeep.reconciling import BackgroundReconciler
from .upkeep.stats import Stats
from .upkeep.thread import Upkeep


class Shop:
    _has_started = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        try:
            self._assemble(settings)
        except ConfigError as error:
            raise settings.explain(error) from None

    def _assemble(self, settings: Settings) -> None:
        root, clock = settings.root, settings.clock
        if root.metrics_path:
            with under("metrics_path"):
                from .upkeep import metrics  # noqa: F401 - so that a missing extra shows now
        with under("store"):
            self.store = open_store(store_to_open(root.store))
        self.connection = StoreConnection(
            self.store, root.secret, root.quote_ttl, clock, is_dry_run()
        )
        self.records = Records(self.store, clock, settings.overrides)
        self.engines = Engines(clock, root.per_client, root.quote_ttl)
        stats = Stats(clock)
        facilitator = Facilitator(settings.facilitator, stats.observe)
        chains, terms = Chains(root.rpc), settings.channel_terms
        payees = KnownPayees(settings.payees, settings.top_level_wallets)
        callbacks = Callbacks(settings.callbacks)
        self.flags = Flags(self.connection, callbacks, clock)
        self.services = Services(
            transaction=self.connection.transaction,
            store_health=self.store.health,
            late_writes=LateWrites(self.flags.announce_aside),
            under_way=UnderWay(),
            lines=Lines(self.connection.transaction),
            facilitator=facilitator,
            chains=chains,
            channels=terms if root.channels else None,
            escrow=Escrow(facilitator, chains, terms.authorizer),
            seals=self.connection.seals,
            clock=clock,
            callbacks=callbacks,
            records=self.records,
            price_inputs=SharedInputs(
                clock=clock,
                engines=self.engines,
                cards=settings.cards,
                records=self.records,
                default_price=settings.default_price.resolve,
                tab_period=root.tabs.period,
                tab_limit=root.tabs.limit,
                disguise=self.connection.seals.disguise,
            ),
            default_price=settings.default_price,
            payees=payees,
            billing=Billing(payees.till_of(settings.payees), payees.payees_of),
            passes_on_sale=PassCatalogue(),
            routes_with_passes=self.connection.routes_with_passes,
            routes_with_functions=set(),
            proxies=settings.proxies,
            count_quote=stats.count_quote,
            count_payment=stats.count_payment,
            count_decline=stats.count_decline,
            learn_recent_quotes=partial(learn_recent_quotes, self.store),
            quote_ttl=root.quote_ttl,
            min_charge=root.min_charge,
            max_body=root.max_body,
            per_payer=root.per_payer,
        )
        self.routes = RouteTable(settings, self.services)
        # A stored payment may have come through any facilitator, so a command must be told which.
        may_be_asked = settings.selling or settings.names_a_facilitator
        self.reconciler = Reconciler(
            self.store,
            self.services.chains,
            facilitator if may_be_asked else None,
            stats.count_payment,
            self.flags.announce_aside if settings.selling else self.flags.announce,
            clock,
        )
        reconciling = None
        if root.reconcile:
            reconciling = BackgroundReconciler(
                self.connection, self.reconciler, facilitator.name, self.routes.networks
            )
        self.collecting = partial(Collecting, self.store, self.services, self.flags.add)
        collector = BackgroundCollector(
            self.connection,
            terms,
            self.services.escrow,
            self.collecting,
            self.routes.networks,
            is_selling=bool(root.channels),
        )
        self._connect_store()
        # Kept here, since the upkeep holds them only weakly.
        self._jobs = Jobs(
            self.connection, self.services, self.routes, stats, reconciling, collector
        )
        self.upkeep = Upkeep(self._jobs)
        self.engines.with_store = self.upkeep.with_store
        page = root.paywall_page
        brand = Brand(page.app_name, page.app_logo) if page else None
        self.edge = HttpEdge(self.upkeep, self.records, settings.proxies, brand, self.routes.exact)
        self.tool_edge = ToolEdge(self.upkeep, self.edge)

        endpoints = OwnEndpoints(self.services, self.routes, self.edge, self.metrics)
        self._own_paths = [(parse_pattern(key), answer) for key, answer in endpoints.by_route(root)]
        # For an app that has none of its own.
        self.openapi = endpoints.openapi if root.discovery and root.gateway.discovery else None
        self.index = self.index_beside(AppRoutes(()))

    def index_beside(self, app: AppRoutes) -> RouteIndex[Route | Endpoint]:
        """Our own paths, unless the app or the settings have the very same route, and then the priced ones."""
        index: RouteIndex[Route | Endpoint] = RouteIndex()
        for own, endpoint in (*self._own_paths, *self._openapi_under_a_price()):
            others = [route.pattern for route in app.overlapping(own)]
            others += [pattern for pattern, _ in self.routes.configured]
            if not any(map(own.is_same_route, others)):
                index.add(own, endpoint)
        for pattern, route in self.routes.configured:
            index.add(pattern, route)
        return index

    def _openapi_under_a_price(self) -> Iterator[tuple[Pattern, Endpoint]]:
        """An app is asked for its own first, unless a wildcard makes that paid work."""
        own = parse_pattern(f"GET {OPENAPI_PATH}")
        taken_by = next((route for each, route in self.routes.configured if each.covers(own)), None)
        if self.openapi and taken_by and not taken_by.free:
            yield own, self.openapi

    def _connect_store(self) -> None:
        with under("store"):
            try:
                self.connection.keep_open()
                self.records.refresh()
            except StoreError as error:
                log.error(
                    "the store is failing, so paid requests get 503 until it is back: %s", error
                )
        self.store.prepare_for_forks()

    def start(self) -> None:
        """Check the routes against the facilitator, if it answers. If not, they recover when it does.

        Only once, since a serverless host may run the lifespan around each request.
        """
        if self._has_started or is_dry_run():
            return
        self.routes.discover()
        # A live price is checked as it is put in force, and must not stop the app.
        on_sale = [r for r in self.routes.on_sale() if r.bound.price is r.definition.price]
        if on_sale and self.services.facilitator.connect():
            for route in on_sale:
                try:
                    route.accepts.build(route.bound.metered, None)
                except ConfigError as error:
                    raise ConfigError(f"{route.name}: {error}") from None
        self._has_started = True
        if self.settings.root.reconcile or self.services.channels:
            self.upkeep.start_soon()  # a worker that gets no requests still has payments to finish

    def search(self, newest_first: bool = True, progress: Progress = no_progress) -> Search:
        self._write_late_details()
        return Search(self.store, self.settings.clock(), newest_first, progress)

    def payments(self) -> Iterator[Row]:
        return self.search(newest_first=False).rows(Filter())

    def payment(self, payment_id: str) -> Row | None:
        if not (isinstance(payment_id, str) and re.fullmatch(PAYMENT_ID, payment_id)):
            return None
        self._write_late_details()
        return self.store.transact(partial(load_row, payment_id=payment_id), write=False)

    def _write_late_details(self) -> None:
        """So that this process reads what it has noted."""
        with suppress(StoreError):  # the upkeep tries again
            self.services.late_writes.details.write(self.store)

    def resolve(
        self, payment_id: str, charged: bool | None, transaction: str | None, actor: str
    ) -> Entry:
        """Record what an operator says. Raises `NotWaiting` or `WrongWord`."""
        services, word, now = self.services, Word(charged, transaction), self.settings.clock()
        audit = auditing("resolve", actor, now)
        self._write_late_details()
        before, written = resolve(self.store, services.chains, payment_id, word, now, audit)
        after = written.entry
        if after.state != before.state:
            services.count_payment(after.route, after.state, after.charged)
        if written.is_newly_flagged:
            self.flags.announce(after)
        return after

    def refunding(self, payment_id: str, actor: str) -> Refunding:
        services, asset_at = self.services, self.settings.asset_at
        audit = auditing("refund", actor, self.settings.clock())
        return Refunding(
            self.store, services.facilitator, services.chains, asset_at, payment_id, audit
        )

    def metrics(self) -> Reply:
        """Raises `ConfigError` without the metrics extra."""
        from .upkeep.metrics import MEDIA_TYPE, exposition

        drive(self.routes.discover_now_and_then())
        self.upkeep.tick()
        learn_all_demand(self.engines, self.store)
        body = exposition(self.store, self.routes.sellers, self.services.channels is not None)
        return reply(200, body, media_type=MEDIA_TYPE)

    def close(self) -> None:
        self.upkeep.close()
