"""What a pass was sold for, and whether that takes in a request under today's prices.

A pass always opens an offer of its own name. A *scope* decides the rest: what is opened once
rules have been added, moved, rewritten or removed, or a route sells something else.
"""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..flow import Flow
from ..prices.context import PriceContext
from ..prices.listings import Listing
from ..prices.offer import Offer
from ..prices.places import Place, choices_in


class Scope(NamedTuple):
    paid: Decimal
    places: Sequence[Place] = ()
    peers: Sequence[str] = ()  # the rules of the passes that were on sale beside it
    # In place of those two, if all that is known is the steps of its price: the route, and the way taken.
    route: str | None = None
    words: Sequence[str] = ()

    @classmethod
    def from_steps(cls, route: str, name: str, steps: Sequence[str], paid: Decimal) -> "Scope":
        by_function = any(step.startswith("function ") for step in steps)
        if by_function and name.partition(" #")[0] != route:
            return cls(paid)  # only the function knows which requests it meant
        words = choices_in(steps)
        return cls(paid, route=route, words=words) if words else cls(paid, [Place(route)])

    @property
    def routes(self) -> set[str]:
        return {self.route} if self.route else {place.route for place in self.places}

    def dump(self) -> dict[str, object]:
        return self._asdict() | {"paid": str(self.paid)}

    @classmethod
    def load(cls, data: Mapping[str, Any]) -> "Scope":
        places = [Place(*place) for place in data["places"]]
        return cls(Decimal(data["paid"]), places, data["peers"], data["route"], data["words"])

    def opens(self, offer: Offer, context: PriceContext, today: Sequence[Listing]) -> Flow[bool]:
        """`today` is what the request's route has on sale."""
        if context.route.name not in self.routes or not offer.amount:
            return False
        asked = [each for each in today if offer.access and each.name == offer.access.name]
        if self.route:
            return self._opens_by_words(offer, asked, today)
        places = [place for place in self.places if place.route == context.route.name]
        own_rules = {place.rule for place in places}
        asked_rules = {rule for listing in asked for rule in listing.rules}
        was_sold_for_it = False
        for place in places:
            was_sold_for_it = was_sold_for_it or (yield from place.holds(context))
        if not was_sold_for_it:  # it may have come to the same rule, now that another is gone
            return bool(asked_rules & own_rules) and offer.amount <= self.paid
        if asked_rules & {*own_rules, *self.peers}:
            return True
        # A new rule has taken the request. Beside the pass's own rule, it is a tier of its own if it is dearer.
        successors = [listing for listing in today if listing.rules & own_rules]
        return not successors or offer.amount <= max(
            self.paid, *(each.least for each in successors)
        )

    def _opens_by_words(
        self, offer: Offer, asked: Sequence[Listing], today: Sequence[Listing]
    ) -> bool:
        successors = [listing for listing in today if any(map(self._went_by, listing.words))]
        if successors:
            return any(listing in successors for listing in asked)
        return bool(asked) and offer.amount <= self.paid

    def _went_by(self, way: Sequence[str]) -> bool:
        """Its steps go on, if the pass's own price makes choices."""
        return list(self.words[: len(way)]) == list(way)


class PassCatalogue:
    """The passes on sale, across routes."""

    def __init__(self) -> None:
        self._by_route: list[Sequence[Listing]] = []

    def add(self, listings: Sequence[Listing]) -> None:
        if listings:
            self._by_route.append(listings)

    def scope_of(self, offer: Offer, route: str) -> Scope:
        assert offer.access
        name = offer.access.name
        places: list[Place] = []
        peers: set[str] = set()
        for listings in self._by_route:
            own = [place for each in listings if each.name == name for place in each.places]
            if own:
                places += own
                peers.update(rule for listing in listings for rule in listing.rules)
        if not places:  # a function gave it, or it was quoted before the rules changed
            return Scope.from_steps(route, name, offer.steps, offer.amount)
        return Scope(offer.amount, places, sorted(peers))
