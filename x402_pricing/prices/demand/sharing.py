"""Sharing surge demand with the other workers, and the multipliers that this one has quoted.

The cost follows the requests. A round writes and reads only the engines that have had one since the
last round, and a request that finds its engine's copy too old has it read.

Whoever adds to an engine's demand also adds to its count in a list. So what shows every engine
reads the lists, and then only the engines whose counts have changed.

A capacity's record is written by the sales themselves, so here it is only read.

The multipliers are the fields of counters in the store, in a group for each `quote_ttl`. A worker reads
them only for a payment that comes without a quote.
"""

import math
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import starmap

from ...flow import Flow
from ...store.base import Store, Tally
from .engine import Demand
from .holding import Holding
from .load import tick_at
from .recent_quotes import TICKS, Quoted
from .registry import Engine, Engines, take_all

_READ_LISTS_EVERY = 0.5  # seconds
_READ_QUOTES_EVERY = 0.3  # an unverified payment is enough to ask for it


def is_stale(engine: Engine) -> bool:
    return engine.control.is_stale(time.time())


def catch_up(engines: Engines, engine: Engine) -> Flow[None]:
    """Requests that wait at the same time share one reading."""
    engines.to_read.add(engine)
    return engines.with_store(partial(_learn_awaited, engines))


def catch_up_on_all(engines: Engines) -> Flow[None]:
    if engines.by_name and _are_lists_stale(engines):
        yield from engines.with_store(partial(learn_all_demand, engines, only_if_stale=True))
    if engines.drawn_on:  # so that a worker shows its own sales at once
        yield from engines.with_store(partial(_learn_drawn_on, engines))


def share_demand(engines: Engines, store: Store) -> None:
    """A request may be followed by more, so its engine is read too."""
    with engines.using_the_store.get():
        sharing, now = take_all(engines.to_share), engines.clock()
        curves, tallies = _on_curves(sharing), []
        lists: defaultdict[int, Counter[str]] = defaultdict(Counter)
        for engine, demand in curves.items():
            # If the store fails, these are lost to the other workers. A late batch could count twice.
            counts = {str(at): count for at, count in demand.take_unshared().items()}
            tally = _demand_of(engine, demand)
            tallies.append(tally._replace(add=counts, drop=demand.expired_buckets))
            if counts:
                lists[_span(demand.curve.lifetime)][engine.name] += 1
        quotes = [tally for engine in sharing for tally in _writes(engine)]
        listings = [
            Tally(_list(span, now), names, keep_for=2 * span) for span, names in lists.items()
        ]
        _learn_demand(engines, store, curves, [*tallies, *quotes, *listings])
        _learn_loads(engines, store, sharing)


def learn_all_demand(engines: Engines, store: Store, only_if_stale: bool = False) -> None:
    with engines.using_the_store.get():
        if not engines.by_name or (only_if_stale and not _are_lists_stale(engines)):
            return
        began, now = time.time(), engines.clock()
        tick = tick_at(engines.loads.now())
        engines.drawn_on.clear()
        _learn_loads(engines, store, list(engines.holding))
        spans = set(map(_span, list(engines.lifetimes)))
        # The next list too, for a peer's fast clock.
        lists = [_list(span, now + step * span) for span in spans for step in (-1, 0, 1)]
        found = store.tally([Tally(name, read=True) for name in lists])
        listed = {
            (list_name, name): count
            for list_name, counts in zip(lists, found, strict=True)
            for name, count in counts.items()
            if name in engines.by_name
        }
        names = {name for (_, name), _ in listed.items() - engines.listed.items()}
        _learn(engines, store, list(filter(None, map(engines.by_name.get, names))))
        engines.listed, engines.listed_at, engines.listed_in = listed, began, tick


def _are_lists_stale(engines: Engines) -> bool:
    if engines.holding and engines.listed_in != tick_at(engines.loads.now()):
        return True
    return not 0 <= time.time() - engines.listed_at < _READ_LISTS_EVERY


def _learn_awaited(engines: Engines, store: Store) -> None:
    with engines.using_the_store.get():
        _learn(engines, store, list(filter(is_stale, take_all(engines.to_read))))


def _learn_drawn_on(engines: Engines, store: Store) -> None:
    with engines.using_the_store.get():
        _learn_loads(engines, store, take_all(engines.drawn_on))


def _learn(engines: Engines, store: Store, read: Sequence[Engine]) -> None:
    curves = _on_curves(read)
    _learn_demand(engines, store, curves, list(starmap(_demand_of, curves.items())))
    _learn_loads(engines, store, read)


def _learn_loads(engines: Engines, store: Store, among: Iterable[Engine]) -> None:
    read = {each: control for each in among if isinstance(control := each.control, Holding)}
    if not read:
        return
    began, load_of = engines.loads.now(), engines.loads.read
    loads = store.transact(lambda txn: [load_of(txn, each.name) for each in read], write=False)
    for (engine, holding), load in zip(read.items(), loads, strict=True):
        if holding.learn(load, began):
            engines.to_show.add(engine)


def _on_curves(engines: Iterable[Engine]) -> dict[Engine, Demand]:
    return {each: control for each in engines if isinstance(control := each.control, Demand)}


def _learn_demand(
    engines: Engines, store: Store, read: dict[Engine, Demand], tallies: list[Tally]
) -> None:
    """The first of the tallies are the demand of those that are `read`."""
    if not tallies:
        return
    began = time.time()
    for (engine, demand), counts in zip(read.items(), store.tally(tallies), strict=False):
        expired = demand.learn({int(bucket): count for bucket, count in counts.items()})
        demand.expired_buckets = [str(bucket) for bucket in expired]
        demand.read_at = began
        engines.to_show.add(engine)


def _demand_of(engine: Engine, demand: Demand) -> Tally:
    curve = demand.curve
    name = f"demand:{curve.bucket:g}:{engine.name}"
    return Tally(name, keep_for=curve.window + curve.bucket + 60, read=True)


def _span(lifetime: float) -> int:
    """The seconds that one list takes in. Demand lasts no longer, and a few lists serve every curve."""
    return int(2 ** math.ceil(math.log2(max(lifetime, 60))))


def _list(span: int, moment: float) -> str:
    return f"demanded:{span}:{int(moment // span)}"


def leave_to_parent(engines: Engines) -> None:
    """After a fork."""
    engines.to_share.clear()
    for engine in engines.by_name.values():
        engine.control.leave_to_parent()
        engine.recent.leave_to_parent()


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
