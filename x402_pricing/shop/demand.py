"""Sharing surge demand with the other workers, through the store."""

from ..prices.engine_registry import Engine, Engines
from ..store.base import Store, Tally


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
