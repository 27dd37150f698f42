"""Which of an app's routes the configured ones reach, and which paid work is left within free reach."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

from ...checkout.route import Route
from ...web.patterns import ANY_METHOD, Pattern, segments_of
from .app_routes import AppRoute, AppRoutes

_USUAL_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_MAX_NAMED = 4


class Coverage:
    """`root` is the prefix that the app is served under, which a configured route may include."""

    def __init__(
        self, configured: Sequence[tuple[Pattern, Route]], app: AppRoutes, root: str
    ) -> None:
        self._app = app
        self.dead: dict[Route, Pattern] = {}
        self._covered_by: dict[Pattern, Route] = {}  # the first, which takes its requests
        self._partly_priced: set[Pattern] = set()
        for pattern, route in configured:
            spellings = [pattern, *_without_root(pattern, root)]
            reached = [self._note(spelling, route) for spelling in spellings]
            if not any(reached):
                self.dead[route] = pattern

    def _note(self, pattern: Pattern, route: Route) -> bool:
        reached = self._app.overlapping(pattern)
        parts = [
            part
            for found in reached
            for part in _by_method(found)
            if pattern.overlaps(part.pattern)
        ]
        covered = [part.pattern for part in parts if pattern.covers(part.pattern)]
        for part in covered:
            self._covered_by.setdefault(part, route)
        if not (covered or route.free):
            self._partly_priced.update(_narrowest([part.pattern for part in parts]))
        return bool(reached)

    def leaks(self) -> Iterator[str]:
        """A warning for each view that has a price on one way to it, and none on another."""
        by_view: dict[Hashable, list[AppRoute]] = defaultdict(list)
        for route in self._app.all:
            if route.view is not None:
                by_view[route.view] += _by_method(route)
        for ways in by_view.values():
            priced = [way for way in ways if self._has_price(way)]
            unpriced = [way for way in ways if not (way.in_code or way.pattern in self._covered_by)]
            if priced and unpriced:
                yield _leak(priced[0], unpriced)

    def _has_price(self, way: AppRoute) -> bool:
        # Behind a free configured route, a price in code still holds.
        covering = self._covered_by.get(way.pattern)
        is_configured = covering is not None and not covering.free
        return is_configured or way.charges_in_code or way.pattern in self._partly_priced


def _leak(priced: AppRoute, unpriced: list[AppRoute]) -> str:
    advice = 'give that a price, or "$0" if it is meant to be free'
    if priced in unpriced:
        return f"only some paths of {priced.name} have a price, and the rest are free; {advice}"
    names = list(dict.fromkeys(way.name for way in unpriced))
    listed = ", ".join(names[:_MAX_NAMED]) + (" and more" if len(names) > _MAX_NAMED else "")
    return f"the view of {priced.name} has a price there, but is free at {listed}; {advice}"


def _by_method(route: AppRoute) -> list[AppRoute]:
    if route.pattern.method != ANY_METHOD:
        return [route]
    return [route._replace(pattern=route.pattern._replace(method=name)) for name in _USUAL_METHODS]


def _narrowest(patterns: list[Pattern]) -> list[Pattern]:
    """Without the catch-alls, which get only what the others leave."""
    return [
        wide
        for wide in patterns
        if not any(wide.covers(other) and not other.covers(wide) for other in patterns)
    ]


def _without_root(pattern: Pattern, root: str) -> Iterator[Pattern]:
    prefix = segments_of(root)
    if not prefix:
        return
    start = Pattern(pattern.method, root, tuple(prefix), "rest")
    if start.overlaps(pattern):
        yield pattern._replace(segments=pattern.segments[len(prefix) :])


def may_be_under_a_prefix(pattern: Pattern, app: AppRoutes) -> bool:
    """Whether it would match if the app were served under the first part of its path."""
    tails = (pattern.segments[length:] for length in range(1, len(pattern.segments)))
    return any(app.overlapping(pattern._replace(segments=tail)) for tail in tails)
