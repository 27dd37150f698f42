"""Trying a request on the prices without selling anything or moving any of them."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TypeAlias, TypedDict
from urllib.parse import unquote, urlsplit

from ...billing.applying import Due, Way
from ...checkout.dues import due_for, resolve
from ...checkout.outcomes import Visit
from ...checkout.route import Route
from ...documents.nesting import load_json
from ...errors import RequestError, StoreError, excerpt, store_down
from ...flow import drive
from ...prices.offer import Offer
from ...protocol.schemes.offering import scheme_for
from ...values.money import ZERO, format_money, format_rounded, to_units
from ...web.inputs.sent import Input
from ...web.patterns import METHODS, Pattern, read_template
from ...web.request import AppSchema, Request, SampleRequest
from ...web.route_index import RouteIndex
from ...web.tool_request import TOOL, ToolRequest
from ..edges.http import Endpoint
from ..shop import Shop


class Preview(TypedDict):
    route: str | None  # None if no priced route matches, which is not the same as free
    price: str
    scheme: str | None  # None if it is free
    steps: list[str]
    accepts: list[dict[str, str]]


NOT_PRICED = Preview(
    route=None, price="$0.00", scheme=None, steps=["no priced route matches"], accepts=[]
)
Found: TypeAlias = tuple[Route, dict[str, str]]
_AROUND = " \t\r\n\xa0\u200b\ufeff"
_REQUEST_LINE = re.compile(rf"(?is)({'|'.join((*METHODS, TOOL))})\s+(.+?)(?:\s+HTTP/[\d.]+)?")
_SCHEME = re.compile(r"[A-Za-z][\w+.-]*://")
# With no scheme, only these are told from a path that lacks its slash.
_HOST = re.compile(r"(?:localhost|[\w.-]+:\d+|[\w.-]+\.[A-Za-z]{2,}|[\d.]{7,15})/")


def preview(
    shop: Shop,
    method: str,
    url: str,
    headers: Iterable[tuple[str, str]],
    body: bytes,
    buyer: str | None = None,
) -> Preview:
    """The price of a request and its steps. Raises `RequestError` where a buyer would be turned away."""
    request = sample_request(method, url, headers, body)
    if request.method == TOOL:
        return preview_tool(shop, url, request, buyer)
    found = find_route(shop.index, _known_in_code(shop), request)
    if found is None:
        return _not_priced(shop, request)
    route, request.params = found
    return preview_route(shop, route, request, buyer)


def sample_request(
    method: str, url: str, headers: Iterable[tuple[str, str]], body: bytes
) -> SampleRequest:
    method, url = _as_meant(method, url)
    if not _SCHEME.match(url):
        url = f"http://{url}" if _HOST.match(url) else "http://localhost/" + url.lstrip("/")
    try:
        parts = urlsplit(url)
    except ValueError:
        raise RequestError(400, "bad_url", "Write a path such as /weather?city=Oslo.") from None
    request = SampleRequest(method, unquote(parts.path), parts.query, headers, body)
    request.raw_path = parts.path
    return request


def _as_meant(method: str, url: str) -> tuple[str, str]:
    """Of what was typed or pasted. A method in front of the address wins."""
    url = url.strip(_AROUND)
    if url[:1] + url[-1:] in ('""', "''", "``", "<>"):
        url = url[1:-1].strip(_AROUND)
    line = _REQUEST_LINE.fullmatch(url)
    return (line[1].upper(), line[2]) if line else (method.strip().upper(), url)


def _not_priced(shop: Shop, request: SampleRequest) -> Preview:
    hints = shop.routes.prices().hints(request.method, request.path)
    return NOT_PRICED | {"steps": [*NOT_PRICED["steps"], *hints]}


def find_route(
    configured: RouteIndex[Route | Endpoint] | None,
    app_routes: Iterable[tuple[Pattern, Route | None]],
    request: SampleRequest,
    root: str = "",
) -> Found | None:
    """`app_routes` are those of the app under `root`, in its own order, each with its price in code."""
    request.root = root
    path, raw_path = request.path.removeprefix(root), request.raw_path.removeprefix(root)
    route, params = (configured and configured.find(request.method, path, root, raw_path)) or (
        None,
        {},
    )
    if not isinstance(route, Route) or route.free:
        in_code, its_params = _index_of(app_routes).find(request.method, path) or (None, {})
        if in_code:
            return in_code, its_params
    return (route, params) if isinstance(route, Route) else None


def preview_tool(shop: Shop, name: str, sample: SampleRequest, buyer: str | None) -> Preview:
    """The body of `sample` is the arguments."""
    _, name = _as_meant(TOOL, name)
    route = shop.routes.tools.get(name)
    if route is None:
        return _not_priced(shop, sample)
    try:
        arguments = load_json((sample.raw_body or b"").strip() or b"{}")
    except ValueError:
        arguments = None
    if not isinstance(arguments, dict):
        message = 'Write the arguments as a JSON object, such as {"pages": 3}.'
        raise RequestError(400, "malformed_request", message)
    return preview_route(shop, route, ToolRequest(name, arguments, sample), buyer)


def preview_route(shop: Shop, route: Route, request: Request, buyer: str | None) -> Preview:
    request.schema = partial(_through_each, shop.routes.schemas)
    credentials = shop.edge.credentials_of(request)
    visit = Visit(route, route.bound, request, credentials)
    context = visit.context
    if drive(shop.services.callbacks.is_exempt(context.reader)):
        return Preview(route=route.name, price="$0.00", scheme=None, steps=["exempt"], accepts=[])
    key = shop.records.key_with_id(buyer or "")
    is_revoked = key and key["revoked_at"]
    identified = drive(shop.services.identify(context.reader, credentials.keys))
    context.buyer = identified if is_revoked else buyer or identified
    context.has_an_address = False
    try:
        due, _ = drive(due_for(visit, drive(resolve(visit))))
        described = _describe(visit, due)
    except RequestError:
        raise
    except StoreError:
        raise store_down() from None
    except Exception as error:
        raise RequestError(
            500, "price_failed", f"The price failed with {type(error).__name__}: {error}"
        ) from error
    if is_revoked:
        described["steps"].insert(0, "its key is revoked, so it is an unknown buyer")
    elif buyer and key is None and not shop.services.callbacks.identify:
        described["steps"].insert(
            0, f"no key has the id {excerpt(buyer)}; it is priced as a new one"
        )
    return described


def _through_each(schemas: Iterable[AppSchema], reader: object, root: str, sent: Input) -> Input:
    """The first app that has a schema for the request."""
    found = (schema(reader, root, sent) for schema in schemas)
    return next((each for each in found if each is not sent), sent)


def _describe(visit: Visit, due: Due) -> Preview:
    """The price is the request's own. `accepts` is what its 402 would ask for, which may be a bill."""
    route, offer = visit.route, due.offer
    metered = offer.meter is not None
    cost = offer.amount if due.way in (Way.PAY, Way.TAB) else ZERO
    decimals = route.accepts.payees_for(metered, offer.pay_to)[0].asset.decimals
    return Preview(
        route=route.name,
        price=format_money(cost) if due.way is Way.TAB else format_rounded(cost, decimals),
        scheme=scheme_for(metered).name if cost else None,
        steps=[*offer.steps, *_last_steps(visit, due), *route.conditions()],
        accepts=_accepts(route, due.asked) if due.asked else [],
    )


