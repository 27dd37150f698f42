"""Surge engines across a change of price. One keeps its name, and so its demand, and takes the new tuning.

An engine's tuning follows from the prices in force alone, so every worker arrives at the same one.
"""

from collections.abc import Iterable, Iterator, Sequence

from ...checkout.route import Route
from ...checkout.services import Services
from ...errors import ConfigError, excerpt
from ...prices.base import Price
from ...prices.binding import BoundPrice, surges_in
from ...prices.demand.engine import DEFAULT_CURVE
from ...prices.demand.registry import Tuning


def check_engines(route: Route, price: Price, routes: Iterable[Route]) -> None:
    """Raises `ConfigError`. Another route's configured tuning counts, since it may go back to that."""
    surges = surges_in(price, route.name, route.services.default_price)
    named = {part.name for part in surges if part.name}
    others = [other for other in routes if other.name != route.name] if named else []
    for name in sorted(named):
        own = {part.tuning for part in surges if part.name == name} - {DEFAULT_CURVE}
        if own and len({*own, *_tunings_given(name, others)}) > 1:
            raise ConfigError(
                f"the surge engine {excerpt(name)} has its settings from another price; "
                "leave them out here, or give this one another name"
            )


def tune_engines(services: Services, route: Route, price: Price, routes: Iterable[Route]) -> None:
    """Before the route takes that price."""
    surges = surges_in(price, route.name, services.default_price)
    former = surges_in(route.bound.price, route.name, services.default_price)
    named = {part.name for part in (*surges, *former) if part.name}
    others = [other for other in routes if other.name != route.name] if named else []
    engines = services.price_inputs.engines
    for name in named:
        own = (part.tuning for part in surges if part.name == name and part.tuning != DEFAULT_CURVE)
        engines.tune(name, next(own, None) or next(_tunings_given(name, others), DEFAULT_CURVE))
    for part, default_name in surges.items():
        engine = engines.tune(part.name or default_name, None if part.name else part.tuning)
        if engine:
            engine.base_at, engine.last_base = part.base.amount_at, part.base.bounds().least
        if engine and not part.name:
            engine.per_client = engines.per_client


def tune_as_configured(services: Services, routes: Sequence[Route]) -> None:
    """The engines with a name, as if no route had a live price."""
    tunings: dict[str, Tuning] = {}
    for route in routes:
        for part in surges_in(route.bound.price, route.name, services.default_price):
            if part.name:
                tunings.setdefault(part.name, DEFAULT_CURVE)
        for part in surges_in(route.definition.price, route.name, services.default_price):
            if part.name and part.tuning != DEFAULT_CURVE:
                tunings[part.name] = part.tuning
    for name, tuning in tunings.items():
        services.price_inputs.engines.tune(name, tuning)


def retire_unused(services: Services, former: BoundPrice, routes: Iterable[Route]) -> None:
    if unused := set(former.inputs.engines.values()):
        for route in routes:
            unused.difference_update(route.bound.inputs.engines.values())
        for engine in unused:
            services.price_inputs.engines.retire(engine)


def _tunings_given(name: str, routes: Iterable[Route]) -> Iterator[Tuning]:
    for route in routes:
        for price in (route.bound.price, route.definition.price):
            surges = surges_in(price, route.name, route.services.default_price)
            for part, default_name in surges.items():
                is_given = part.tuning != DEFAULT_CURVE or not part.name
                if is_given and (part.name or default_name) == name:
                    yield part.tuning
