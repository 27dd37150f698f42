"""Middleware for the official `mcp` server, on asyncio."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial, wraps
from typing import Any, Unpack

from mcp.server.context import CallNext, HandlerResult
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from pydantic import BaseModel

from x402_pricing.errors import REFUSAL_READERS, Refuse, RequestError, excerpt
from x402_pricing.keywords import SettingKeys
from x402_pricing.pricing import Config
from x402_pricing.shop.for_tools import (
    BoundPrice,
    Declared,
    ListedTool,
    Schema,
    Shape,
    TooDeep,
    TooMany,
    at_once,
    encode,
    inlined,
    inner_call_not_sold,
    load_in_slices,
    object_at,
    refusal_of,
    takes_text_as_it_is,
    tasks_not_sold,
)

from ._shared.tool_results import Wire, read, refusing, with_meta
from ._shared.tool_visit import Context, current_visit, receive, visit_of
from ._shared.tools import (
    ReadArguments,
    Results,
    ToolCall,
    ToolSeller,
    get_payment,
    with_defaults_of,
)
from ._shared.wrappers import held_by

__all__ = ["PricingMiddleware", "get_payment"]

_MOST_PAGES = 1000


class PricingMiddleware:
    """Charges for the official MCP server's tools, and shows their prices in `tools/list`.

    Args:
        config: The path of a settings file, a mapping of settings, or a `Pricing` to share. By
            default it is the file that `X402_CONFIG` names, if any.
        **settings: Any setting, such as `pay_to`, `network`, `facilitator`, `store` or `tools`.
            These win over `config` and the environment. The manual's Settings page lists them.

    Raises:
        ConfigError: A setting is wrong or missing.
    """

    def __init__(self, config: Config = None, **settings: Unpack[SettingKeys]) -> None:
        self._seller = ToolSeller(config, settings, Results(read, dict, with_meta, refusing))
        self._seller.warn_if_all_is_free()
        _refuse_inner_calls()

    async def __call__(self, ctx: Context, call_next: CallNext) -> HandlerResult:
        return await receive(ctx, partial(self._answer, call_next=call_next))

    async def _answer(self, ctx: Context, call_next: CallNext) -> HandlerResult:
        if ctx.request_id is None or ctx.method not in ("tools/list", "tools/call"):
            return await call_next(ctx)
        if ctx.method == "tools/list":
            return await self._list_with_prices(ctx, call_next)
        name = str((ctx.params or {}).get("name"))
        await self._seller.learn(partial(_every_tool, ctx, call_next), name)
        route = self._seller.priced.get(name)
        if route is None:
            return await call_next(ctx)
        visit = visit_of(ctx.session)
        assert visit
        price = route.bound
        try:
            arguments = self._arguments_in(ctx, name, price)
        except RequestError as error:
            return self._seller.refuse(name, visit, refusal_of(error))
        schema = partial(_output_schema, ctx, call_next, name)
        reader = (
            self._reader_for(_server_behind(call_next), name)
            if route.needs_the_schema(price)
            else None
        )
        call = ToolCall(name, arguments, visit, ctx.protocol_version, schema, read_arguments=reader)
        as_priced = replace(ctx, params={**(ctx.params or {}), "arguments": arguments})
        return await self._seller.sell(
            route, price, call, partial(_result_of, as_priced, call_next)
        )

    def _arguments_in(self, ctx: Context, name: str, price: BoundPrice) -> dict[str, Any]:
        """Nothing has checked the parameters yet."""
        params = dict(ctx.params or {})
        arguments = {} if params.get("arguments") is None else params["arguments"]
        if not isinstance(arguments, dict):
            raise RequestError(400, "malformed_request", "Send the arguments as an object.")
        if params.get("task") is not None and not price.free:
            raise tasks_not_sold()
        if not price.fixed:
            tool = self._seller.catalogue.get(name)
            arguments = _as_the_tool_gets(arguments, tool.input_schema if tool else None)
        return arguments

    def _reader_for(self, server: MCPServer | None, name: str) -> ReadArguments | None:
        tool = server._tool_manager.get_tool(name) if server else None
        if tool is None:  # as on the low-level server
            listed = self._seller.catalogue.get(name)
            return with_defaults_of(listed.input_schema) if listed else None
        shape, parse = _shape_of(tool.fn_metadata.arg_model), tool.fn_metadata.pre_parse_json
        return lambda as_sent, given: Declared(as_sent, parse(given), shape)

    async def _list_with_prices(self, ctx: Context, call_next: CallNext) -> Wire:
        page = await _result_of(ctx, call_next)
        await self._seller.learn(partial(_every_tool, ctx, call_next))
        self._seller.catalogue.note(map(_listed, page["tools"]))
        return page | {"tools": [self._with_price(tool) for tool in page["tools"]]}

    def _with_price(self, tool: Wire) -> Wire:
        description = self._seller.describe(tool["name"], tool.get("description"))
        return tool | {"description": description} if description else tool


@cache
def _refuse_inner_calls() -> None:
    """`MCPServer.call_tool` passes no middleware, so a tool could reach a priced one through it."""
    call_tool: Any = MCPServer.call_tool

    @wraps(call_tool)
    async def call_if_sold(server: MCPServer, name: str, *args: Any, **kwargs: Any) -> Any:
        visit = current_visit()
        if visit and all(each.request.path != name for each in visit.deliveries):
            ours = (layer for layer in server.middleware if isinstance(layer, PricingMiddleware))
            if any(layer._seller.charges_for(name) for layer in ours):
                raise ToolError(encode(refusal_of(inner_call_not_sold()).document))
        return await call_tool(server, name, *args, **kwargs)

    MCPServer.call_tool = call_if_sold  # type: ignore[assignment, method-assign]


def _server_behind(call_next: Any) -> MCPServer | None:
    """A middleware is not given it, but the chain of those after it ends in the server's runner."""
    while isinstance(call_next, partial) and call_next.args:
        call_next = call_next.args[-1]
    low_level = getattr(held_by(call_next).get("self"), "server", None)
    server = getattr(getattr(low_level, "get_tool_input_schema", None), "__self__", None)
    return server if isinstance(server, MCPServer) else None


