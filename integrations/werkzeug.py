"""What the middleware knows of Werkzeug's dispatcher. An app imports nothing from here."""

from collections.abc import Iterable
from typing import Any

from ._shared.framework import Framework
from ._shared.wrappers import is_a


class _Werkzeug(Framework):
    def app_at(self, layer: object) -> Any:
        is_dispatcher = is_a(layer, "werkzeug.middleware.dispatcher", "DispatcherMiddleware")
        return layer if is_dispatcher else None

    def inside(self, layer: object) -> list[object] | None:
        """Looking into a proxy, such as `current_app`, would run its code."""
        return [] if is_a(layer, "werkzeug.local", "LocalProxy") else None

    def mounts(self, app: Any) -> Iterable[tuple[str, object]]:
        return [("", app.app), *app.mounts.items()]


FRAMEWORK = _Werkzeug()
