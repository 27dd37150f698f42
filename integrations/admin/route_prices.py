"""The admin API's operations on the prices of routes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from pydantic import BaseModel, Field, WithJsonSchema

from x402_pricing.errors import ConfigError, RequestError
from x402_pricing.shop.for_operators import Strict

from .operations import ApiCall, ApiError, Operation, Page, checked

RouteName = Annotated[str, Field(min_length=1, max_length=2000)]


class RoutePrice(Strict):
    route: RouteName
    price: Annotated[Any, WithJsonSchema({"type": ["string", "number", "object"]})]


class WhichRoute(BaseModel):
    route: RouteName
    id: str = ""


@contextmanager
def _as_api_errors() -> Iterator[None]:
    try:
        yield
    except RequestError as error:
        raise ApiError(error.status, error.message, "route") from None
    except ConfigError as error:
        param = ".".join(map(str, error._keys)) or "route"
        raise ApiError(400, f"{param}: {error}", param) from None


def _list(call: ApiCall) -> dict[str, object]:
    rows = call.shop.routes.prices().listed()
    page: dict[str, object] = call.query.listing("route_prices", call.query.of(rows), len(rows))
    return page


def _put(call: ApiCall) -> dict[str, object]:
    given = checked(RoutePrice, call.body)
    with _as_api_errors():
        row, warnings = call.shop.routes.prices().put(given.route, given.price, call.actor)
    return row | {"warnings": warnings} if warnings else row


def warnings_for(call: ApiCall) -> list[str]:
    """Those that the same call would get as a PUT."""
    given = checked(RoutePrice, call.body)
    with _as_api_errors():
        return call.shop.routes.prices().check(given.route, given.price).warnings


def _delete(call: ApiCall) -> dict[str, object]:
    with _as_api_errors():
        call.shop.routes.prices().delete(call.query.route, call.query.id, call.actor)
    return {"message": "The route has its configured price again"}


_PATH = "/api/route-prices"
OPERATIONS = (
    Operation("GET", _PATH, "List route prices, oldest first", _list, query=Page),
    Operation(
        "PUT",
        _PATH,
        "Set a route price",
        _put,
        body=RoutePrice,
        example={"route": "GET /weather", "price": "$0.02"},
    ),
    Operation("DELETE", _PATH, "Go back to the configured price", _delete, query=WhichRoute),
)
