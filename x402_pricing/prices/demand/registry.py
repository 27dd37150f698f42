"""The surge engines that routes use, by name."""

import threading
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from ...errors import ConfigError, excerpt
from .engine import DEFAULT_CURVE, Curve, Demand
from .recent_quotes import RecentMultipliers

MAX_ENGINES = 5000


class Engine:
    def __init__(
        self, name: str, demand: Demand, per_client: int | None, base: Decimal, quote_ttl: float
    ) -> None:
        self.name = name
        self.demand = demand
        self.recent = RecentMultipliers(quote_ttl)
        self.per_client = per_client
        # Of the route that was priced last, if several share the engine.
        self.base_at: Callable[[float], Decimal | None] = lambda now: None
        self.last_base = base
        self.expired_buckets: list[str] = []  # to be dropped from the store

    def status(self, now: float) -> dict[str, object]:
        """A base that depends on the request has no one value, so the last request's stands for it."""
        base = self.base_at(now)
        return self.demand.status(self.last_base if base is None else base)


class Reading(NamedTuple):
    """What one surge price took from its engine for one request."""

    engine: Engine
    multiplier: float
    base: Decimal
    base_at: Callable[[float], Decimal | None]
    per_client: int | None  # the route's own, before the engine's

    def commit(self, now: float) -> None:
        engine = self.engine
        engine.base_at, engine.last_base = self.base_at, self.base
        engine.demand.move_to(self.multiplier)
        engine.recent.note(self.multiplier, now)


class EngineSpec(NamedTuple):
    """What one surge price asks of its engine."""

    name: str | None
    curve: Curve
    per_client: int | None
    least_base: Decimal
    base_at: Callable[[float], Decimal | None]


class Engines:
    def __init__(
        self, clock: Callable[[], float], per_client: int | None, quote_ttl: float
    ) -> None:
        self.clock, self._per_client, self._quote_ttl = clock, per_client, quote_ttl
        self._lock = threading.Lock()
        self.by_name: dict[str, Engine] = {}

    def get_or_add(self, spec: EngineSpec, default_name: str) -> Engine:
        name = spec.name or default_name
        with self._lock:
            engine = self.by_name.get(name)
            if engine and not spec.name and engine.demand.curve != spec.curve:
                # A price function returned another curve than it did before.
                name = f"{name} ({hash(spec.curve[:5]) & 0xFFFFFF:06x})"
                engine = self.by_name.get(name)
            if engine is None:
                engine = self._add(name, spec)
            elif spec.curve not in (engine.demand.curve, DEFAULT_CURVE):
                if engine.demand.curve != DEFAULT_CURVE:
                    raise ConfigError(
                        f"the surge engine {excerpt(name)} has two sets of settings; give them once"
                    )
                engine.demand = Demand(spec.curve, self.clock)
            if spec.per_client is not None:
                engine.per_client = spec.per_client
            return engine

    def _add(self, name: str, spec: EngineSpec) -> Engine:
        if len(self.by_name) >= MAX_ENGINES:
            raise ConfigError(
                f"there are over {MAX_ENGINES} surge engines; do not name them after requests"
            )
        engine = Engine(
            name, Demand(spec.curve, self.clock), self._per_client, spec.least_base, self._quote_ttl
        )
        engine.base_at = spec.base_at
        self.by_name[name] = engine
        return engine

    def status(self, most: int | None = None) -> dict[str, dict[str, object]]:
        engines = list(self.by_name.values())[:most]
        return {engine.name: engine.status(self.clock()) for engine in engines}
