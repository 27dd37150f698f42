"""Which of an app's routes gets a request."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from fastapi import routing
from starlette.routing import Host, Match, Mount
from starlette.types import Scope

from .._shared.apps import apps_behind
from ..starlette.framework import original


class Routed(NamedTuple):
    operation: Any
    prefix: str  # of the mounts on the way to it, as they are written
    path_params: dict[str, object]


def operations(app: object) -> Iterator[Any]:
    """Newer versions of FastAPI keep an included router whole, and give its routes with their context."""
    with_contexts = getattr(routing, "iter_route_contexts", iter)
    found: Iterator[Any] = with_contexts(getattr(app, "routes", ()))
    return found


def operation_in(scope: Scope) -> Any:
    """Once it has been routed. An included router's dependencies are on a copy of the route."""
    return scope.get("fastapi", {}).get("effective_route_context") or scope.get("route")


def find_operation(app: object, method: str, host: str, path: str, root: str) -> Routed | None:
    """`path` begins with `root`. With a slash more or less too, since the middleware may follow that redirect."""
    headers = [(b"host", host.encode("latin-1", "replace"))]
    scope = {"type": "http", "method": method, "root_path": root, "headers": headers}
    other_path = path.rstrip("/") if path.endswith("/") else f"{path}/"
    return _find(app, scope | {"path": path}, "") or _find(app, scope | {"path": other_path}, "")


def _find(app: object, scope: Scope, prefix: str) -> Routed | None:
    for operation in operations(app):
        match, more = operation.matches(scope)
        if match is not Match.FULL:
            continue
        if not isinstance(original(operation), Mount | Host):
            return Routed(operation, prefix, more.get("path_params", {}))
        inside = apps_behind(operation.app)
        prefix += getattr(operation, "path", None) or ""
        return _find(inside[0].app, {**scope, **more}, prefix) if len(inside) == 1 else None
    return None
