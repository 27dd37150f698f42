"""What the dashboard's page of prices is made from."""

from collections.abc import Callable, Mapping
from typing import Annotated

from pydantic import BaseModel, Field

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_operators import (
    KEYS,
    Override,
    PriceObject,
    Record,
    Shop,
    Strict,
    payment_info,
    preview,
    shown,
)

from .doubts import override_warnings, price_warnings
from .operations import ApiCall, ApiError, Operation, Page, checked
from .route_prices import RoutePrice, warnings_for

_GONE = "No app has this route now."


class RouteFilter(Page):
    search: str = ""


class WhichRoute(BaseModel):
    route: str


class WhichKey(BaseModel):
    id: str = ""


class SampleInput(Strict):
    method: Annotated[str, Field(max_length=20)] = "GET"
    url: Annotated[str, Field(max_length=4000)]
    headers: dict[str, str] = {}
    body: str = ""
    buyer: str = ""


def _described(
    shop: Shop, is_wanted: Callable[[str], bool], page: Page
) -> tuple[list[Record], int]:
    """A page of the routes, and their number. One that is gone is listed while it has a changed price."""
    prices = shop.routes.prices()
    known, changed = prices.known(), {row["route"]: row for row in prices.listed()}
    by_handlers = prices.priced_by_handlers()
    names = list(filter(is_wanted, dict.fromkeys([*known, *by_handlers, *changed])))
    rows = []
    for name in page.of(names):
        live = changed.get(name)
        row: Record = {"route": name, "live": live, "price": "", "range": None, "networks": []}
        row["fixed"] = prices.why_fixed(name) if name in known or name in by_handlers else _GONE
        if name in known and (own := known[name][0].own):
            payees = own.route.definition.payees
            row["price"], row["range"] = own.route.describe(), payment_info(own.route)["price"]
            row["networks"] = sorted({payee.asset.network for payee in payees})
        elif live and not live["problem"]:
            row["price"] = live["description"]
        elif name in known:
            row["price"] = known[name][0].original.words
        rows.append(row)
    return rows, len(names)


def _routes(call: ApiCall) -> object:
    search = call.query.search.lower()
    rows, total = _described(call.shop, lambda name: search in name.lower(), call.query)
    return call.query.listing("routes", rows, total)


def _route(call: ApiCall) -> Record:
    wanted = call.query.route
    rows, _ = _described(call.shop, lambda name: name == wanted, Page())
    if not rows:
        raise ApiError(404, _GONE)
    return rows[0] | {"spelling": call.shop.routes.spelling_of(wanted)}


def _keys(call: ApiCall) -> dict[str, object]:
    keys = call.shop.records.listed(KEYS)
    return {"keys": [shown(key) for key in keys if call.query.id in ("", key["id"])]}


def _try(call: ApiCall) -> Mapping[str, object]:
    sample = checked(SampleInput, call.body)
    try:
        return preview(
            call.shop,
            sample.method,
            sample.url,
            sample.headers.items(),
            sample.body.encode(),
            sample.buyer,
        )
    except RequestError as error:
        return {"refused": error.status, "message": error.message}


def _of_an_override(call: ApiCall) -> list[str]:
    return override_warnings(call.shop, checked(Override, call.body).record())


def _of_a_price(call: ApiCall) -> list[str]:
    return list(price_warnings(call.shop, checked(PriceObject, call.body).record()))


OPERATIONS = (
    # The warnings that saving would give, so that a form can show them first.
    Operation(
        "POST", "/dashboard/warnings/route", "Of a route's price", warnings_for, body=RoutePrice
    ),
    Operation(
        "POST", "/dashboard/warnings/override", "Of an override", _of_an_override, body=Override
    ),
    Operation(
        "POST", "/dashboard/warnings/price", "Of a price object", _of_a_price, body=PriceObject
    ),
    Operation("GET", "/dashboard/routes", "The route table", _routes, query=RouteFilter),
    Operation("GET", "/dashboard/route", "One route, for its form", _route, query=WhichRoute),
    Operation("GET", "/dashboard/keys", "The buyers to pick from", _keys, query=WhichKey),
    Operation("POST", "/dashboard/try", "Explain a request's price", _try, body=SampleInput),
)
