"""A shop's work with its store, apart from sales. A job with nothing to do sends the store nothing."""

import time
from collections.abc import Callable
from functools import partial

from ...checkout.services import Services
from ...errors import ConfigError, StoreError, log
from ...ledger.old_formats import tag_more
from ...ledger.sums.blocks import SIZE
from ...ledger.sums.reading import sum_more
from ...prices.demand.registry import StoreJob
from ...prices.demand.sharing import leave_to_parent, share_demand
from ..channels.background import BackgroundCollector
from ..connection import StoreConnection
from ..route_table import RouteTable
from .buyer_list import BuyerListUpkeep
from .reconciling import BackgroundReconciler
from .stats import Stats

_TIDY_EVERY, _SWEEP_EVERY, _COMPLAIN_EVERY = 0.8, 60.0, 60.0


class Jobs:
    def __init__(
        self,
        connection: StoreConnection,
        services: Services,
        routes: RouteTable,
        stats: Stats,
        reconciling: BackgroundReconciler | None,
        collector: BackgroundCollector,
    ) -> None:
        self._connection, self._store = connection, connection.store
        self.health = connection.store.health
        self._services, self._engines = services, services.price_inputs.engines
        self._routes = routes
        self._stats = stats
        self._in_background = [each for each in (reconciling, collector) if each]
        self._buyer_list = BuyerListUpkeep(self._store)
        self._is_tagged = False
        self._summed_at = 0  # the count of payments begun, when it last found nothing to add up
        self._tidied_at = self._swept_at = self._complained_at = 0.0
        self._complaints: set[str] = set()

    @property
    def has_payments_under_way(self) -> bool:
        return len(self._services.under_way) > 0

    @property
    def payments_begun(self) -> int:
        return self._services.under_way.entered

    @property
    def has_work_in_background(self) -> bool:
        return any(each.is_busy for each in self._in_background)

    @property
    def ledger_updates_waiting(self) -> int:
        return len(self._services.late_writes)

    def read(self) -> bool:
        """Renew this worker's copy of what the others can change. Gives whether the store answered."""
        if not self._attempt(self._refresh_records):
            return False
        if self._routes.may_sell_new_passes():
            self._attempt(self._connection.learn_routes_with_passes)
        return True

    def do_with_store(self, job: StoreJob) -> None:
        if self._connection.ready:
            self._attempt(lambda: job(self._store))

    def write(self) -> bool:
        """Write out all that waits. A job that fails does not stop the others."""
        services, store = self._services, self._store
        jobs: list[Callable[[], object]] = [
            lambda: services.late_writes.flush(store),
            lambda: services.under_way.vouch(store),
            lambda: services.under_way.note_streams(store),
            lambda: services.under_way.unsent.write(store),
            lambda: share_demand(self._engines, store),
            lambda: self._stats.flush(store),
        ]
        return self._connection.ready and all(list(map(self._attempt, jobs)))

    def do_chores(self, asked_at: float, is_serving: bool) -> None:
        """`asked_at` is when the last request came."""
        now = time.time()
        sold_at = now if self.has_payments_under_way else asked_at
        for each in self._in_background if is_serving else ():
            self._attempt(partial(each.tick, sold_at))
        if not self._connection.ready:
            return
        if not self._is_tagged:
            self._attempt(self._tag_old_entries)
        if self.payments_begun >= self._summed_at + 2 * SIZE:
            self._attempt(self._sum_entries)
        self._attempt(lambda: self._buyer_list.tick(asked_at, self._services.clock()))
        sweep = asked_at > self._swept_at and abs(now - self._swept_at) > _SWEEP_EVERY
        if sweep:
            self._swept_at = now
        if sweep or abs(now - self._tidied_at) > _TIDY_EVERY:
            self._tidied_at = now
            self._attempt(lambda: self._store.tidy(sweep))

    def _refresh_records(self) -> None:
        self._connection.keep_open()
        self._services.records.refresh()

    def _tag_old_entries(self) -> None:
        self._is_tagged = tag_more(self._store) is None

    def _sum_entries(self) -> None:
        """One block in a round, until none is left to make. It only saves a report from waiting."""
        due_at, self._summed_at = self._summed_at, self.payments_begun
        if sum_more(self._store):
            self._summed_at = due_at

    def _attempt(self, job: Callable[[], object]) -> bool:
        try:
            job()
        except (StoreError, ConfigError) as error:
            self._complain(str(error))
        except Exception as error:
            self._complain(f"{type(error).__name__}: {error}")
        else:
            return True
        return False

    def _complain(self, cause: str) -> None:
        if abs(time.time() - self._complained_at) > _COMPLAIN_EVERY:
            self._complained_at, self._complaints = time.time(), set()
        if cause not in self._complaints:
            self._complaints.add(cause)
            log.error("the store is failing: %s", cause)

    def close(self) -> None:
        for each in self._in_background:
            each.stop()
        self._store.close()

    def leave_to_parent(self) -> None:
        """In the child of a fork: what was waiting to be written is the parent's to write."""
        self._services.late_writes.clear()
        self._services.under_way.clear()
        for each in self._in_background:
            each.reset()
        leave_to_parent(self._engines)
        self._stats.leave_to_parent()
