"""What loads but is probably not meant."""

import re
from collections.abc import Iterable, Iterator

from ...checkout.route import Route
from ...errors import excerpt
from ...prices.demand.engine import Curve
from ...prices.kinds.fallback import WithFallback
from ...prices.kinds.free_tier import FreeTier
from ...prices.kinds.tokens import Tokens
from ...prices.quantities import missing_parameters
from ...rates.requests.unknown_names import name_warnings
from ...values.durations import Duration
from ...web.patterns import Pattern
from ..route_table import RouteTable

_LOCAL = re.compile(r"//(localhost|127\.[0-9.]+|\[::1\])(:|$)")


def route_warnings(
    routes: RouteTable, app_routes: Iterable[tuple[Pattern, Route | None]] = ()
) -> Iterator[str]:
    for position, (pattern, route) in enumerate(routes.configured):
        for wider, earlier in routes.configured[:position]:
            if wider.covers(pattern):
                yield (
                    f"{route.name} can never match: {earlier.name} is declared first and takes its requests; move it up"
                )
                break
    tools = ((None, tool) for tool in routes.tools.values())
    for place, priced in (*routes.configured, *app_routes, *tools):
        if priced:
            yield from (f"{priced.name}: {text}" for text in _price_warnings(priced, place))
    routes.discover()
    for route in routes.on_sale():
        yield from route.accepts.warnings()
    yield from _free_tiers_counted_apart(routes.on_sale())
    yield from _sign_in_warnings(routes)


def _sign_in_warnings(routes: RouteTable) -> Iterator[str]:
    origin = routes.tab_route.definition.origin
    if origin and origin.startswith("http:") and not _LOCAL.search(origin):
        yield f"sign_in is {origin}; if buyers reach you over TLS, they cannot sign in until it says https"


def _free_tiers_counted_apart(routes: Iterable[Route]) -> Iterator[str]:
    first: dict[str, tuple[Duration, str]] = {}
    for route in routes:
        for part in route.bound.price.walk():
            if isinstance(part, FreeTier) and part.name:
                period, other = first.setdefault(part.name, (part.period, route.name))
                if period != part.period:
                    yield (
                        f"{route.name}: the free tier {excerpt(part.name)} has another period on "
                        f"{other}, so the two are counted apart; to share a count, give them one period"
                    )


def _price_warnings(route: Route, pattern: Pattern | None) -> Iterator[str]:
    target, shared = route.definition.target, route.services.price_inputs
    for part in dict.fromkeys(route.bound.price.walk()):
        yield from part.warnings()
        if isinstance(part, Tokens):
            path = target.written_path if target else route.name
            yield from name_warnings(part.names, part.provider, path, shared.cards, shared.clock())
        first = part.price if isinstance(part, WithFallback) else None
        if isinstance(first, Tokens) and not first.yields_to_a_fallback(target is not None):
            yield (
                "its fallback would undo model or max, so it is used only if that model has no rates; "
                "remove it, or use allow"
            )
        yield from missing_parameters(part, pattern)
        engine = route.bound.inputs.engines.get(part)
        if engine and isinstance(engine.tuning, Curve) and engine.per_client is None:
            yield "one client's unpaid requests can raise everyone's price; set per_client"
