"""Trying a request on the prices without selling anything or moving any of them."""

from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import unquote, urlsplit

from ..errors import ConfigError, RequestError
from ..flow import drive
from ..prices.surge import Surge
from ..values.money import format_rounded, to_units
from ..web.patterns import RouteIndex, parse_pattern
from ..web.request import SampleRequest
from .inquiry import Inquiry
from .route import Route
from .shop import Shop


def explain(
    shop: Shop, method: str, url: str, headers: Iterable[tuple[str, str]], body: bytes, buyer: str | None = None
) -> dict[str, Any]:
    """The price of a request and its steps. Raises `RequestError` where a buyer would be turned away."""
    try:
        parts = urlsplit(url if "://" in url else "http://localhost/" + url.lstrip("/"))
    except ValueError:
        raise RequestError(400, "bad_url", "Write a path such as /weather?city=Oslo.") from None
    request = SampleRequest(method, unquote(parts.path), parts.query, headers, body)
    found = shop.index.find(request.method, request.path, raw_path=parts.path) or _find_inline(shop, request)
    if not found or not isinstance(route := found[0], Route):
        return {"route": None, "price": "$0.00", "scheme": None, "steps": ["no priced route matches"], "accepts": []}
    request.params = found[1]
    inquiry = Inquiry(request, route)
    inquiry.dry_run = True
    if shop.exempt and drive(inquiry.ask(shop.exempt)):
        return {"route": route.name, "price": "$0.00", "scheme": None, "steps": ["exempt"], "accepts": []}
    drive(inquiry.identify())
    inquiry.buyer = buyer or inquiry.buyer
    try:
        offer = shop.lifted(drive(route.price.resolve(inquiry)))
    except RequestError:
        raise
    except Exception as error:
        raise RequestError(500, "price_failed", f"The price failed with {type(error).__name__}: {error}") from error
    payees = route.accepts.payees_for(offer.meter is not None, offer.pay_to)
    accepts = [
        {"network": asset.network, "asset": asset.address, "amount": str(to_units(offer.amount, asset.decimals))}
        | {"payTo": address}
        for asset, address in payees
    ]
    decimals = payees[0].asset.decimals
    on_tab = [f"on a tab of {offer.tab.period}, for a known buyer"] if offer.tab else []
    return {
        "route": route.name,
        "price": format_rounded(offer.amount, decimals),
        "scheme": ("upto" if offer.meter else "exact") if offer.amount else None,
        "steps": [*offer.steps, *on_tab],
        "accepts": accepts if offer.amount else [],
    }


def _find_inline(shop: Shop, request: SampleRequest) -> tuple[Route, dict[str, str]] | None:
    shop.discover()
    index: RouteIndex[Route] = RouteIndex()
    for route in shop.on_sale():
        try:
            index.add(parse_pattern(route.name), route)
        except ConfigError:  # a framework's pattern that ours cannot spell
            continue
    return index.find(request.method, request.path)


def warnings(shop: Shop) -> Iterator[str]:
    """What loads but is probably not meant."""
    patterns = [(name, pattern) for name, (pattern, _) in shop.settings.routes.items()]
    routes = {route.name: route for route in shop.routes}
    for position, (name, pattern) in enumerate(patterns):
        earlier = next((other for other, wider in patterns[:position] if wider.covers(pattern)), None)
        if earlier:
            yield f"{name} can never match: {earlier} is declared first and takes its requests; move it up"
        for part in dict.fromkeys(routes[name].price.walk()):
            yield from (f"{name}: {warning}" for warning in part.warnings())
            for source in part.sources():
                if source.root == "params" and source.key not in pattern.names:
                    yield f"{name}: {source} can never match: the route has no such parameter"
            if isinstance(part, Surge) and routes[name].inputs.engines[part].per_client is None:
                yield f"{name}: one client's unpaid requests can raise everyone's price; set per_client"
