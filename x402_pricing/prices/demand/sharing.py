"""Sharing surge demand with the other workers, and the multipliers that this one has quoted.

The multipliers are the fields of counters in the store, in a group for each `quote_ttl`. A worker reads
them only while payments come to it without a quote.
"""

import secrets

from ...store.base import Store, Tally
from .recent_quotes import TICKS, Quoted
from .registry import Engine, Engines


def share_demand(engines: Engines, store: Store) -> None:
    sharing = list(engines.by_name.values())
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


def forget_unshared_demand(engines: Engines) -> None:
    """After a fork: those counts are the parent's to share."""
    for engine in engines.by_name.values():
        engine.demand.take_unshared()


def share_recent_quotes(engines: Engines, store: Store) -> None:
    now, every = engines.clock(), list(engines.by_name.values())
    writes = [tally for engine in every for tally in _writes(engine)]
    wanted = [engine for engine in every if _is_wanted(engine, now)]
    reads = [tally for engine in wanted for tally in _reads(engine, now)]
    if not (writes or reads):
        return
    groups = iter(store.tally([*writes, *reads])[len(writes) :])
    for engine in wanted:
        engine.recent.learn(map(_read_field, [*next(groups), *next(groups)]))


def forget_unshared_quotes(engines: Engines) -> None:
    """After a fork: the parent's fields are its own to write and replace."""
    for engine in engines.by_name.values():
        engine.recent.take_unshared()
        engine.recent.stored_as = {}


def _is_wanted(engine: Engine, now: float) -> bool:
    wanted_at = engine.recent.wanted_at
    return wanted_at is not None and abs(now - wanted_at) <= engine.recent.quote_ttl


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
