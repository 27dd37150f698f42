"""`check`, `quote` and `schema`: help with an app's prices, without selling anything."""

import json
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING, Annotated

import typer

from x402_pricing.errors import ConfigError, excerpt, log, printable

from .common import TargetArgument, print_table
from .curl_options import HeaderOption, read_body, read_headers

if TYPE_CHECKING:
    from x402_pricing.shop.for_operators import Preview, SampleRequest
    from x402_pricing.shop.for_web import Route

    from .sellers import Seller

_NO_ROUTES = {
    False: "there are no routes; add them under routes, or for prices in code give module:app",
    True: "no route has a price; use priced or @paywall, or give the middleware routes or tools",
}


def check(
    context: typer.Context,
    target: TargetArgument,
    live: Annotated[
        bool,
        typer.Option(
            "--live",
            help="Also ask the facilitator, the store and the chain, and show live prices. "
            "Exits with 1 on a problem.",
        ),
    ] = False,
) -> None:
    """List the routes and their prices, and warn of what is probably not meant.

    Exits with 1 if a price is attached wrongly.
    """
    from ..gateway.app import destinations
    from .targets import loaded, names_an_app

    while_loading = BufferingHandler(10_000)
    log.addHandler(while_loading)
    try:
        sellers = context.with_resource(loaded(target, reads_store=live))
    finally:
        log.removeHandler(while_loading)
    if sellers[0].shop.settings.root.upstreams:
        destinations(sellers[0].shop.settings)
    findings = [("warning", record.getMessage()) for record in while_loading.buffer]
    if not _list_routes(sellers):
        findings.append(("warning", _NO_ROUTES[names_an_app(target)]))
    findings += [finding for seller in sellers for finding in _findings(seller)]
    for level, text in dict.fromkeys(findings):
        print(f"{level}: {printable(text)}", flush=True)
    can_sell = all(level == "warning" for level, _ in findings)
    if live:
        can_sell &= _check_live(sellers)
    if not can_sell:
        raise typer.Exit(1)


def _list_routes(sellers: "list[Seller]") -> bool:
    routes = list(dict.fromkeys(route for seller in sellers for route in seller.routes()))
    if routes:
        rows = ((route.name, _price_of(route)) for route in routes)
        print_table(("ROUTE", "PRICE"), rows)
    payees = (payee for route in routes for payee in route.definition.payees)
    for network, address in dict.fromkeys((payee.asset.network, payee.address) for payee in payees):
        print(f"paid on {network} to {address}")
    for origin in dict.fromkeys(route.definition.origin for route in routes if route.sign_in):
        print(f"wallets sign in at {origin}")
    return bool(routes)


def _price_of(route: "Route") -> str:
    words, configured = "free" if route.free else route.describe(), route.definition.price
    if route.bound.price is configured:
        return words
    return f"{words} (live; configured: {configured.describe()})"


def _findings(seller: "Seller") -> list[tuple[str, str]]:
    from x402_pricing.shop.for_operators import route_warnings

    warnings = list(route_warnings(seller.shop.routes, seller.app_routes))
    if seller.audit is None:
        return [*seller.tool_findings, *(("warning", text) for text in warnings)]
    warnings += seller.audit.warnings(seller.root + seller.prefix)
    mistakes = [("error", text) for text in seller.audit.mistakes()]
    return [*mistakes, *(("warning", text) for text in warnings)]


def _check_live(sellers: "list[Seller]") -> bool:
    from x402_pricing.shop.for_operators import check_live

    can_sell = True
    for shop in dict.fromkeys(seller.shop for seller in sellers):
        for level, text in check_live(shop, shop.settings.root.store):
            print(f"{level}: {printable(text)}", flush=True)
            can_sell &= level != "problem"
    return can_sell


def quote(
    context: typer.Context,
    target: TargetArgument,
    method: Annotated[str, typer.Argument(help="Such as GET, or TOOL for an MCP tool.")],
    url: Annotated[str, typer.Argument(help="A path with its query, or the tool's name.")],
    body: Annotated[
        str,
        typer.Option("--body", "-d", help="The request's body or the tool's arguments, or @FILE."),
    ] = "",
    header: HeaderOption = None,
    buyer: Annotated[
        str | None, typer.Option(help="A virtual key's id, to price the request as that buyer.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Print the price of a request, and the steps that lead to it."""
    from x402_pricing.shop.for_operators import NOT_PRICED, sample_request

    from .targets import loaded, names_an_app

    _refuse_swapped(target, method, url)
    content = read_body(body)
    request = sample_request(method, url, read_headers(header, content), content)
    priced, sellers = NOT_PRICED.copy(), context.with_resource(loaded(target, reads_store=True))
    for seller in sellers:
        if not priced["scheme"]:  # the outermost price holds, unless it is none
            priced = _price_at(seller, request, url, buyer) or priced
    if priced["route"] is None:
        [why], kind = priced["steps"], "tool" if request.method == "TOOL" else "route"
        if not names_an_app(target):
            why = f"{target} has no such {kind}; for prices in code, give module:app"
        hints = sellers[0].shop.routes.prices().hints(request.method, request.path)
        priced["steps"] = [why, *hints]
        if not as_json:
            print(f"{printable(url.strip())}: " + "\n  ".join(map(printable, priced["steps"])))
            return
    if as_json:
        print(json.dumps(priced, indent=2))
        return
    amount = {None: "free", "upto": f"up to {priced['price']}"}.get(
        priced["scheme"], priced["price"]
    )
    print(f"{printable(priced['route'] or url)}: {amount}")
    for step in priced["steps"]:
        print(f"  {printable(step)}")
    for accepted in priced["accepts"]:
        print("  = {amount} units of {asset} on {network}, to {payTo}".format(**accepted))


def _price_at(
    seller: "Seller", request: "SampleRequest", url: str, buyer: str | None
) -> "Preview | None":
    from x402_pricing.shop.for_operators import learn_all_demand, preview_route, preview_tool
    from x402_pricing.shop.for_tools import TOOL

    shop = seller.shop
    if request.method == TOOL:
        learn_all_demand(shop.engines, shop.store)
        tried = preview_tool(shop, url, request, buyer)
        return tried if tried["route"] else None
    found = seller.find(request)
    if found is None:
        return None
    learn_all_demand(shop.engines, shop.store)
    route, request.params = found
    return preview_route(shop, route, request, buyer)


def _refuse_swapped(target: str, method: str, url: str) -> None:
    from x402_pricing.shop.for_operators import METHODS

    is_misplaced = target.upper() in METHODS or url.upper() in METHODS
    if method.upper() not in METHODS and (is_misplaced or not method.isalpha()):
        raise ConfigError(
            f"{excerpt(method)} is no method; the order is: quote FILE_OR_APP METHOD URL, "
            "as in: quote pricing.yaml GET /weather"
        )


def schema() -> None:
    """Print the JSON Schema of a settings file, for an editor."""
    from x402_pricing.shop.for_operators import settings_schema

    print(json.dumps(settings_schema(), indent=2))
