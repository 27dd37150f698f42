"""The passes that a route sells, and where in its price, in a form that is stored and outlasts that price."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from hashlib import blake2b
from typing import Any, NamedTuple

from ..documents.unquoted import Unquoted
from ..errors import RequestError
from ..flow import Flow
from ..values.hours import Hours
from ..values.money import plain, to_number
from .base import Price
from .context import PriceContext
from .kinds.access_pass import AccessPass
from .kinds.fallback import WithFallback
from .kinds.fits import Fit
from .kinds.managed import Managed
from .kinds.match import NO_RULE, Match, Rule
from .kinds.schedule import NO_WINDOW, Schedule

# Conditions that rest on a price, and so cannot be tested once that is gone.
_PRICEABLE, _UNPRICEABLE = '{"priceable":true}', '{"priceable":false}'
WHOLE_ROUTE = ""


class Place(NamedTuple):
    """The requests of a route that meet every condition in `when`, and none in `unless`. A condition is JSON."""

    route: str
    when: Sequence[str] = ()
    unless: Sequence[str] = ()

    @property
    def rule(self) -> str:
        """It stays the same while the rules around this one change."""
        return digest([self.route, sorted(self.when)])

    def holds(self, context: PriceContext) -> Flow[bool]:
        wanted = [(each, True) for each in self.when] + [(each, False) for each in self.unless]
        try:
            for condition, must_be_met in wanted:
                is_met = yield from _is_met(json.loads(condition), context)
                if is_met != must_be_met:
                    return False
        except RequestError:  # it would have been refused, not sold a pass
            return False
        return True


class Reached(NamedTuple):
    """A part of a price, and the way to it."""

    price: Price
    place: Place
    words: tuple[str, ...] = ()  # as `choices_in` gives them


def digest(value: object) -> str:
    return blake2b(json.dumps(value).encode(), digest_size=6).hexdigest()


def walk_places(start: Reached, default_price: Price) -> Iterator[Reached]:
    yield start
    for branch in _branches(start, default_price):
        yield from walk_places(branch, default_price)


def wallet_places(price: Price, default_price: Price) -> list[tuple[str, list[str], list[str]]]:
    """Each wallet that a rule names, with the conditions that a request must meet for it, and must not."""
    found = []
    for at in walk_places(Reached(price, Place("")), default_price):
        rules = at.price.rules if isinstance(at.price, Match) else ()
        for rule, (_, place, _) in zip(rules, _branches(at, default_price), strict=False):
            if rule.pay_to:
                found.append((rule.pay_to, sorted(place.when), sorted(place.unless)))
    return sorted(found)


def choices_in(steps: Sequence[str]) -> list[str]:
    """The steps that say which way a request went, without the numbers of rules."""
    choices = []
    for step in steps:
        if step.startswith("rule "):
            choices.append(step.partition(": ")[2][:180])  # as short as any step is cut
        elif step.startswith("fallback: "):
            choices.append("fallback")
        elif step.startswith("window ") or step in (NO_RULE, NO_WINDOW):
            choices.append(step)
    return choices


def _branches(at: Reached, default_price: Price) -> Iterator[Reached]:
    price, place = at.price, at.place
    if isinstance(price, Match):
        options = [(r.price, _rule_as_json(r), f"rule 1: {r.text}") for r in price.rules]
        options.append((price.fallback or default_price, "", NO_RULE))
    elif isinstance(price, Schedule):
        options = [
            (each, _hours_as_json(hours), f"window {hours}") for hours, each in price.windows
        ]
        options.append((price.fallback or default_price, "", NO_WINDOW))
    elif isinstance(price, WithFallback):
        options = [(price.price, _PRICEABLE, ""), (price.fallback, _UNPRICEABLE, "fallback: ")]
    else:
        options = [(part, "", "") for part in price.parts()]
    earlier: list[str] = []
    for option, condition, step in options:
        when = (*place.when, condition) if condition else place.when
        inner = Place(place.route, when, (*place.unless, *earlier))
        yield Reached(option, inner, (*at.words, *choices_in([step])))
        if condition:
            earlier.append(condition)


def _rule_as_json(rule: Rule) -> str:
    where = {source: _plain(expected) for source, expected in rule.where.items()}
    return json.dumps({"where": where}, sort_keys=True)


def _hours_as_json(hours: Hours) -> str:
    zone = {"zone": hours.zone} if hours.zone else {}
    return json.dumps({"hours": sorted(hours.of_week), **zone})


def _plain(expected: object) -> object:
    if isinstance(expected, list | tuple | set | frozenset):
        return sorted(map(_plain, expected), key=json.dumps)
    if isinstance(expected, Mapping):
        return {str(name): _plain(limit) for name, limit in expected.items()}
    if isinstance(expected, Unquoted):
        return {"unquoted": str(expected)}
    number = None if isinstance(expected, str | bool) else to_number(expected)
    return expected if number is None else {"number": plain(number)}


def _expected(stored: Any) -> object:
    if isinstance(stored, list):
        return [_expected(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "unquoted" in stored:
        return Unquoted(stored["unquoted"])
    if "number" in stored:
        return to_number(stored["number"])
    return {name: _expected(limit) for name, limit in stored.items()}


def _is_met(condition: Mapping[str, Any], context: PriceContext) -> Flow[bool | None]:
    """None if that is in doubt."""
    if "hours" in condition:
        hours = Hours("", frozenset(condition["hours"]), condition.get("zone", ""))
        return hours.include(context.now())
    if "where" not in condition:
        return False
    where = {source: _expected(stored) for source, stored in condition["where"].items()}
    fit, _ = yield from Rule(where, 0, None).fit(context.reader)
    return {Fit.YES: True, Fit.NO: False}.get(fit)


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
