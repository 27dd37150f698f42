"""Marking the priced views of a Flask app, and finding them again under other decorators."""

import inspect
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import wrapt
from flask import Flask, Request

from x402_pricing.shop.for_web import (
    InCode,
    RouteSpec,
    Survey,
    in_braces,
    with_wildcards,
    working_methods,
)

from .._shared.frames import place_as_decorator
from .._shared.wrappers import decorators_of, held_by, identity_of

# What `@paywall` was written above, and on which line. Flask must never be given one of these bare.
_written_above: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


class Guarded(wrapt.FunctionWrapper):  # type: ignore[type-arg]  # wrapt 2.0 takes none
    def __init__(
        self, view: Callable[..., object], guard: Callable[..., object], spec: RouteSpec
    ) -> None:
        super().__init__(view, guard)
        self._self_spec = spec


class Paywall:
    """What `paywall(...)` gives."""

    def __init__(self, spec: RouteSpec, guard: Callable[..., object]) -> None:
        self.spec, self._guard = spec, guard

    def __call__(self, view: Any) -> Any:
        # Flask-RESTful decorates a bound method anew for each request.
        place = None if inspect.ismethod(view) else place_as_decorator(sys._getframe(1))
        for layer in decorators_of(view) if place else ():
            with suppress(TypeError):  # nothing can refer to it weakly
                _written_above.setdefault(layer, place or "")
        if hasattr(view, "as_view"):
            view.decorators = [*view.decorators, self]
            return view
        return Guarded(view, self._guard, self.spec)


def _guards(view: object) -> Iterator[Guarded]:
    return (layer for layer in decorators_of(view) if type(layer) is Guarded)


def _view_class(view: object) -> Any:
    return next(filter(None, (getattr(f, "view_class", None) for f in decorators_of(view))), None)


def _handler_name(view_class: Any, method: str) -> str:
    names = method.lower(), "get" if method == "HEAD" else ""
    return next((name for name in names if hasattr(view_class, name)), "dispatch_request")


def _price_of(view: object, method: str) -> RouteSpec | None:
    """That of the outermost `paywall` which a request must pass."""
    specs = [guard._self_spec for guard in _guards(view)]
    view_class = _view_class(view)
    if view_class is not None:
        name = _handler_name(view_class, method)
        listed = getattr(view_class, "method_decorators", ())  # Flask-RESTful's
        listed = listed.get(method.lower(), ()) if isinstance(listed, dict) else listed
        around = _guards(inspect.getattr_static(view_class, "dispatch_request", None))
        specs += [guard._self_spec for guard in around]
        specs += [each.spec for each in reversed(listed) if isinstance(each, Paywall)]
        specs += [
            guard._self_spec for guard in _guards(inspect.getattr_static(view_class, name, None))
        ]
    return next(iter(specs), None)


def _misplaced_paywall(app: Flask, view: object) -> str | None:
    """What to change, if `@paywall` stands above the route's decorator, so that Flask has the bare view."""
    if not _written_above or any(True for _ in _guards(view)):
        return None
    for layer in (*decorators_of(view), _view_class(view)):
        place = None
        with suppress(TypeError):
            place = _written_above.get(layer)
        if place and not _is_also_routed_with_its_price(app, layer):
            name = getattr(layer, "__name__", "a view")
            return f"{place}: {name} is routed without its price; put @paywall below the route's decorator"
    return None


def _is_also_routed_with_its_price(app: Flask, bare: object) -> bool:
    """Then the free route may be meant."""
    for view in app.view_functions.values():
        for guard in _guards(view):
            if any(layer is bare for layer in (*decorators_of(guard), _view_class(view))):
                return True
    return False


class PricesOfViews:
    """Those of one app, each looked for once."""

    def __init__(self, app: Flask) -> None:
        self._app = app
        self._known: dict[tuple[str, str], tuple[object, RouteSpec | None, str | None]] = {}

    def of(self, view: object, request: Request) -> RouteSpec | None:
        """Raises `RuntimeError` if it is attached wrongly."""
        key = request.endpoint or "", request.method
        known = self._known.get(key)
        if known is None or known[0] is not view:
            known = view, _price_of(view, request.method), _misplaced_paywall(self._app, view)
            if request.url_rule and request.url_rule.methods:  # otherwise the buyer names them
                self._known[key] = known
        _, spec, mistake = known
        if mistake:
            raise RuntimeError(mistake)
        return spec


def in_code_of(spec: RouteSpec, rule: str) -> InCode:
    """Its route is named without the app's mount prefix."""
    path = in_braces(rule)
    return InCode(spec, path, (id(spec), path))


def survey_views(survey: Survey, prefix: str, app: Flask) -> None:
    # Flask tries the most exact rule first.
    rules = sorted(app.url_map.iter_rules(), key=lambda r: ("<path:" in r.rule, r.rule.count("<")))
    for rule in rules:
        view = app.view_functions.get(rule.endpoint)
        if view is None:
            continue
        mistake = _misplaced_paywall(app, view)
        if mistake:
            survey.mistakes.append(mistake)
        path = prefix + with_wildcards(rule.rule)
        for method in working_methods(rule.methods or ["*"]):
            spec = _price_of(view, method)
            in_code = in_code_of(spec, rule.rule) if spec else None
            survey.add([method], path, _work_of(view, method), in_code)


def _work_of(view: Any, method: str) -> Hashable:
    """Equal for the routes that run the same code."""
    view_class = _view_class(view)
    if view_class is None:
        return identity_of(view)
    held = held_by(inspect.unwrap(view))
    arguments = repr((held.get("class_args"), held.get("class_kwargs")))
    return view_class, _handler_name(view_class, method), arguments
