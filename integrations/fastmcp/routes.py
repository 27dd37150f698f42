"""Tools that are made from the routes of an app in this process, as by `FastMCP.from_fastapi`.

Such a tool's one request carries an `Errand` in its scope, by which its route and it are sold once.
"""

import sys
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from fastmcp.utilities.versions import VersionSpec
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from x402_pricing.shop.for_tools import FOR_TOOL, Errand, Reply

from .._shared.asgi import BODY, START, headers_of
from .._shared.tool_visit import ToolVisit
from .lookup import Server, follow, is_a_cache, servers_in

Result = TypeVar("Result")
_COMPONENTS = "fastmcp.server.providers.openapi.components"


class RouteCall(NamedTuple):
    errand: Errand
    operation: Any  # FastMCP's description of the route
    transport: Any
    visit: ToolVisit

    @property
    def is_under_way(self) -> bool:
        """As it is for a second middleware, or a mounted server's."""
        return self is _current.get()

    async def run(self, run_tool: Callable[[], Awaitable[Result]]) -> Result:
        token = _current.set(self)
        try:
            return await run_tool()
        finally:
            _current.reset(token)


_current: ContextVar[RouteCall | None] = ContextVar("x402_pricing.route_call", default=None)


def may_have_route_tools() -> bool:
    return _COMPONENTS in sys.modules


async def route_call(
    server: Server, name: str, version: VersionSpec | None, visit: ToolVisit
) -> RouteCall | None:
    """None for any other tool. One that a subclass or a transform's function runs may call anything."""
    if not may_have_route_tools():
        return None
    tool: Any = (await follow(server, name, version))[1]
    if type(tool) is not sys.modules[_COMPONENTS].OpenAPITool:
        return None
    operation, client, outer = tool._route, tool._client, _current.get()
    if outer and outer.operation is operation and outer.visit is visit:
        return outer
    transport = client._transport_for_url(client.base_url)
    if type(transport).__name__ != "ASGITransport":  # of httpx2 or of httpx
        return None
    if not isinstance(transport.app, _Entrance):
        transport.app = _Entrance(transport)
    errand = Errand(operation.method, client.base_url.path, operation.path, tool.output_schema)
    servers = servers_in(visit.server or server)
    errand.is_cached = any(is_a_cache(layer) for each in servers for layer in each.middleware)
    return RouteCall(errand, operation, transport, visit)


class _Entrance:
    """Stands before a transport's app. It leaves alone any request but that of a tool which is being called."""

    def __init__(self, transport: Any) -> None:
        self._transport = transport
        self.app: ASGIApp = transport.app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call = _current.get()
        if call is None or call.transport is not self._transport:
            return await self.app(scope, receive, send)
        messages: list[Message] = []

        async def keep(message: Message) -> None:
            messages.append(message)
            await send(message)

        # We may have to read the reply.
        headers = [pair for pair in scope["headers"] if pair[0] != b"accept-encoding"]
        token = _current.set(None)  # the handler's own requests are not the tool's
        try:
            return await self.app(
                {**scope, "headers": headers, FOR_TOOL: call.errand}, receive, keep
            )
        finally:
            _current.reset(token)
            call.errand.reply = _reply_in(messages)


def _reply_in(messages: list[Message]) -> Reply | None:
    start = next((each for each in messages if each["type"] == START), None)
    body = b"".join(each.get("body", b"") for each in messages if each["type"] == BODY)
    return Reply(start["status"], headers_of(start), body) if start else None
