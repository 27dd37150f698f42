"""One request to an MCP server, from the wire and back.

A proxy passes on all that it is given, and a tool may call other tools. So the buyer's credentials
are taken out as a request arrives, and its answer says of payment only what our own sellers said.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from copy import copy
from dataclasses import replace
from typing import Any, TypeAlias

import anyio
import anyio.lowlevel
from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp_types import INTERNAL_ERROR
from pydantic import BaseModel
from starlette.datastructures import Headers
from starlette.requests import Request

from x402_pricing.errors import RequestError, log
from x402_pricing.shop.for_tools import (
    CHALLENGE,
    Delivery,
    Ending,
    Event,
    Refusal,
    State,
    drive_async,
    encode,
    holds_credentials,
    inner_call_not_sold,
    load_json,
    object_at,
    refusal_of,
    without_x402,
)

from .tool_results import Wire, read, refusing, texts_of
from .tool_shutdown import has_lost_its_stream, is_server_stopping, sales_in_hand

Context: TypeAlias = ServerRequestContext[Any, Any]
_CHALLENGE_KEYS = (re.compile(r'"accepts\\*"'), re.compile(r"x402(Version|_version)"))
_NOT_OURS = "Something that this server called asked for a payment of its own; do not pay it."
_current: ContextVar["ToolVisit | None"] = ContextVar("x402_pricing.tool_visit", default=None)


class ToolVisit:
    """What the buyer sent, and what the sellers have made of it."""

    session: object = None  # the SDK makes one for each request
    server: Any = None  # which took it from the wire, where servers mount each other
    called = ""  # the tool that the client named

    def __init__(self, meta: Mapping[str, Any], http: object) -> None:
        self.meta, self.http = meta, http
        self.deliveries: list[Delivery] = []
        self.refusals: list[Refusal] = []
        self._receipt: dict[str, object] = {}

    @property
    def has_used_its_payment(self) -> bool:
        paid = (each for each in self.deliveries if each.payment.network)
        return any(each.is_awaited or each.state is State.SENDING for each in paid)

    def note_receipt(self, meta: Mapping[str, object]) -> None:
        self._receipt |= {key: meta[key] for key in meta if key != CHALLENGE}

    async def flag_charges(self) -> None:
        """A tool's result was charged for, and then the call around it gave the buyer nothing."""
        with anyio.CancelScope(shield=True):
            for delivery in self.deliveries:
                if delivery.state is State.SENDING:
                    await drive_async(delivery.take(Event.DECLINED))

    def answer(self, result: Wire) -> Wire:
        given = object_at(result, "_meta")
        meta = without_x402(given) | self._receipt
        if result.get("isError"):
            ours = next((each for each in self.refusals if _says(result, each)), None)
            if ours:
                meta |= ours.meta
            elif _asks_for_payment(result.get("structuredContent"), *texts_of(result)):
                result, given = refusing(refusal_of(self._why_not_payable()), None), {}
        return result if meta == given else result | {"_meta": meta}

    def _why_not_payable(self) -> RequestError:
        if any(CHALLENGE in each.meta for each in self.refusals):  # and a tool has garbled it
            return inner_call_not_sold()
        log.error("TOOL %s met a price that is not its own, which no buyer can pay", self.called)
        return RequestError(502, "upstream_payment_required", _NOT_OURS)


def current_visit() -> ToolVisit | None:
    return _current.get()


def visit_of(session: object) -> ToolVisit | None:
    """A client in the same process leaves its caller's in the context, which is another request's."""
    visit = _current.get()
    return visit if visit and visit.session is session else None


async def receive(ctx: Context, call_next: CallNext, server: object = None) -> HandlerResult:
    if visit_of(ctx.session):  # through an earlier middleware of ours
        return await call_next(ctx)
    params = dict(ctx.params or {})
    visit = ToolVisit(object_at(params, "_meta"), ctx.request)
    visit.session, visit.server, visit.called = ctx.session, server, str(params.get("name"))
    token = _current.set(visit)
    sales_in_hand[id(visit)] = visit.deliveries
    try:
        result = await call_next(_without_credentials(ctx, visit.meta))
        await anyio.lowlevel.checkpoint_if_cancelled()  # which a settlement has held off
        if visit.deliveries and await has_lost_its_stream(visit.http):
            await visit.flag_charges()
    except anyio.get_cancelled_exc_class():
        with anyio.CancelScope(shield=True):
            if visit.deliveries and await is_server_stopping():
                await visit.flag_charges()
        raise
    except Exception as error:
        await visit.flag_charges()
        if isinstance(error, MCPError) and _asks_for_payment(error.error.data, error.error.message):
            raise MCPError(INTERNAL_ERROR, _NOT_OURS) from error
        raise
    finally:
        del sales_in_hand[id(visit)]
        _current.reset(token)
    if isinstance(result, BaseModel):  # from another middleware
        result = result.model_dump(by_alias=True, mode="json", exclude_none=True)
    if not isinstance(result, dict):
        return result
    if visit.deliveries and read(result).ending is not Ending.DELIVERED:
        await visit.flag_charges()
    return visit.answer(result)


def _without_credentials(ctx: Context, meta: Mapping[str, Any]) -> Context:
    kept = without_x402(meta)
    if len(kept) < len(meta):
        parsed: Any = ctx.meta and without_x402(ctx.meta)
        ctx = replace(ctx, params={**(ctx.params or {}), "_meta": kept}, meta=parsed)
    if isinstance(ctx.request, Request):
        given = ctx.request.headers.raw
        headers = [pair for pair in given if not holds_credentials(*pair)]
        if len(headers) < len(given):
            request = copy(ctx.request)  # which keeps the body that it has read
            request.scope = {**request.scope, "headers": headers}
            request._headers = Headers(scope=request.scope)
            ctx = replace(ctx, request=request)
    return ctx


def _says(result: Wire, refusal: Refusal) -> bool:
    """A middleware may have changed its text, and a tool may have kept only that."""
    if (
        CHALLENGE in refusal.meta
        and object_at(result, "_meta", CHALLENGE) == refusal.meta[CHALLENGE]
    ):
        return True
    return next(texts_of(result), None) == encode(refusal.document)


def _asks_for_payment(*parts: object) -> bool:
    """Whether a client, or the model behind it, could find a challenge in one of them."""
    for part in parts:
        with suppress(ValueError):  # so that no escape hides a key
            part = load_json(part) if isinstance(part, str) else part
        text = encode(part)
        if all(key.search(text) for key in _CHALLENGE_KEYS):
            return True
    return False
