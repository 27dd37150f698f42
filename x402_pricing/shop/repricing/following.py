"""Putting the stored prices in force in this worker."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from ...billing.records import Record
from ...checkout.route import Route
from ...checkout.services import Services
from ...config.live_price import as_text
from ...config.routes import RouteSpec
from ...config.settings import Settings
from ...errors import ConfigError, log
from ...prices.base import Price
from ...prices.closed import Closed
from ...processes import PerProcess
from ..dry_run import is_dry_run
from .checks import check_with, define, is_metered, spelled
from .engines import check_engines, retire_unused, tune_as_configured, tune_engines
from .originals import Original, is_free, original_of

SPREADS_WITHIN = 1.0  # seconds, in which another worker may still quote the price before
GONE = "This app has no such route. A deploy has removed it, or it is another app's."
OUTDATED = (
    "It was set when this route had another configured price or wallet. A deploy has changed "
    "that, or it is another app's. Set it again to put it in force."
)


@dataclass(eq=False)
class OwnRoute:
    route: Route
    spec: RouteSpec
    is_in_code: bool
    record: Record | None = None  # that it goes by, or would but for its problem
    problem: str | None = None
    version: int = 0  # of the last change that it has followed

    @cached_property
    def original(self) -> Original:
        return original_of(self.route, self.spec, self.is_in_code)

    def spelling(self, settings: Settings) -> str | None:
        if self.record and not self.problem:
            return as_text(self.record["price"])
        return spelled(settings, self.original, self.spec)


class Follower:
    def __init__(self, settings: Settings, services: Services) -> None:
        self._settings, self._services = settings, services
        self._lock = PerProcess(threading.RLock)
        self.by_name: dict[str, list[OwnRoute]] = {}
        self._stored: dict[str, Record] = {}  # by id
        self._recent: list[Record] = []  # the changes before which a quote may still hold
        self._names: set[str] = set()  # that either has had
        self._logged: set[str] = set()
        self.changes = 0  # of a price in force
        self.horizon = services.quote_ttl + SPREADS_WITHIN

    def add(self, make: Callable[[], Route], spec: RouteSpec, is_in_code: bool) -> Route:
        with self._lock.get():
            try:
                route = make()
            except ConfigError:  # perhaps only because a live price has its surge engine's name
                with self._as_configured():
                    route = make()
                    own = self._note(route, spec, is_in_code)
            else:
                own = self._note(route, spec, is_in_code)
            if route.name in self._names:
                self._bring_up_to_date(own)
            return route

    def _note(self, route: Route, spec: RouteSpec, is_in_code: bool) -> OwnRoute:
        own = OwnRoute(route, spec, is_in_code)
        self.by_name[route.name] = [*self.by_name.get(route.name, ()), own]
        return own

    @contextmanager
    def _as_configured(self) -> Iterator[None]:
        surging = [(own, own.record) for own in self.every() if own.route.bound.inputs.engines]
        tune_as_configured(self._services, list(self._routes()))
        try:
            yield
        finally:
            for own, record in surging:
                if record:
                    self._put(own, record, self._services.clock())

    def every(self) -> list[OwnRoute]:
        return [own for alike in list(self.by_name.values()) for own in alike]

    def sole(self, name: str) -> OwnRoute | None:
        """The route of exactly that name, if no other can be meant, even in another process."""
        alike = self.by_name.get(name, [])
        is_sole = len(alike) == 1 and (alike[0].is_in_code or not alike[0].original.is_free)
        return alike[0] if is_sole else None

    def _routes(self) -> Iterator[Route]:
        """Lazily, since only a surge engine with a name needs them."""
        yield from (own.route for own in self.every())

    def follow(self, stored: dict[str, Record], changes: Sequence[Record], is_anew: bool) -> None:
        """If it `is_anew`, the changes are all the recent ones, and none before is known."""
        with self._lock.get():
            self._stored = dict(stored)
            earlier = [] if is_anew else self._recent
            self._recent = list(filter(self._is_recent, [*earlier, *changes]))
            names = _names_in(change["after"] or change["before"] for change in changes)
            if is_anew:
                names |= self._names | _names_in(stored.values())
            self._names |= names
            changed = [own for name in sorted(names) for own in self.by_name.get(name, ())]
            for own in changed:
                own.version = 0 if is_anew else own.version
                self._bring_up_to_date(own)
            for own in changed if len(names) > 1 else ():
                if own.problem:  # it may have lacked an engine's name that a later route gave up
                    self._put(own, own.record, None, is_final=False)

    def _is_recent(self, change: Record) -> bool:
        return _time_of(change) + self.horizon >= self._services.clock()

    def _bring_up_to_date(self, own: OwnRoute) -> None:
        """By way of each recent price, since a buyer may have been quoted it by another worker."""
        its_id = own.original.id
        changes = [
            change
            for change in self._recent
            if change["record_id"] == its_id and change["version"] > own.version
        ]
        first = changes[0]["before"] if changes else self._stored.get(its_id)
        if first != own.record:
            self._put(own, first, None, is_final=not changes)
        for change in changes:
            self._put(own, change["after"], _time_of(change), is_final=change is changes[-1])
            own.version = change["version"]

    def _put(
        self, own: OwnRoute, record: Record | None, changed_at: float | None, is_final: bool = True
    ) -> None:
        route, before, problem = own.route, own.route.bound, None
        configured = route.definition.price

        def take(price: Price) -> None:
            tune_engines(self._services, route, price, self._routes())
            route.set_price(price, None if changed_at is None else changed_at + self.horizon)

        try:
            take(self.checked(own, record["price"]) if record else configured)
        except Exception as error:  # whatever is stored, the worker goes on
            problem = f"This route cannot take it: {error}"
            take(Closed() if own.original.is_free else configured)
        retire_unused(self._services, before, self._routes())
        own.record, own.problem = record, problem
        self.changes += 1
        if is_final and problem:
            fate = "answers 503" if own.original.is_free else "sells at its configured price"
            log.error("%s %s, and not at its live price. %s", route.name, fate, problem)
        elif is_final:
            source = "live" if record else "configured"
            log.info("%s has its %s price: %s", route.name, source, route.describe())

    def log_unused(self) -> None:
        """Once the app's routes are known."""
        for record in list(self._stored.values()):
            alike = self.by_name.get(record["route"], ())
            if not (record["id"] in self._logged or any(own.record for own in alike)):
                self._logged.add(record["id"])
                why = OUTDATED if alike else GONE
                log.warning("the live price of %s is not in force. %s", record["route"], why)

    def checked(self, own: OwnRoute, given: object) -> Price:
        """Raises `ConfigError`. It changes nothing."""
        definition = define(self._settings, own.original, own.spec, given)
        price, configured = definition.price, own.route.definition.price
        check_engines(own.route, price, self._routes())
        # The scheme of the configured price is checked as the app starts.
        is_new = own.original.is_free or is_metered(price) != is_metered(configured)
        if is_new and not (is_free(price) or is_dry_run()):
            check_with(self._services.facilitator, definition)
        return price


def _names_in(records: Iterable[Record]) -> set[str]:
    return {record["route"] for record in records}


def _time_of(change: Record) -> float:
    return datetime.fromisoformat(change["time"]).timestamp()