def _last_steps(visit: Visit, due: Due) -> Iterator[str]:
    offer = due.offer
    if due.way is Way.COVERED:
        yield "covered by a pass" if due.held_pass else "covered by an allowance"
    if due.bill:
        yield f"first, the buyer is asked for a bill of {format_money(due.bill.amount)}"
    elif due.way is Way.TAB and offer.tab:
        yield f"put on the buyer's tab of {offer.tab.period}"
    if visit.context.buyer is None and due.way is Way.PAY:
        for each in offer.free_tiers:
            yield f"free for a caller's first {each.requests} in {each.period}"
        if offer.tab:
            yield f"on a tab of {offer.tab.period}, for a known buyer"


def _accepts(route: Route, asked: Offer) -> list[dict[str, str]]:
    payees = route.ways_to_pay(asked).payees_for(asked.meter is not None, asked.pay_to)
    return [
        {
            "network": asset.network,
            "asset": asset.address,
            "amount": str(to_units(asked.amount, asset.decimals)),
            "payTo": address,
        }
        for asset, address in payees
    ]


def _known_in_code(shop: Shop) -> Iterator[tuple[Pattern, Route]]:
    """Lazily, since a configured route often settles it."""
    shop.routes.discover()
    for route in shop.routes.priced_in_code():
        yield read_template(route.definition.method, route.definition.path), route


def _index_of(routes: Iterable[tuple[Pattern, Route | None]]) -> RouteIndex[Route | None]:
    index: RouteIndex[Route | None] = RouteIndex()
    for pattern, route in routes:
        index.add(pattern, route)
    return index
