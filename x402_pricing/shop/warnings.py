"""What loads but is probably not meant."""

from collections.abc import Iterator

from ..checkout.route import Route
from ..web.patterns import Pattern
from .route_table import RouteTable


def route_warnings(routes: RouteTable) -> Iterator[str]:
    for position, (pattern, route) in enumerate(routes.configured):
        for wider, earlier in routes.configured[:position]:
            if wider.covers(pattern):
                yield (
                    f"{route.name} can never match: {earlier.name} is declared first and takes its requests; move it up"
                )
                break
        for warning in _price_warnings(route, pattern):
            yield f"{route.name}: {warning}"


def _price_warnings(route: Route, pattern: Pattern) -> Iterator[str]:
    for part in dict.fromkeys(route.price.walk()):
        yield from part.warnings()
        for source in part.sources():
            if source.root == "params" and source.key not in pattern.names:
                yield f"{source} can never match: the route has no such parameter"
        engine = route.inputs.engines.get(part)
        if engine and engine.per_client is None:
            yield "one client's unpaid requests can raise everyone's price; set per_client"
