"""Selling a call of a tool, whichever MCP server it came through."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import anyio
import anyio.lowlevel
from starlette.requests import Request

from x402_pricing.errors import excerpt, log
from x402_pricing.pricing import Config, open_shop
from x402_pricing.shop.for_tools import (
    BoundPrice,
    Delivery,
    Ending,
    Errand,
    Event,
    Input,
    ListedTool,
    Payment,
    Refusal,
    RequestReader,
    Route,
    Schema,
    Shop,
    ToolAnswer,
    ToolCatalogue,
    ToolRequest,
    WithDefaults,
    deliver,
    description_with_price,
    drive_async,
    ending_of,
    in_background,
    inlined,
    receipt_meta,
    refusal_at_route,
    send_on,
)

from .asgi import AsgiRequest, split_path
from .tool_results import Wire, as_received, misfit
from .tool_shutdown import finish_at_shutdown
from .tool_visit import ToolVisit

Result = TypeVar("Result")
# From the arguments as they were sent, and as the server passes them on, to what the tool gets.
ReadArguments: TypeAlias = Callable[[Input, dict[str, Any]], Input]
_REASONS = {Event.RAISED: "the tool raised", Event.CANCELLED: "the call was cancelled"}


class ToolCall(NamedTuple):
    name: str
    arguments: Mapping[str, Any]
    visit: ToolVisit
    protocol: str
    # As the server would list it now. That takes a moment, so it is asked only in doubt.
    output_schema: Callable[[], Awaitable[Schema | None]]
    server: object = None  # where servers can mount each other
    is_in_script: bool = False  # which the buyer wrote, and can make fail once it has the goods
    errand: Errand | None = None  # if the tool is made from a route
    read_arguments: ReadArguments | None = None

    def request(self) -> ToolRequest:
        request = ToolRequest(self.name, self.arguments, _carrier(self.visit.http), self.server)
        request.schema = partial(_read_through, {self.name: self.read_arguments})
        return request

    @property
    def may_pay(self) -> bool:
        return not (self.is_in_script or self.visit.has_used_its_payment)


def _read_through(
    by_name: Mapping[str, ReadArguments | None], reader: RequestReader, root: str, as_sent: Input
) -> Input:
    read = by_name.get(reader.request.path) if root == "body" else None
    return read(as_sent, as_sent.sent) if read else as_sent


def with_defaults_of(input_schema: Schema) -> ReadArguments:
    """For a tool whose code is elsewhere, or is no plain function."""
    return lambda as_sent, given: WithDefaults(as_sent, given, inlined(input_schema, input_schema))


class Results(NamedTuple, Generic[Result]):
    """How one kind of server has its results."""

    read: Callable[[Result], ToolAnswer]
    as_wire: Callable[[Result], Wire]
    with_meta: Callable[[Result, dict[str, object]], Result]
    # With the refusal's structured content, if it is to have any.
    refusing: Callable[[Refusal, dict[str, Any] | None], Result]
    # The result that the server would make of an exception, if it makes one.
    of_error: Callable[[Exception], Result | None] = lambda error: None


_payment: ContextVar[Payment | None] = ContextVar("x402_pricing.tool_payment", default=None)


def get_payment() -> Payment:
    """The `Payment` of the priced tool that is running.

    Raises:
        RuntimeError: No priced tool is running.
    """
    payment = _payment.get()
    if payment is None:
        raise RuntimeError("no priced tool is running; give this tool a price under tools")
    return payment


class ToolSeller(Generic[Result]):
    def __init__(
        self, config: Config, settings: Mapping[str, Any], results: Results[Result]
    ) -> None:
        self._handle = open_shop(config, settings)
        self._catalogue = ToolCatalogue(self.priced)
        self._results = results
        self.readers: dict[str, ReadArguments | None] = {}  # of each tool's last call, for previews
        schema = partial(_read_through, self.readers)
        self._handle.prepare_each(lambda shop: shop.routes.schemas.append(schema))
        self._handle.prepare_each(finish_at_shutdown)
        self.shop.start()

    def warn_if_all_is_free(self) -> None:
        if not self.priced:
            log.warning('no tool has a price; give the middleware tools={"name": "$0.01"}')

    @property
    def shop(self) -> Shop:
        return self._handle.get()

    @property
    def priced(self) -> Mapping[str, Route]:
        return self.shop.routes.tools

    @property
    def catalogue(self) -> ToolCatalogue:
        if self._catalogue.priced is not self.priced:  # a test has begun or ended
            self._catalogue = ToolCatalogue(self.priced)
        return self._catalogue

    async def learn(
        self, list_tools: Callable[[], Awaitable[list[ListedTool]]], name: str | None = None
    ) -> None:
        """Ask the server for its tools at first, and again for a priced one that it had not listed."""
        # Any tool may call a free one, which may have been given a price.
        if name in self.priced or any(name is None or each.free for each in self.priced.values()):
            await self._catch_up()
        is_unknown = name is not None and name in self.priced and not self.catalogue.get(name)
        if is_unknown or not self.catalogue.was_reviewed:
            try:
                self.catalogue.review(await list_tools())
            except Exception as error:  # this caller may not be allowed to list them
                log.debug("the server did not list its tools: %r", error)

    async def _catch_up(self) -> None:
        """Any price may have been changed."""
        upkeep = self.shop.upkeep
        if not upkeep.is_ready_to_sell():
            await drive_async(upkeep.get_ready())

    def charges_for(self, name: str) -> bool:
        return name in self.priced and not self.priced[name].free

    def describe(self, name: str, description: str | None) -> str | None:
        route = self.priced.get(name)
        return description_with_price(description, route) if route else description

    def refuse(self, name: str, visit: ToolVisit, refusal: Refusal) -> Result:
        visit.refusals.append(refusal)
        visit.note_receipt(refusal.meta)
        # The TypeScript client checks structured content against the tool's schema, even in an error.
        tool = self.catalogue.get(name)
        has_no_schema = tool is not None and tool.output_schema is None
        return self._results.refusing(refusal, refusal.document if has_no_schema else None)

    async def sell(
        self, route: Route, price: BoundPrice, call: ToolCall, run: Callable[[], Awaitable[Result]]
    ) -> Result:
        """`price` is the one that the call's arguments were read for."""
        self.readers[call.name] = call.read_arguments
        request, meta = call.request(), call.visit.meta
        entering = self.shop.tool_edge.enter(route, price, request, meta, call.may_pay)
        # The server waits for these scopes, so not even the end of a stdio process leaves money half moved.
        with anyio.CancelScope(shield=True):
            delivery = await drive_async(entering, orphaned=_give_up)
        if isinstance(delivery, Refusal):
            return self.refuse(call.name, call.visit, delivery)
        call.visit.deliveries.append(delivery)
        if call.errand and delivery.is_awaited:
            call.errand.sold = delivery
        delivery.mark()
        token = _payment.set(delivery.payment)
        try:
            return await self._serve(call, run, lambda: delivery)
        finally:
            _payment.reset(token)

    async def sell_at_route(
        self, errand: Errand, call: ToolCall, run: Callable[[], Awaitable[Result]]
    ) -> Result:
        """For a tool that is made from a route, which sells it unless it has been sold already."""
        brought = errand, call.request(), call.visit.meta, call.may_pay
        send_on(*brought)
        try:
            result = await self._serve(call, run, lambda: errand.taken_over)
        except Exception:
            if refusal := refusal_at_route(*brought):
                return self.refuse(call.name, call.visit, refusal)
            raise
        if errand.taken_over:
            call.visit.deliveries.append(errand.taken_over)
        refusal = refusal_at_route(*brought)
        return self.refuse(call.name, call.visit, refusal) if refusal else result

    async def _serve(
        self,
        call: ToolCall,
        run: Callable[[], Awaitable[Result]],
        find_delivery: Callable[[], Delivery | None],
    ) -> Result:
        """The sale may be made only while the tool runs, or never."""
        try:
            await anyio.lowlevel.checkpoint_if_cancelled()
            result = await run()
            if (delivery := find_delivery()) is None:
                return result
            answer = self._results.read(result)
            if answer.ending is Ending.DELIVERED and not delivery.is_free:
                flaw = await self._flaw_in(result, call)
                answer = ToolAnswer(Ending.INVALID, text=flaw) if flaw else answer
        except BaseException as error:
            delivery = find_delivery()
            if delivery is None or (failure := await self._fail(delivery, error)) is None:
                raise
            result, answer = failure, ToolAnswer(Ending.FAILED)
        with anyio.CancelScope(shield=True):
            refusal = await drive_async(deliver(delivery, answer, call.errand))
        if refusal:
            return self.refuse(call.name, call.visit, refusal)
        meta = receipt_meta(delivery.receipt)
        call.visit.note_receipt(meta)
        return self._results.with_meta(result, meta) if meta else result

    async def _fail(self, delivery: Delivery, error: BaseException) -> Result | None:
        """Gives a result if there is a settlement to tell of, which an exception cannot carry."""
        ending = ending_of(error)
        with anyio.CancelScope(shield=True):
            await drive_async(delivery.take(ending, _REASONS[ending]))
        has_news = delivery.rejection or (delivery.receipt and delivery.receipt.settlement)
        return self._results.of_error(error) if has_news and isinstance(error, Exception) else None

    async def _flaw_in(self, result: Result, call: ToolCall) -> str | None:
        try:
            received = as_received(self._results.as_wire(result), call.protocol)
        except ValueError as error:
            return f"it is no CallToolResult: {excerpt(str(error), 300)}"
        known = self.catalogue.get(call.name) or call.errand
        flaw = misfit(received, known.output_schema if known else None)
        if flaw:  # the tool may have changed, or a middleware may keep its schema from clients
            with suppress(Exception):
                return misfit(received, await call.output_schema())
        return flaw


def _give_up(outcome: Refusal | Delivery) -> None:
    if isinstance(outcome, Delivery):
        in_background(outcome.take(Event.CANCELLED, _REASONS[Event.CANCELLED]))


def _carrier(http: object) -> AsgiRequest | None:
    if not isinstance(http, Request):
        return None
    root, path = split_path(http.scope, http.scope.get("root_path", ""))
    return AsgiRequest(http.scope, http.receive, root, path, {})
