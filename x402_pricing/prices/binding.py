"""Giving the parts of a route's price their engines and their names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..rates.catalogue import providers
from .base import Price
from .context import RouteInputs
from .engine_registry import Engines
from .listings import Listing
from .surge import Surge
from .tokens import Tokens


def bind_price(
    price: Price,
    route_name: str,
    engines: Engines,
    passes: Sequence[Listing],
    provider_key: str | None,
    upstream_path: str | None,
    example: Callable[[str], Mapping[str, Any]],
) -> RouteInputs:
    parts = list(dict.fromkeys(price.walk()))
    surges = [part for part in parts if isinstance(part, Surge)]
    if any(isinstance(part, Tokens) for part in parts):
        providers()  # takes a moment, which is better spent now than in a request
    return RouteInputs(
        name=route_name,
        # Under names that every worker arrives at, and that outlast a restart.
        engines={
            part: part.engine_in(engines, f"{route_name} #{n}" if n > 1 else route_name)
            for n, part in enumerate(surges, 1)
        },
        pass_names={listing.price: listing.name for listing in passes},
        provider_key=provider_key,
        upstream_path=upstream_path,
        example=example,
    )
