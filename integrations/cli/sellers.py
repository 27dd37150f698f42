"""Finding all that sells in an app or an MCP server which is loaded but not served."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_operators import Found, SampleRequest, find_route
from x402_pricing.shop.for_tools import ListedTool
from x402_pricing.shop.for_web import Audit, Pattern, Route, Shop

from .. import starlette, wsgi
from .._shared.app_shops import AppShops
from .._shared.apps import is_app, is_under, mounted_apps, survey_of, take_survey
from .._shared.framework import Mounted
from .._shared.wrappers import is_a, layers

FACTORY_ADVICE = """write them as in '{}("prod")', or name a function that calls it"""


@dataclass
class Seller:
    """A shop, and the part of the app that it stands in front of."""

    prefix: str
    shop: Shop
    audit: Audit | None = None
    root: str = ""  # the app's own `root_path`
    has_middleware: bool = True
    app_routes: list[tuple[Pattern, Route | None]] = field(default_factory=list)
    flask_shops: AppShops | None = None
    tool_findings: list[tuple[str, str]] = field(default_factory=list)  # each with its level

    def routes(self) -> list[Route]:
        configured = [route for _, route in self.shop.routes.configured if self.has_middleware]
        in_code = (route for _, route in self.app_routes if route)
        return list(dict.fromkeys([*configured, *in_code, *self.shop.routes.tools.values()]))

    def find(self, request: SampleRequest) -> Found | None:
        configured = self.shop.index if self.has_middleware else None
        for root in (self.root + self.prefix, self.prefix):
            if is_under(request.path, root):
                return find_route(configured, self.app_routes, request, root)
        return None


def sellers_of(app: object, name: str) -> list[Seller]:
    sellers: list[Seller] = []
    for mounted in mounted_apps(app):
        sellers += _middleware_of(mounted)
        around = [seller for seller in sellers if is_under(mounted.prefix, seller.prefix)]
        survey = survey_of([mounted])
        if not (survey.mistakes or any(route.in_code for route in survey.routes)):
            continue
        seller = _seller_for_code(mounted, around, name)
        if all(seller is not known for known in sellers):
            sellers.append(seller)
        _add_routes(seller, mounted)
    if not sellers and take_survey(app) is None:
        raise ConfigError(
            f"no prices were found in {name}, which is not an app of a kind that can be looked into; "
            "if it is one, name the object that PricingMiddleware gave you; "
            f"if it is a factory that needs arguments, {FACTORY_ADVICE.format(name)}"
        )
    if not sellers:
        raise ConfigError(
            f"{name} has neither PricingMiddleware nor a @paywall, so all of it is free; "
            "add one, or name the object that the middleware gave you, or for MCP tools the server"
        )
    return sellers


def _middleware_of(mounted: Mounted) -> Iterator[Seller]:
    found = list(layers(mounted.outermost, is_app))
    if hasattr(mounted.app, "build_middleware_stack"):
        found += layers(mounted.app.build_middleware_stack(), is_app)
    for layer in found:
        if issubclass(type(layer), starlette.PricingMiddleware):
            assert isinstance(layer, starlette.PricingMiddleware)
            shop = layer._attach({})
            root = layer._root or getattr(mounted.app, "root_path", "")
            yield Seller(mounted.prefix, shop, layer._audit_in(shop), root)
        elif issubclass(type(layer), wsgi.PricingMiddleware):
            assert isinstance(layer, wsgi.PricingMiddleware)
            layer._shops.catch_up()
            shop = layer._shops.main
            yield Seller(mounted.prefix, shop, layer._audit_in(shop), flask_shops=layer._shops)


def _seller_for_code(mounted: Mounted, around: list[Seller], name: str) -> Seller:
    """The one whose settings hold for the app's decorators or dependencies."""
    if mounted.framework and mounted.framework.speaks_asgi(mounted.app):
        asgi = [seller for seller in around if seller.flask_shops is None and seller.has_middleware]
        if not asgi:
            raise ConfigError(
                f"{name} uses priced(...), which serves nothing on its own; "
                "add this line: app.add_middleware(PricingMiddleware)"
            )
        return asgi[-1]
    for seller in reversed(around):
        if seller.flask_shops:
            shop = seller.flask_shops.for_app(mounted.app)
            return (
                seller
                if shop is seller.shop
                else Seller(mounted.prefix, shop, has_middleware=False)
            )
    from ..flask.shops import EXTENSION, shop_of, warn_of_unsold_routes

    if (
        EXTENSION in mounted.app.extensions
    ):  # a middleware was made, and is not in the request's way
        warn_of_unsold_routes(mounted.app)
    audit = Audit(partial(take_survey, mounted.outermost))
    return Seller(mounted.prefix, shop_of(mounted.app), audit, has_middleware=False)


def _add_routes(seller: Seller, mounted: Mounted) -> None:
    survey = survey_of([mounted._replace(prefix=mounted.prefix.removeprefix(seller.prefix))])
    for pattern, _, price in survey.routes:
        route = seller.shop.routes.add_in_code(pattern.method, price) if price else None
        seller.app_routes.append((pattern, route))


def is_mcp_server(app: object) -> bool:
    return (
        is_a(app, "fastmcp.server.server", "FastMCP")
        or is_a(app, "mcp.server.mcpserver", "MCPServer")
        or is_a(app, "mcp.server.lowlevel", "Server")
    )


def tool_sellers_of(server: Any, name: str) -> list[Seller]:
    is_fastmcp = is_a(server, "fastmcp.server.server", "FastMCP")
    sellers = list(_of_fastmcp(server) if is_fastmcp else _of_official(server))
    if not sellers:
        raise ConfigError(
            f"{name} has no PricingMiddleware; add that of "
            f"x402_pricing.integrations.{'fastmcp' if is_fastmcp else 'mcp'} to its middleware"
        )
    return sellers


def _of_fastmcp(server: Any) -> Iterator[Seller]:
    from ..fastmcp.arguments import reader_for
    from ..fastmcp.middleware import PricingMiddleware

    for layer in server.middleware:
        if isinstance(layer, PricingMiddleware):
            warnings = layer._seller.catalogue.warnings(asyncio.run(layer._every_tool(server)))
            findings = [("warning", text) for text in warnings]
            for name in layer._seller.priced:
                tool = asyncio.run(server.get_tool(name))
                layer._seller.readers[name] = asyncio.run(reader_for(tool))
            if mistake := layer._mistake_in(server):
                findings.append(("error", mistake))
            yield Seller("", layer._seller.shop, has_middleware=False, tool_findings=findings)


def _of_official(server: Any) -> Iterator[Seller]:
    from ..mcp import PricingMiddleware

    for layer in server.middleware:
        if isinstance(layer, PricingMiddleware):
            findings = []
            if hasattr(server, "list_tools"):  # the low-level server lists them only for a client
                tools = [
                    ListedTool(tool.name, tool.input_schema, tool.output_schema)
                    for tool in asyncio.run(server.list_tools())
                ]
                findings = [("warning", text) for text in layer._seller.catalogue.warnings(tools)]
                for name in layer._seller.priced:
                    layer._seller.readers[name] = layer._reader_for(server, name)
            yield Seller("", layer._seller.shop, has_middleware=False, tool_findings=findings)
