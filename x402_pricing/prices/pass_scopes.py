"""What a pass was sold for, and whether that takes in a request under today's prices.

A pass opens the very request that bought it, and any offer of its own name. A *scope* decides the
rest: what is opened once rules have been added, moved, rewritten or removed, or a route sells
something else.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..flow import Flow
from ..values.hours import unpack_hours
from ..values.tills import Till
from ..web.fingerprints import RequestMark
from .context import PriceContext
from .kinds.access_pass import item_mark
from .offer import Offer
from .passes_on_sale import WHOLE_ROUTE, Listing, Place
from .sources import Source


class Scope(NamedTuple):
    paid: Decimal
    places: Sequence[Place] = ()
    peers: Sequence[str] = ()  # the rules of the passes that were on sale beside it
    # In place of those two, if they are not known: the route, and the way taken through its price.
    route: str | None = None
    words: Sequence[str] = ()
    request: RequestMark | None = None  # that bought it
    hours: str | None = None  # in which that request was offered it, packed
    item: Sequence[str] | None = None  # as its policy has it, if it is for one value of a source

    @property
    def routes(self) -> set[str]:
        own = (self.route, self.request and self.request.route)
        return {route for route in own if route} | {place.route for place in self.places}

    def dump(self) -> dict[str, object]:
        return self._asdict() | {"paid": str(self.paid)}

    @classmethod
    def load(cls, data: Mapping[str, Any]) -> "Scope":
        places, request = [Place(*place) for place in data["places"]], data.get("request")
        ways = places, data["peers"], data["route"], data["words"]
        limits = data.get("hours"), data.get("item")
        return cls(Decimal(data["paid"]), *ways, request and RequestMark(*request), *limits)

    def opens(self, offer: Offer, context: PriceContext, today: Sequence[Listing]) -> Flow[bool]:
        """`today` is what the request's route has on sale."""
        if context.route.name not in self.routes:
            return False
        if self.item:
            source, mark = self.item
            if item_mark((yield from Source(source).fetch(context.reader))) != mark:
                return False
        if (yield from self._was_bought_by(context)):
            return True
        offer = offer._replace(amount=offer.amount_for_strangers)
        asked = [each for each in today if offer.access and each.name == offer.access.listed_name]
        if self.route:
            return bool(offer.amount) and self._opens_by_words(offer, asked, today)
        places = [place for place in self.places if place.route == context.route.name]
        if not (places and offer.amount):
            return False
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

    def _was_bought_by(self, context: PriceContext) -> Flow[bool]:
        in_time = all(hours.include(context.now()) for hours in unpack_hours(self.hours))
        if not (self.request and self.request.route == context.route.name and in_time):
            return False
        return (
            yield from self.request.fits(context.reader, *context.read, context.shared.disguise)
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
        self._by_route: dict[Hashable, tuple[Sequence[Listing], Collection[str]]] = {}

    def put(self, route: Hashable, listings: Sequence[Listing], owners: Collection[str]) -> None:
        """`owners` are those of the tills that the route's price may pay."""
        if listings or route in self._by_route:
            self._by_route = self._by_route | {route: (listings, owners)}

    def scope_of(
        self, offer: Offer, context: PriceContext, own: Sequence[Listing], till: Till
    ) -> Scope:
        """`own` is what the request's route has on sale, and `till` is what is paid."""
        access = offer.access
        assert access
        request = RequestMark.of(
            context.route.name, context.reader, *context.read, context.shared.disguise
        )
        scope = Scope(offer.amount, request=request, hours=access.hours, item=access.item)
        others = (each for each, owners in self._by_route.values() if till.owner in owners)
        places: list[Place] = []
        peers: set[str] = set()
        for listings in (own, *(each for each in others if each is not own)):
            named = [
                place
                for each in listings
                if each.name == access.listed_name
                for place in each.places
            ]
            if named:
                places += named
                peers.update(rule for listing in listings for rule in listing.rules)
        if places or access.rule is None:  # otherwise it was quoted before the rules changed
            return scope._replace(places=places, peers=sorted(peers))
        if access.rule == WHOLE_ROUTE:
            return scope._replace(places=[Place(request.route)])
        places = [place for each in own for place in each.places if place.rule == access.rule]
        return scope._replace(places=places) if places else scope._replace(route=request.route)
