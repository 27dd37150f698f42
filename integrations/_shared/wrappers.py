"""Looking through middleware and decorators, whatever they call the thing that they wrap."""

import inspect
import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from .framework import frameworks_in_use

_MAX_LAYERS = 500
_USUAL_NAMES = ("app", "wsgi_app", "asgi_app", "application", "wsgi_application", "_app")


def layers(outermost: object, is_last: Callable[[object], bool]) -> Iterator[object]:
    """An app and all that it may pass a request on to, nearest first, but nothing inside an `is_last`."""
    return _walk(outermost, lambda layer: [] if is_last(layer) else _wrapped_by(layer))


def _walk(outermost: object, inside: Callable[[object], list[object]]) -> Iterator[Any]:
    seen, waiting = {id(outermost): outermost}, deque([outermost])
    while waiting and len(seen) <= _MAX_LAYERS:
        layer = waiting.popleft()
        yield layer
        for inner in inside(layer):
            if id(inner) not in seen:
                seen[id(inner)] = inner
                waiting.append(inner)


def _wrapped_by(layer: Any) -> list[object]:
    if (known := _known_inside(layer)) is not None:
        return known
    held = held_by(layer)
    for name in _USUAL_NAMES:
        # An extension may keep the app itself beside what it wraps.
        if callable(held.get(name)) and _known_inside(held[name]) is None:
            return [held[name]]
    values = list(held.values())
    values += [item for value in values if type(value) is dict for item in value.values()]
    return [value for value in values if callable(value)]


def _known_inside(layer: object) -> list[object] | None:
    answers = (framework.inside(layer) for framework in frameworks_in_use())
    return next((answer for answer in answers if answer is not None), None)


def held_by(wrapper: Any) -> dict[str, Any]:
    """What it keeps, by name. This runs none of its code, since it may be a proxy."""
    kind = type(wrapper)
    if issubclass(kind, type):
        return {}
    if kind is MethodType:
        return {"self": wrapper.__self__, **held_by(wrapper.__func__)}
    held: dict[str, Any] = {}
    with suppress(AttributeError):
        held |= object.__getattribute__(wrapper, "__dict__")
    for name in getattr(kind, "__slots__", ()):
        with suppress(AttributeError):
            held[name] = object.__getattribute__(wrapper, name)
    if issubclass(kind, partial):
        held |= {str(place): part for place, part in enumerate((wrapper.func, *wrapper.args))}
        held |= wrapper.keywords
    if kind is FunctionType:
        for name, cell in zip(wrapper.__code__.co_freevars, wrapper.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                held[name] = cell.cell_contents
    return held


def decorators_of(view: object) -> Iterator[Any]:
    """A view and what it wraps, from the outside in."""
    return _walk(view, _decorated_by)


def identity_of(view: Any) -> Hashable:
    """Equal for one function under any decorators. A bound method is made anew each time that it is named."""
    innermost = inspect.unwrap(view)
    return innermost if inspect.ismethod(innermost) else id(innermost)


def _decorated_by(layer: Any) -> list[object]:
    if _known_inside(layer) is not None:
        return []
    wrapped = getattr(layer, "__wrapped__", None)
    if wrapped is not None:
        return [wrapped]
    # Without `functools.wraps`, a decorator is known by passing on whatever arguments it gets.
    code = getattr(layer if inspect.isroutine(layer) else type(layer).__call__, "__code__", None)
    passes_on = code is None or code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return [value for value in held_by(layer).values() if callable(value)] if passes_on else []


def is_a(layer: object, module: str, name: str) -> bool:
    """Whether it is of that class, without importing a framework that the app does not use."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and issubclass(type(layer), kind)


def takes(app: Any, count: int) -> bool:
    """Whether it can be called with so many arguments: two for WSGI, and three for ASGI."""
    try:
        inspect.signature(app, follow_wrapped=False).bind(*range(count))
    except ValueError:  # it does not say
        return True
    except TypeError:
        return False
    return True
