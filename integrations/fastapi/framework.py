"""FastAPI, as the middleware sees it: Starlette, with dependencies."""

from collections.abc import Iterator
from typing import Any

from x402_pricing.shop.for_web import AppSchema, InCode, ShopHandle, Survey

from ..starlette.framework import StarletteFramework, original
from .dependency import check_out_before_body, in_code_of
from .misuse import review_operation
from .openapi import show_prices
from .parameters import AppParameters
from .routing import operations
from .validation import call_after_validation


class _FastApi(StarletteFramework):
    has_prices_in_code = True
    before_body = staticmethod(check_out_before_body)

    def operations(self, app: Any) -> Iterator[Any]:
        return operations(app)

    def price_in_code(self, survey: Survey, prefix: str, operation: Any) -> InCode | None:
        spec = review_operation(survey, operation)
        return in_code_of(spec, operation, prefix) if spec else None

    def survey(self, survey: Survey, prefix: str, app: Any) -> None:
        super().survey(survey, prefix, app)
        # Those of `app.frontend(...)` are kept apart from the other routes.
        router = getattr(app, "router", app)
        for group in getattr(router, "_iter_low_priority_routes", tuple)():
            for route in getattr(original(group), "routes", ()):
                path = getattr(group, "frontend_prefix", "") + route.path
                survey.add(["GET"], prefix + path.rstrip("/") + "/{path:path}", id(route))

    def schema_of(self, app: Any) -> AppSchema:
        return AppParameters(app)

    def attach(self, handle: ShopHandle, outermost: object, around: object) -> None:
        show_prices(handle, outermost, around)

    def call_before_handlers(self, app: Any) -> bool:
        return call_after_validation() and super().call_before_handlers(app)

    def calls_by_itself(self, operation: Any) -> bool:
        return getattr(operation, "dependant", None) is not None


FRAMEWORK = _FastApi()
