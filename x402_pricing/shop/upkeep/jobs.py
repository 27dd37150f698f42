"""The store work that no request should wait for."""

import time
from collections.abc import Callable

from ...checkout.services import Services
from ...errors import ConfigError, StoreError, log
from ...ledger.old_formats import tag_more
from ...prices.demand.sharing import (
    forget_unshared_demand,
    forget_unshared_quotes,
    share_demand,
    share_recent_quotes,
)
from ..connection import StoreConnection
from ..route_table import RouteTable
from .reconciling import BackgroundReconciler
from .stats import Stats

_TIDY_EVERY, _SWEEP_EVERY = 0.8, 60.0


class Jobs:
    def __init__(
        self,
        connection: StoreConnection,
        services: Services,
        routes: RouteTable,
        stats: Stats,
        reconciling: BackgroundReconciler | None,
    ) -> None:
        self._connection = connection
        self._services = services
        self._routes = routes
        self._stats = stats
        self._reconciling = reconciling
        # Whether this process sells, and does not only run a command or the admin app.
        self.is_serving = False
        self._is_tagged = False
        self._tidied_at, self._swept_at = 0.0, -_SWEEP_EVERY
        self._complaint = ""

    def do(self) -> None:
        """One round. A job that fails does not stop the others."""
        connection, services, store = self._connection, self._services, self._connection.store
        now = time.monotonic()
        sweep = now - self._swept_at > _SWEEP_EVERY
        if sweep:
            self._swept_at = now
        jobs: list[Callable[[], object]] = [
            services.records.refresh,
            lambda: share_demand(services.price_inputs.engines, store),
            lambda: share_recent_quotes(services.price_inputs.engines, store),
            lambda: services.late_writes.flush(store),
            lambda: self._stats.flush(store, self._routes.every()),
            lambda: services.under_way.vouch(store),
        ]
        if self._routes.may_sell_new_passes():
            jobs.append(connection.learn_routes_with_passes)
        if not self._is_tagged:
            jobs.append(self._tag_old_entries)
        if self._reconciling and self.is_serving:
            jobs.append(self._reconciling.tick)
        if sweep or now - self._tidied_at > _TIDY_EVERY:
            self._tidied_at = now
            jobs.append(lambda: store.tidy(sweep))

        complaint = _attempt(connection.open) if sweep or not connection.ready else ""
        if connection.ready:
            for job in jobs:
                complaint = _attempt(job) or complaint
        if complaint and complaint != self._complaint:
            log.error("the store is failing: %s", complaint)
        self._complaint = complaint

    def _tag_old_entries(self) -> None:
        self._is_tagged = tag_more(self._connection.store) is None

    def close(self) -> None:
        if self._reconciling:
            self._reconciling.stop()
        self._connection.store.close()

    def leave_to_parent(self) -> None:
        """In the child of a fork: what was waiting to be written is the parent's to write."""
        self._tidied_at, self._swept_at = 0.0, -_SWEEP_EVERY
        self._complaint = ""
        self._services.late_writes.clear()
        self._services.under_way.clear()
        if self._reconciling:
            self._reconciling.reset()
        forget_unshared_demand(self._services.price_inputs.engines)
        forget_unshared_quotes(self._services.price_inputs.engines)
        self._stats.take(self._routes.every())


def _attempt(job: Callable[[], object]) -> str:
    """What went wrong, if anything did."""
    try:
        job()
    except (StoreError, ConfigError) as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""
