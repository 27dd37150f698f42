"""Finishing an MCP server's payments as its HTTP server stops.

A middleware sees nothing of the lifespan, so the SDK's session manager, which both servers run in
theirs, is wrapped. Over stdio the same is done as the process exits.
"""

import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, wraps
from weakref import WeakSet

import anyio
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from starlette.requests import Request

from x402_pricing.shop.for_tools import Delivery, Shop

_TIME_TO_HEAR = 0.02  # seconds from a server's cancelling its requests to its saying that it stops
_shops: WeakSet[Shop] = WeakSet()
_stopping: WeakSet[StreamableHTTPSessionManager] = WeakSet()
# Those of each request, by its id. They may still have to be flagged.
sales_in_hand: dict[int, list[Delivery]] = {}


async def is_server_stopping() -> bool:
    """For a request that has been cancelled. If not, it was its buyer who left."""
    await anyio.sleep(_TIME_TO_HEAR)
    return bool(_stopping) or _has_been_signalled()


async def has_lost_its_stream(http: object) -> bool:
    """A tool may run on through a graceful timeout, when the stream for its result has been ended."""
    return _has_been_signalled() and isinstance(http, Request) and await http.is_disconnected()


def _has_been_signalled() -> bool:
    """Whether uvicorn has. The SDK then ends every stream of events, before the lifespan ends."""
    server = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    return getattr(server, "should_exit", False) is True


def finish_at_shutdown(shop: Shop) -> None:
    _wrap_session_manager()
    _shops.add(shop)


def _is_selling() -> bool:
    return any(list(sales_in_hand.values()))


@cache  # once
def _wrap_session_manager() -> None:
    run = StreamableHTTPSessionManager.run

    @wraps(run)
    @asynccontextmanager
    async def run_and_finish(manager: StreamableHTTPSessionManager) -> AsyncIterator[None]:
        try:
            async with run(manager):
                try:
                    yield
                finally:
                    _stopping.add(manager)
        finally:
            with anyio.CancelScope(shield=True):
                for shop in list(_shops):
                    await shop.upkeep.finish(_is_selling)
            _stopping.discard(manager)

    StreamableHTTPSessionManager.run = run_and_finish  # type: ignore[assignment, method-assign]
