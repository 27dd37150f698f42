"""Sharing surge demand with the other workers, and the multipliers that this one has quoted.

The multipliers are the fields of counters in the store, in a group for each `quote_ttl`. A worker reads
them only for a payment that comes without a quote.
"""

import secrets
import time
from collections.abc import Iterable

from ...store.base import Store, Tally
from .recent_quotes import TICKS, Quoted
from .registry import Engine, Engines

_READ_QUOTES_EVERY = 0.3  # seconds: an unverified payment is enough to ask for it


def share_demand(engines: Engines, store: Store, only_new: bool = False) -> None:
    """With `only_new`, it leaves out the engines that have had no request since the last time."""
    every = list(engines.by_name.values())
    sharing = [engine for engine in every if engine.demand.has_unshared or not only_new]
    if not sharing:
        return
    totals = store.tally([_tally(engine) for engine in sharing])
    for engine, counts in zip(sharing, totals, strict=True):
        expired = engine.demand.learn({int(bucket): count for bucket, count in counts.items()})
        engine.expired_buckets = [str(bucket) for bucket in expired]


def _tally(engine: Engine) -> Tally:
    # If the store fails, these counts are lost to the other workers. A late batch could count twice.
    counts = {str(bucket): count for bucket, count in engine.demand.take_unshared().items()}
    curve = engine.demand.curve
    name = f"demand:{curve.bucket:g}:{engine.name}"
    return Tally(name, counts, engine.expired_buckets, curve.window + curve.bucket + 60, read=True)


def leave_to_parent(engines: Engines) -> None:
    """After a fork."""
    for engine in engines.by_name.values():
        engine.demand.leave_to_parent()
        engine.recent.leave_to_parent()


def share_recent_quotes(engines: Engines, store: Store) -> None:
    if writes := [tally for engine in list(engines.by_name.values()) for tally in _writes(engine)]:
        store.tally(writes)


def learn_recent_quotes(store: Store, engines: Iterable[Engine], now: float) -> None:
    for engine in engines:
        if abs(time.time() - engine.recent.read_at) >= _READ_QUOTES_EVERY:
            engine.recent.read_at = time.time()
            earlier, later = store.tally(_reads(engine, now))
            engine.recent.learn(map(_read_field, [*earlier, *later]))


def _group(engine: Engine, tick: int) -> str:
    return f"quoted:{engine.recent.quote_ttl:g}:{tick // TICKS}:{engine.name}"


def _writes(engine: Engine) -> list[Tally]:
    """A tick's wider range replaces this worker's last one for it."""
    recent, tallies, stored_as = engine.recent, [], {}
    for tick, low, high in recent.take_unshared():
        field = stored_as[tick] = f"{tick} {low!r} {high!r} {secrets.token_hex(4)}"
        replaced = [recent.stored_as[tick]] if tick in recent.stored_as else []
        tallies.append(Tally(_group(engine, tick), {field: 1}, replaced, recent.quote_ttl + 60))
    recent.stored_as = stored_as or recent.stored_as
    return tallies


def _reads(engine: Engine, now: float) -> list[Tally]:
    tick = engine.recent.tick_at(now)
    return [Tally(_group(engine, at), read=True) for at in (tick - TICKS, tick)]


def _read_field(field: str) -> Quoted:
    tick, low, high, _ = field.split()
    return Quoted(int(tick), float(low), float(high))
