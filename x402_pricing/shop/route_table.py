"""A shop's routes: those of the settings, MCP tools, those priced in code, and the one that collects tabs."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from ..billing.balance import Balance
from ..billing.records import Record
from ..checkout.route import Route
from ..checkout.services import Services
from ..config.routes import RouteSpec
from ..config.schema import RouteSection
from ..config.settings import Settings
from ..errors import log, under
from ..flow import Flow
from ..prices.binding import BoundPrice
from ..prices.closed import Closed
from ..prices.fixed import Fixed
from ..prices.kinds.managed import Managed
from ..prices.providers import model_warnings, provider_warnings
from ..values.money import ZERO
from ..web.patterns import ANY_METHOD, METHODS, Pattern
from ..web.request import AppSchema
from ..web.tool_request import TOOL
from .audit.app_routes import InCode, Survey
from .audit.report import Audit
from .dry_run import is_dry_run
from .kept import Kept
from .repricing.announcing import Announcer
from .repricing.changing import App, RoutePrices
from .repricing.following import Follower

# With more routes than so many, what is made from them all for a stranger is kept for so many seconds.
_FEW_ROUTES, _KEPT_FOR = 100, 60.0
_MOST_ALIKE = 16  # routes that are kept for one path, should their settings differ by request
_NO_PRICE = Fixed(ZERO)  # of such a route, whose every request brings its own
T = TypeVar("T")


class RouteTable:
    _has_surveyed = False

    def __init__(self, settings: Settings, services: Services) -> None:
        self._settings = settings
        self._services = services
        self._lock = threading.Lock()
        self._in_code: dict[tuple[str, Hashable], Route] = {}
        self._specs: list[RouteSpec] = []  # a key may hold the id of one, which must stay its own
        self._made_on_demand: dict[tuple[str, str], list[Route]] = {}
        # Integrations' ways to find routes priced in code.
        self.discoverers: list[Callable[[], object]] = []
        self.schemas: list[AppSchema] = []  # of the apps that sell these routes, for previews
        self._kept = Kept(_KEPT_FOR)
        self._networks: set[str] = set()
        self._audits: dict[Callable[[], Survey | None], Audit] = {}
        self.sellers: list[
            Route
        ] = []  # every route with a price of its own, but the one that collects tabs
        self._follower = Follower(settings, services)
        self._announcer = Announcer(services.records.store, settings)
        self.horizon = self._follower.horizon
        services.records.watch(self)

        options = RouteSection(description="The balance of your tab", settle="after")
        balance = RouteSpec(Balance(services.transaction, services.billing), options, None)
        tab_path = settings.root.tab_path or "/pricing/tab"
        self.tab_route = Route(settings.define_route("POST", tab_path, balance), services, None)
        self._networks.update(_networks_of(self.tab_route))

        self.configured: list[tuple[Pattern, Route]] = []
        for name, (pattern, spec) in settings.routes.items():
            with under("routes", name):
                self.configured.append(
                    (pattern, self._add(pattern.method, pattern.path, spec, pattern.template))
                )
        # The seller has named their paths, so these say how an app's route is meant to be sold.
        self.exact = {route for pattern, route in self.configured if not pattern.wildcards}
        self.tools: dict[str, Route] = {}
        for name, spec in settings.tools.items():
            with under("tools", name):
                self.tools[name] = self._add(TOOL, name, spec)

    def _add(
        self,
        method: str,
        path: str,
        spec: RouteSpec,
        template: str | None = None,
        is_in_code: bool = False,
    ) -> Route:
        definition = self._settings.define_route(method, path, spec, template)
        make = partial(Route, definition, self._services, self.tab_route)
        route = self._follower.add(make, spec, is_in_code)
        self._note_payees(route)
        self.sellers.append(route)
        return route

    def _note_payees(self, route: Route) -> None:
        self._services.payees.add(route.definition.payees)
        self._networks.update(_networks_of(route))

    def priced_in_code(self) -> list[Route]:
        return list(self._in_code.values())

    def known_in_code(self, method: str, key: Hashable) -> Route | None:
        return self._in_code.get((_as_priced(method), key))

    def add_in_code(self, method: str, price: InCode) -> Route:
        """The route of a decorator or a dependency, made once for each method and key."""
        method = _as_priced(method)
        with self._lock:
            if (method, price.key) not in self._in_code:
                route = self._add(method, price.path, price.spec, is_in_code=True)
                self._in_code[method, price.key] = route
                self._specs.append(price.spec)
            return self._in_code[method, price.key]

    def for_one_request(self, method: str, path: str, spec: RouteSpec) -> tuple[Route, BoundPrice]:
        """For a price that was made in the request, which is not kept. Only its other settings make a route."""
        method = _as_priced(method) if method in METHODS else ANY_METHOD
        definition = self._settings.define_route(method, path, spec)
        price, definition = definition.price, definition._replace(price=_NO_PRICE)
        alike = self._made_on_demand.setdefault((method, path), [])
        route = next((each for each in alike if each.definition == definition), None)
        if route is None:
            route = Route(definition, self._services, self.tab_route)
            route.bound = route.bound._replace(free=False)
            if len(alike) < _MOST_ALIKE:
                self._note_payees(route)
                price.warn_of_doubts(route.name)
                alike.append(route)
        return route, route.bind(price, is_per_request=True)

    def discover(self) -> None:
        for find_routes in self.discoverers:
            find_routes()

    def follow(self, stored: dict[str, Record], changes: Sequence[Record], is_anew: bool) -> None:
        self._follower.follow(stored, changes, is_anew)

    def after_refresh(self) -> None:
        """Once an app has had a request, it has all its routes."""
        if not self._has_an_app or is_dry_run():
            return
        if not self._has_surveyed:
            self._has_surveyed = True
            try:
                self.discover()
            except Exception as error:  # which a request for that route will show
                log.debug("not all routes in code are known: %r", error)
            self._follower.log_unused()
        self.announce()

    def announce(self) -> None:
        """It does nothing unless there are new routes, or a day has passed."""
        if self._announcer.is_due(len(self.sellers)) and not is_dry_run():
            self._announcer.announce(self._follower.every())

    @property
    def _has_an_app(self) -> bool:
        """If not, this process only runs the admin API or a command."""
        return bool(self.discoverers or self.schemas or self._audits)

    @property
    def price_changes(self) -> int:
        """It grows whenever a route's price is replaced."""
        return self._follower.changes

    def prices(self) -> RoutePrices:
        """For one thing that an operator does."""
        self.discover()
        by_handlers = {f"{method} {path}" for method, path in list(self._made_on_demand)}
        app = App(self._has_an_app, by_handlers)
        return RoutePrices(self._settings, self._services, self._follower, app)

    def spelling_of(self, route: str) -> str | None:
        """The price in force, as text that can be set as it is. None if it holds code."""
        own = self._follower.sole(route)  # a page asks this of every route
        return own.spelling(self._settings) if own else self.prices().spelling_of(route)

    def why_fixed(self, route: str) -> str | None:
        """None if its price can be changed."""
        return None if self._follower.sole(route) else self.prices().why_fixed(route)

    def provider_warnings(self, provider: str) -> Iterator[str]:
        self.discover()
        prices = (route.bound.price for route in self.sellers)
        return provider_warnings(provider, prices, self._settings.cards)

    def model_warnings(self, pattern: str, provider: str | None) -> Iterator[str]:
        return model_warnings(pattern, provider, self._settings.cards, self._settings.clock())

    def metrics_and_fees(self) -> set[str]:
        self.discover()
        parts = (part for route in self.sellers for part in route.bound.price.walk())
        return {part.subject for part in parts if isinstance(part, Managed)}

    def discover_now_and_then(self) -> Flow[None]:
        return self.now_and_then(("discover", len(self.discoverers)), self.discover)

    def now_and_then(self, key: Hashable, make: Callable[[], T]) -> Flow[T]:
        """For what goes through every route, in a request that anyone may send."""
        if not self.are_many():
            return make()
        return (yield from self._kept.get((key, len(self.sellers), self.price_changes), make))

    def are_many(self) -> bool:
        """An app's free routes count too, since `discover` goes through them."""
        # One that has not been surveyed yet may not have all its routes, and must not be now.
        surveyed = [audit for audit in list(self._audits.values()) if "app_routes" in vars(audit)]
        in_apps = sum(len(audit.app_routes.all) for audit in surveyed)
        return max(len(self.sellers), in_apps) > _FEW_ROUTES

    def audit(self, take_survey: Callable[[], Survey | None]) -> Audit:
        """For one of the apps that these routes are sold through. Each has one."""
        audit = Audit(take_survey, self.configured, self._audits.values())
        return self._audits.setdefault(take_survey, audit)

    def listed(self, root: str) -> list[Route]:
        """Those on sale that an app can answer over HTTP."""
        first = next(iter(self._audits.values()), None)
        dead = first.dead_routes(root) if first else {}
        unlisted = {*dead, *self.tools.values()}
        return [route for route in self.on_sale() if route not in unlisted]

    def every(self) -> list[Route]:
        on_demand = (route for alike in list(self._made_on_demand.values()) for route in alike)
        return [self.tab_route, *self.sellers, *on_demand]

    def may_sell_new_passes(self) -> bool:
        has_any = self._made_on_demand or self._services.routes_with_functions
        return bool(has_any or self.price_changes)

    def on_sale(self) -> list[Route]:
        sold = (route for route in self.sellers if not route.bound.costs_nothing)
        return [route for route in sold if not isinstance(route.bound.price, Closed)]

    def networks(self) -> set[str]:
        return self._networks.copy()


def _networks_of(route: Route) -> list[str]:
    return [payee.asset.network for payee in route.definition.payees]


def _as_priced(method: str) -> str:
    return "GET" if method == "HEAD" else method
