"""What the middleware knows of Werkzeug's dispatcher and exceptions. An app imports nothing from here."""

from collections.abc import Iterable
from typing import Any

from x402_pricing.errors import RequestError

from ._shared.framework import Framework, refusal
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

    def refusal_in(self, error: Any) -> RequestError | None:
        if not is_a(error, "werkzeug.exceptions", "HTTPException"):
            return None
        if error.response is None:
            return refusal(error.code or 500, error.description, error.get_headers())
        response = error.response
        detail = response.get_json(silent=True) or response.get_data(as_text=True)
        return refusal(response.status_code, detail, response.headers.to_wsgi_list())


FRAMEWORK = _Werkzeug()
