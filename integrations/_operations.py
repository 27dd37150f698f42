"""Walking an app's routes alike in Starlette and in every version of FastAPI."""

import sys
from collections.abc import Iterator
from typing import Any


def operations(app: object) -> Iterator[Any]:
    """Newer versions of FastAPI keep an included router whole, and give its routes with their context."""
    routes = getattr(app, "routes", ())
    with_contexts = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    found: Iterator[Any] = with_contexts(routes)
    return found


def original(operation: Any) -> Any:
    return getattr(operation, "original_route", operation)


def dependencies_of(dependant: object) -> Iterator[Any]:
    """All that FastAPI will call for it."""
    for inner in getattr(dependant, "dependencies", ()):
        yield inner.call
        yield from dependencies_of(inner)
