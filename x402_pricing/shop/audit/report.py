"""Checking a shop's prices against the routes of an app that it sells for."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from ...checkout.route import Route
from ...errors import log
from ...web.patterns import Pattern
from .app_routes import AppRoutes, Survey
from .coverage import Coverage, may_be_under_a_prefix

_MAX_DEAD_NAMED = 20
_MAX_ROOTS = 16  # a proxy's header may set the prefix


class Audit:
    """`take_survey` is called once, as late as can be. It gives None for an app whose routes are hidden."""

    def __init__(
        self,
        take_survey: Callable[[], Survey | None],
        configured: Sequence[tuple[Pattern, Route]] = (),
        siblings: "Iterable[Audit]" = (),
    ) -> None:
        """`siblings` are the audits of every app that shares the shop."""
        self._configured = configured
        self._siblings = siblings
        self._take_survey = take_survey
        self._coverage_by_root: dict[str, Coverage] = {}
        self._logged: set[str] = set()

    @cached_property
    def _survey(self) -> Survey | None:
        try:
            return self._take_survey()
        except Exception:
            log.exception("the app's routes could not be read, so its prices were not checked")
            return None

    @cached_property
    def app_routes(self) -> AppRoutes:
        return AppRoutes(self._survey.routes if self._survey else ())

    def _coverage(self, root: str) -> Coverage:
        coverage = self._coverage_by_root.get(root)
        if coverage is None:
            coverage = Coverage(self._configured, self.app_routes, root)
            if len(self._coverage_by_root) < _MAX_ROOTS:
                self._coverage_by_root[root] = coverage
        return coverage

    def dead_routes(self, root: str) -> dict[Route, Pattern]:
        """Those that no app of the shop can answer."""
        siblings = list(self._siblings)  # another thread may add one
        if any(audit._survey is None for audit in siblings):
            return {}
        dead = self._coverage(root).dead
        for audit in siblings:
            dead_there = audit._coverage(root).dead
            dead = {route: pattern for route, pattern in dead.items() if route in dead_there}
        return dead

    def mistakes(self) -> list[str]:
        return self._survey.mistakes if self._survey else []

    def warnings(self, root: str | None) -> Iterator[str]:
        """With None, the prefix that the app is served under is not known yet."""
        if self._survey is None:
            return
        yield from self._survey.doubts
        dead = [
            (route, pattern)
            for route, pattern in self.dead_routes(root or "").items()
            if not route.free
        ]
        if root is None and any(may_be_under_a_prefix(p, self.app_routes) for _, p in dead):
            return
        for route, pattern in dead[:_MAX_DEAD_NAMED]:
            nearest = self.app_routes.nearest(pattern)
            hint = f"the nearest is {nearest.name}" if nearest else "it has none yet"
            yield f"{route.name} matches no route of the app, so it charges for nothing; {hint}"
        if len(dead) > _MAX_DEAD_NAMED:
            yield f"{len(dead) - _MAX_DEAD_NAMED} more routes match no route of the app"
        yield from self._coverage(root or "").leaks()
        yield from filter(None, map(self._socket_warning, self._survey.sockets))

    def _socket_warning(self, socket: Pattern) -> str | None:
        configured = [each for each in self._configured if each[0].overlaps(socket)]
        opening = socket._replace(method="GET")
        if any(route.free and pattern.is_same_route(opening) for pattern, route in configured):
            return None
        advice = f'if it is meant to be free, give "GET {socket.path}" the price "$0" under routes'
        for _, route in configured:
            if not route.free:
                return f"the WebSocket at {socket.path} is refused, since {route.name} has a price; {advice}"
        for in_app in self.app_routes.overlapping(socket):
            if in_app.charges_in_code and in_app.pattern.is_same_route(socket):
                return f"{in_app.name} has a price, but the WebSocket at its path is free; {advice}"
        return None

    def report(self, root: str | None) -> None:
        """Log what has not been logged yet."""
        for level, texts in (
            (logging.ERROR, self.mistakes()),
            (logging.WARNING, self.warnings(root)),
        ):
            for text in texts:
                if text not in self._logged:
                    self._logged.add(text)
                    log.log(level, "%s", text)
