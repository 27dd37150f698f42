"""Finishing an MCP server's payments as its HTTP server stops.

A middleware sees nothing of the lifespan, so the SDK's session manager, which both servers run in
theirs, is wrapped. Over stdio the same is done as the process exits.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, wraps
from weakref import WeakSet

import anyio
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from x402_pricing.shop.for_tools import Shop

_shops: WeakSet[Shop] = WeakSet()


def finish_at_shutdown(shop: Shop) -> None:
    _wrap_session_manager()
    _shops.add(shop)


@cache  # once
def _wrap_session_manager() -> None:
    run = StreamableHTTPSessionManager.run

    @wraps(run)
    @asynccontextmanager
    async def run_and_finish(manager: StreamableHTTPSessionManager) -> AsyncIterator[None]:
        try:
            async with run(manager):
                yield
        finally:
            with anyio.CancelScope(shield=True):
                for shop in list(_shops):
                    await shop.upkeep.finish()

    StreamableHTTPSessionManager.run = run_and_finish  # type: ignore[assignment, method-assign]
