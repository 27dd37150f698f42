"""Meeting each request before any of FastMCP does.

A proxy may call its upstream before the first middleware runs, as it does to look up a resource.
FastMCP has no hook that early, so its root dispatch is wrapped, as tracing libraries do. A server
that has none of our middleware in it is left alone.
"""

from functools import cache, partial, wraps

from fastmcp.server.http import set_http_request
from fastmcp.server.low_level import FastMCPServerMiddleware
from mcp.server.context import CallNext, HandlerResult
from starlette.requests import Request

from .._shared.tool_visit import Context, receive
from .lookup import servers_in


@cache
def receive_for_servers_with(middleware: type) -> None:
    dispatch = FastMCPServerMiddleware.__call__

    async def go_on(
        root: FastMCPServerMiddleware, call_next: CallNext, ctx: Context
    ) -> HandlerResult:
        if not isinstance(ctx.request, Request):
            return await dispatch(root, ctx, call_next)
        with set_http_request(ctx.request):  # where an upstream in this process would find it
            return await dispatch(root, ctx, call_next)

    @wraps(dispatch)
    async def dispatch_a_visit(
        root: FastMCPServerMiddleware, ctx: Context, call_next: CallNext
    ) -> HandlerResult:
        server = root._ref()
        servers = servers_in(server) if server else ()
        if any(isinstance(layer, middleware) for each in servers for layer in each.middleware):
            return await receive(ctx, partial(go_on, root, call_next), server)
        return await dispatch(root, ctx, call_next)

    FastMCPServerMiddleware.__call__ = dispatch_a_visit  # type: ignore[assignment, method-assign]
