"""Trying a request on the prices without selling anything or moving any of them."""

from collections.abc import Iterable
from typing import TypedDict
from urllib.parse import unquote, urlsplit

from ..checkout.route import Route
from ..errors import ConfigError, RequestError
from ..flow import drive
from ..prices.offer import Offer
from ..protocol.route_accepts import scheme_for
from ..values.money import format_rounded, to_units
from ..web.patterns import parse_pattern
from ..web.request import SampleRequest
from ..web.route_index import RouteIndex
from .shop import Shop


class Preview(TypedDict):
    route: str | None
    price: str
    scheme: str | None  # None if it is free
    steps: list[str]
    accepts: list[dict[str, str]]


def preview(
    shop: Shop,
    method: str,
    url: str,
    headers: Iterable[tuple[str, str]],
    body: bytes,
    buyer: str | None = None,
) -> Preview:
    """The price of a request and its steps. Raises `RequestError` where a buyer would be turned away."""
    try:
        parts = urlsplit(url if "://" in url else "http://localhost/" + url.lstrip("/"))
    except ValueError:
        raise RequestError(400, "bad_url", "Write a path such as /weather?city=Oslo.") from None
    request = SampleRequest(method, unquote(parts.path), parts.query, headers, body)
    found = shop.index.find(request.method, request.path, raw_path=parts.path) or _find_in_code(
        shop, request
    )
    route, request.params = found or (None, {})
    if not isinstance(route, Route):
        return _free(None, "no priced route matches")

    context = route.context_for(request)
    context.dry_run = True
    if drive(shop.services.callbacks.is_exempt(context.reader)):
        return _free(route.name, "exempt")
    keys = shop.edge.credentials_of(request).keys
    identified = drive(shop.services.identify(context.reader, keys))
    context.buyer = buyer or identified
    try:
        offer = drive(route.price.resolve(context))
    except RequestError:
        raise
    except Exception as error:
        raise RequestError(
            500, "price_failed", f"The price failed with {type(error).__name__}: {error}"
        ) from error
    return _describe(route, route.lift(offer))


def _free(route_name: str | None, why: str) -> Preview:
    return Preview(route=route_name, price="$0.00", scheme=None, steps=[why], accepts=[])


def _describe(route: Route, offer: Offer) -> Preview:
    metered = offer.meter is not None
    payees = route.accepts.payees_for(metered, offer.pay_to)
    accepts = [
        {
            "network": asset.network,
            "asset": asset.address,
            "amount": str(to_units(offer.amount, asset.decimals)),
            "payTo": address,
        }
        for asset, address in payees
    ]
    on_tab = [f"on a tab of {offer.tab.period}, for a known buyer"] if offer.tab else []
    return Preview(
        route=route.name,
        price=format_rounded(offer.amount, payees[0].asset.decimals),
        scheme=scheme_for(metered) if offer.amount else None,
        steps=[*offer.steps, *on_tab],
        accepts=accepts if offer.amount else [],
    )


def _find_in_code(shop: Shop, request: SampleRequest) -> tuple[Route, dict[str, str]] | None:
    shop.routes.discover()
    index: RouteIndex[Route] = RouteIndex()
    for route in shop.routes.on_sale():
        try:
            index.add(parse_pattern(route.name), route)
        except ConfigError:  # a framework's pattern that ours cannot spell
            continue
    return index.find(request.method, request.path)
