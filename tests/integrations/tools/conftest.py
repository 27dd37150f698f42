import asyncio
from contextlib import asynccontextmanager

import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from starlette.applications import Starlette
from starlette.routing import Mount

from x402_pricing.integrations.cli.loopback import serving
from x402_pricing.testing import Buyer

from ...support.shops import START, Books
from ...support.tool_servers import http_app, new_server
from ...support.tools import TOOL_SERVERS, document


class ToolShop(Books):
    """A server on loopback, and a buyer who uses the official client. Add tools to `server` before `run`."""

    mount = query = ""  # of the server's URL
    headers = {}  # that the client sends

    def __init__(self, kind, pricing, facilitator, protocol):
        self.kind, self.pricing, self.facilitator, self._protocol = (
            kind,
            pricing,
            facilitator,
            protocol,
        )
        self.server = new_server(kind, pricing)
        self.buyer = Buyer(facilitator.sandbox, START)

    def tool(self, function=None, **options):
        decorate = self.server.tool(**options)
        return decorate(function) if function else decorate

    def run(self, scenario):
        async def connected(url):
            async with self.connect(url) as self.client:
                return await scenario()

        app = inner = http_app(self.server)
        if self.mount:
            lifespan = inner.router.lifespan_context
            app = Starlette(routes=[Mount(self.mount, inner)], lifespan=lambda _: lifespan(inner))
        with serving(app) as self.url:
            return asyncio.run(connected(self.url))

    @asynccontextmanager
    async def connect(self, url, **options):
        async with httpx2.AsyncClient(headers=self.headers, timeout=60) as http:
            transport = streamable_http_client(
                f"{url}{self.mount}/mcp{self.query}", http_client=http
            )
            async with Client(transport, mode=self._protocol, cache=None, **options) as client:
                yield client

    async def call(self, name, arguments=None, meta=None):
        return await self.client.call_tool(name, arguments, meta=meta)

    async def price(self, name, arguments=None, meta=None):
        return document(await self.call(name, arguments, meta))["price"]

    async def sign(self, name, arguments=None):
        return self.buyer.sign(await self.call(name, arguments))

    async def buy(self, name, arguments=None):
        return await self.call(name, arguments, await self.sign(name, arguments))

    async def descriptions(self):
        return {tool.name: tool.description for tool in (await self.client.list_tools()).tools}


@pytest.fixture(params=TOOL_SERVERS)
def kind(request):
    return request.param


@pytest.fixture(params=["legacy", "auto"], ids=["handshake", "stateless"])
def protocol(request):
    """The two eras of MCP."""
    return request.param


@pytest.fixture
def sell_tools_on(pricing, facilitator, protocol):
    def start(kind, tools, **settings):
        loaded = pricing(tools=tools, facilitator=facilitator.url, **settings)
        return ToolShop(kind, loaded, facilitator, protocol)

    return start


@pytest.fixture
def sell_tools(sell_tools_on, kind):
    return lambda tools, **settings: sell_tools_on(kind, tools, **settings)
