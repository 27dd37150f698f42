"""A shop's surge engines by name, and the exchange of their demand with other workers."""

import threading
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from ..errors import ConfigError, excerpt
from ..prices.base import Price
from ..prices.engine import Demand
from ..prices.surge import DEFAULT_CURVE, Surge
from ..store.base import Store, Tally

MAX_ENGINES = 5000


class Engine:
    def __init__(self, name: str, demand: Demand, per_client: int | None, base: Price) -> None:
        self.name, self.demand, self.per_client = name, demand, per_client
        self.base = base  # of the route that was priced last, if several share the engine
        self.last_base = base.bounds().least
        self.expired: list[str] = []

    def base_at(self, now: float) -> Decimal:
        """A base that depends on the request has no one value, so the last request's stands for it."""
        amount = self.base.amount_at(now)
        return self.last_base if amount is None else amount


class Engines:
    def __init__(self, clock: Callable[[], float], per_client: int | None) -> None:
        self._clock, self._per_client = clock, per_client
        self._lock = threading.Lock()
        self.by_name: dict[str, Engine] = {}

    def adopt(self, surge: Surge, default_name: str) -> Engine:
        name = surge.name or default_name
        with self._lock:
            engine = self.by_name.get(name)
            if engine and not surge.name and engine.demand.curve != surge.curve:  # a function returned another curve
                name = f"{name} ({hash(surge.curve[:5]) & 0xFFFFFF:06x})"
                engine = self.by_name.get(name)
            if engine is None:
                if len(self.by_name) >= MAX_ENGINES:
                    raise ConfigError(f"there are over {MAX_ENGINES} surge engines; do not name them after requests")
                demand = Demand(surge.curve, self._clock)
                engine = self.by_name[name] = Engine(name, demand, self._per_client, surge.base)
            elif surge.curve not in (engine.demand.curve, DEFAULT_CURVE):
                if engine.demand.curve != DEFAULT_CURVE:
                    raise ConfigError(f"the surge engine {excerpt(name)} has two sets of settings; give them once")
                engine.demand = Demand(surge.curve, self._clock)
            if surge.per_client is not None:
                engine.per_client = surge.per_client
            return engine

    def status(self, most: int | None = None) -> dict[str, dict[str, Any]]:
        engines = list(self.by_name.values())[:most]
        return {engine.name: engine.demand.status(engine.base_at(self._clock())) for engine in engines}

    def exchange(self, store: Store) -> None:
        engines = list(self.by_name.values())
        if not engines:
            return
        tallies = []
        for engine in engines:
            # If the store fails, these counts are lost to the other workers. A late batch could count twice.
            counts = {str(bucket): count for bucket, count in engine.demand.take_unshared().items()}
            curve = engine.demand.curve
            name = f"demand:{curve.bucket:g}:{engine.name}"
            tallies.append(Tally(name, counts, engine.expired, curve.window + curve.bucket + 60, read=True))
        for engine, shared in zip(engines, store.tally(tallies), strict=True):
            engine.expired = [str(bucket) for bucket in engine.demand.learn({int(k): n for k, n in shared.items()})]

    def forget_unshared(self) -> None:
        """After a fork: those counts are the parent's to share."""
        for engine in self.by_name.values():
            engine.demand.take_unshared()
