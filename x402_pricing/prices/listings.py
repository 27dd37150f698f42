"""The passes that a route sells, each with its name and its places."""

from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from .access_pass import AccessPass
from .base import Price
from .managed import Managed
from .places import Place, Reached, digest, walk_places

WHOLE_ROUTE = ""


class Listing(NamedTuple):
    name: str
    price: Price
    places: Sequence[Place]
    words: Sequence[Sequence[str]]  # of the way to each place
    name_by_position: str | None  # as store format 1 had it

    @property
    def rules(self) -> set[str]:
        return {place.rule for place in self.places}

    @property
    def rule(self) -> str:
        """What a quote remembers it by, should the rules change before that is paid."""
        place = self.places[0]
        return place.rule if place.when or place.unless else WHOLE_ROUTE

    @property
    def least(self) -> Decimal:
        return self.price.bounds().least


def list_passes(price: Price, route_name: str, default_price: Price) -> list[Listing]:
    """A pass with no name is named by its places, so that it has the same name only while it means the same."""
    ways: defaultdict[Price, list[Reached]] = defaultdict(list)
    for reached in walk_places(Reached(price, Place(route_name)), default_price):
        part = reached.price
        if isinstance(part, AccessPass) or (isinstance(part, Managed) and part.is_fee):
            ways[part].append(reached)
    in_order = [part for part in dict.fromkeys(price.walk()) if isinstance(part, AccessPass)]
    by_position: dict[Price, str] = {
        part: f"{route_name} #{number}" if number > 1 else route_name
        for number, part in enumerate(in_order, 1)
    }
    listings = []
    for part, reached_by in ways.items():
        places = [reached.place for reached in reached_by]
        given = part.subject if isinstance(part, Managed) else getattr(part, "name", None)
        name = given or f"{route_name} #{digest(places)}"
        words = [reached.words for reached in reached_by]
        listings.append(Listing(name, part, places, words, by_position.get(part)))
    return listings
