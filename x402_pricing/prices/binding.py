"""Giving the parts of a route's price their engines and their names."""

from typing import TypeVar

from ..rates.catalogue import providers
from .access_pass import AccessPass
from .base import Price
from .context import RouteInputs
from .engine_registry import Engines
from .surge import Surge
from .tokens import Tokens

Part = TypeVar("Part", bound=Price)


def bind_price(
    price: Price,
    route_name: str,
    engines: Engines,
    provider_key: str | None,
    upstream_path: str | None,
) -> RouteInputs:
    parts = list(dict.fromkeys(price.walk()))
    surges = _named([part for part in parts if isinstance(part, Surge)], route_name)
    passes = _named([part for part in parts if isinstance(part, AccessPass)], route_name)
    if any(isinstance(part, Tokens) for part in parts):
        providers()  # takes a moment, which is better spent now than in a request
    return RouteInputs(
        name=route_name,
        engines={part: part.engine_in(engines, name) for part, name in surges},
        pass_names=dict(passes),
        provider_key=provider_key,
        upstream_path=upstream_path,
    )


def _named(parts: list[Part], route_name: str) -> list[tuple[Part, str]]:
    """Names that every worker arrives at, and that outlast a restart."""
    return [
        (part, f"{route_name} #{n}" if n > 1 else route_name) for n, part in enumerate(parts, 1)
    ]