@lru_cache(maxsize=1024)
def _shape_of(model: type[BaseModel]) -> Shape:
    return Shape(model.__pydantic_core_schema__)


def _refusal_in(error: Exception) -> RequestError | None:
    return Refuse(400, str(error)) if isinstance(error, ToolError) else None


REFUSAL_READERS.append(_refusal_in)


async def _result_of(ctx: Context, call_next: CallNext) -> Wire:
    result = await call_next(ctx)
    if isinstance(result, BaseModel):  # from another middleware
        return result.model_dump(by_alias=True, mode="json", exclude_none=True)
    return result or {}


async def _every_tool(ctx: Context, call_next: CallNext) -> list[ListedTool]:
    """A middleware is not given its server, so it asks as the client would."""
    tools: list[ListedTool] = []
    params: Wire = {"_meta": object_at(dict(ctx.params or {}), "_meta")}
    for _ in range(_MOST_PAGES):
        page = await _result_of(replace(ctx, method="tools/list", params=params), call_next)
        tools += map(_listed, page["tools"])
        if not page.get("nextCursor"):
            break
        params = params | {"cursor": page["nextCursor"]}
    return tools


async def _output_schema(ctx: Context, call_next: CallNext, name: str) -> Schema | None:
    tools = await _every_tool(ctx, call_next)
    return next((tool.output_schema for tool in tools if tool.name == name), None)


def _listed(tool: Wire) -> ListedTool:
    return ListedTool(tool["name"], object_at(tool, "inputSchema"), tool.get("outputSchema"))


def _as_the_tool_gets(arguments: Mapping[str, Any], schema: Schema | None) -> dict[str, Any]:
    """A price must see what the tool will.

    Some clients send a list or an object as JSON text, so the server parses such text for any
    parameter that is not itself text. With no schema, any parameter may be one.
    """
    parsed = dict(arguments)
    for name, value in arguments.items():
        may_be_json = isinstance(value, str) and value.lstrip().startswith(("[", "{", "null"))
        if may_be_json and (schema is None or _is_parsed(name, schema)):
            parsed[name] = _parse(name, value)
    return parsed


def _is_parsed(name: str, schema: Schema) -> bool:
    if name not in object_at(schema, "properties"):
        return False
    return not takes_text_as_it_is(inlined(object_at(schema, "properties", name), schema))


def _parse(name: str, text: str) -> object:
    try:
        return at_once(load_in_slices(text)).document
    except (TooDeep, TooMany) as error:
        message = f"The call cannot be priced: the JSON in {excerpt(name)} is {error}."
        raise RequestError(400, "malformed_request", message) from None
    except ValueError:
        return text
