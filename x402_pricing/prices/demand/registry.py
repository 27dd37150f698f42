"""The surge engines that routes use, by name."""

import threading
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, TypeAlias, TypeVar

from ...errors import ConfigError, excerpt
from ...flow import Flow
from ...processes import PerProcess
from ...store.base import Store
from ...values.structs import Struct
from .base import Control, Snapshot, status_of
from .capacity import Capacity
from .engine import DEFAULT_CURVE, Curve, Demand
from .holding import Holding, Loads
from .recent_quotes import RecentMultipliers

MAX_ENGINES = 5000
T = TypeVar("T")
Tuning: TypeAlias = Curve | Capacity  # the settings of an engine
StoreJob: TypeAlias = Callable[[Store], object]


class Engine:
    """It outlasts a change of its tuning, which gives it another control."""

    tuning: Tuning
    control: Control

    def __init__(self, engines: "Engines", name: str, base: Decimal) -> None:
        self._to_share, self._to_show = engines.to_share, engines.to_show
        self.name = name
        self.recent = RecentMultipliers(engines.quote_ttl)
        self.per_client = engines.per_client
        # Of the route that was priced last, if several share the engine.
        self.base_at: Callable[[float], Decimal | None] = lambda now: None
        self.last_base = base

    def note_request(self) -> None:
        """After its demand or its average has been changed."""
        self._to_share.add(self)
        self._to_show.add(self)

    def state(self, now: float) -> Snapshot:
        """A base that depends on the request has no one value, so the last request's stands for it."""
        base = self.base_at(now)
        return self.control.state(self.last_base if base is None else base)


class Reading(Struct):
    """What one surge price took from its engine for one request."""

    engine: Engine
    multiplier: float
    base: Decimal
    base_at: Callable[[float], Decimal | None]
    per_client: int | None  # the route's own, before the engine's

    def commit(self, now: float) -> None:
        engine = self.engine
        engine.base_at, engine.last_base = self.base_at, self.base
        engine.control.move_to(self.multiplier)
        engine.recent.note(self.multiplier, now)
        engine.note_request()


class EngineSpec(NamedTuple):
    """What one surge price asks of its engine."""

    name: str | None
    tuning: Tuning
    per_client: int | None
    least_base: Decimal
    base_at: Callable[[float], Decimal | None]


class Engines:
    """Nothing that is done often goes through them all, since there may be thousands."""

    def __init__(
        self, clock: Callable[[], float], per_client: int | None, quote_ttl: float
    ) -> None:
        self.clock, self.per_client, self.quote_ttl = clock, per_client, quote_ttl
        self._lock = threading.Lock()
        self.by_name: dict[str, Engine] = {}
        self._retired: dict[str, Engine] = {}  # no price in force uses these
        self.lifetimes: set[float] = set()  # of their curves
        self.holding: set[Engine] = set()  # those that have had a capacity
        self.drawn_on: set[Engine] = set()  # of those, by this worker since all were last read
        self.loads = Loads(clock)
        self.to_share: set[Engine] = set()  # requests have come for these since the last round
        self.to_read: set[Engine] = set()  # requests are waiting for these
        self.to_show: set[Engine] = set()  # their status may have changed since it was last shown
        # The lists of engines with demand, as they were last read.
        self.listed: dict[tuple[str, str], int] = {}
        self.listed_at = 0.0
        self.listed_in = 0  # the tick of `loads`
        # A reading must know which of our own counts the store has, so none overlaps a write.
        self.using_the_store = PerProcess(threading.Lock)
        # Has a job done, and waits for it as long as a 402 may. A shop puts its own here.
        self.with_store: Callable[[StoreJob], Flow[None]] = _without_a_store

    def get_or_add(self, spec: EngineSpec, default_name: str) -> Engine:
        name = spec.name or default_name
        with self._lock:
            engine = self.by_name.get(name)
            if engine and not spec.name and engine.tuning != spec.tuning:
                if _is_one_capacity(engine.tuning, spec.tuning):
                    return engine
                # A price function returned another curve than it did before.
                name = f"{name} ({hash(spec.tuning[:5]) & 0xFFFFFF:06x})"
                engine = self.by_name.get(name)
            if engine is None:
                engine = self._add(name, spec)
            elif spec.tuning not in (engine.tuning, DEFAULT_CURVE):
                if engine.tuning != DEFAULT_CURVE:
                    raise ConfigError(
                        f"the surge engine {excerpt(name)} has two sets of settings; give them once"
                    )
                self._retune(engine, spec.tuning)
            if spec.per_client is not None:
                engine.per_client = spec.per_client
            return engine

    def tune(self, name: str, tuning: Tuning | None) -> Engine | None:
        """Give the engine of that name, if there is one, another tuning. Its demand is read again."""
        with self._lock:
            engine = self.by_name.get(name) or self._retired.pop(name, None)
            if engine:
                self.by_name[name] = engine
                self.to_show.add(engine)
                if tuning and tuning != engine.tuning:
                    self._retune(engine, tuning)
            return engine

    def retire(self, engine: Engine) -> None:
        """It leaves the status. What it has quoted is kept, should it come back."""
        with self._lock:
            self._retired[engine.name] = self.by_name.pop(engine.name, engine)
            self.to_show.add(engine)

    def _set_tuning(self, engine: Engine, tuning: Tuning) -> None:
        if isinstance(tuning, Capacity):
            engine.tuning, engine.control = tuning, Holding(tuning, self.loads)
            self.holding.add(engine)
        else:
            engine.tuning, engine.control = tuning, Demand(tuning, self.clock)
            self.lifetimes.add(tuning.lifetime)

    def _retune(self, engine: Engine, tuning: Tuning) -> None:
        self._set_tuning(engine, tuning)
        self.to_show.add(engine)
        self.listed, self.listed_at = {}, 0.0

    def _add(self, name: str, spec: EngineSpec) -> Engine:
        if len(self.by_name) >= MAX_ENGINES:
            raise ConfigError(
                f"there are over {MAX_ENGINES} surge engines; do not name them after requests"
            )
        engine = Engine(self, name, spec.least_base)
        engine.base_at = spec.base_at
        self._set_tuning(engine, spec.tuning)
        self.by_name[name] = engine
        self.to_show.add(engine)
        self.listed_at = 0.0
        return engine

    def status(self, most: int) -> dict[str, dict[str, object]]:
        engines = list(self.by_name.values())[:most]
        return {engine.name: status_of(engine.state(self.clock())) for engine in engines}


def _is_one_capacity(first: Tuning, second: Tuning) -> bool:
    """A function may give each request another max, and must not get another bucket by that."""
    return (
        isinstance(first, Capacity) and isinstance(second, Capacity) and first.rate == second.rate
    )


def take_all(waiting: set[T]) -> list[T]:
    """One thread at a time may take. What others add meanwhile is taken, or left for the next time."""
    return [waiting.pop() for _ in range(len(waiting))]


def _without_a_store(job: StoreJob) -> Flow[None]:
    yield from ()
