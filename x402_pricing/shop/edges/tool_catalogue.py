"""What an MCP server says of its tools, beside the prices that are set for them."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import NamedTuple

from ...checkout.route import Route
from ...errors import excerpt, log
from ...prices.words import Known, price_in_words
from ...values.money import format_money
from ...web.json_schemas import Schema, inlined
from ...web.route_schemas import Shapes
from .tools import TASKS_ARE_NOT_SOLD

_EARLIER_PRICE = re.compile(
    r"(?m)^Price: .* Paid over x402\.\Z"
)  # an upstream's, or a mounted server's


class ListedTool(NamedTuple):
    name: str
    input_schema: Schema
    output_schema: Schema | None
    runs_as_task: bool = False


class ToolCatalogue:
    def __init__(self, priced: Mapping[str, Route]) -> None:
        self.priced = priced
        self._listed: dict[str, ListedTool] = {}
        self.was_reviewed = False

    def get(self, name: str) -> ListedTool | None:
        return self._listed.get(name)

    def note(self, tools: Iterable[ListedTool]) -> None:
        """Some of the server's tools, as they are now."""
        for tool in tools:
            route = self.priced.get(tool.name)
            if route is None or self._listed.get(tool.name) == tool:
                continue
            self._listed[tool.name] = tool
            if route.bazaar:
                arguments, output = tool.input_schema, tool.output_schema
                route.bazaar.describe(
                    Shapes(inlined(arguments, arguments), None, output and inlined(output, output))
                )

    def review(self, tools: Collection[ListedTool]) -> None:
        """All of them. What is wrong is logged the first time."""
        self.note(tools)
        if not self.was_reviewed:
            self.was_reviewed = True
            for text in self.warnings(tools):
                log.warning("%s", text)

    def warnings(self, tools: Collection[ListedTool]) -> Iterator[str]:
        names = {tool.name for tool in tools}
        as_tasks = {tool.name for tool in tools if tool.runs_as_task}
        for name, route in self.priced.items():
            if name in as_tasks and not route.free:
                yield f"{route.name} is refused: {TASKS_ARE_NOT_SOLD}"
            elif name not in names:
                yield _no_such_tool(name, names - self.priced.keys())


def _no_such_tool(name: str, unpriced: Collection[str]) -> str:
    problem = f"{excerpt(name)} has a price, but the server lists no such tool"
    namespaced = [other for other in unpriced if other.endswith(f"_{name}")]
    for meant in namespaced or get_close_matches(name, unpriced, 1):
        return (
            f"{problem}; if you meant {excerpt(meant)}, that one is free until you write its name"
        )
    return f"{problem}; write its name as tools/list gives it"


def description_with_price(description: str | None, route: Route) -> str:
    """For the model that chooses among tools."""
    bound, least = route.bound, route.services.min_charge
    known = Known(route.services.price_inputs.records.prices, bound.inputs.engines)
    words = price_in_words(bound.price, known)
    if bound.fixed:
        words = f"{format_money(bound.fixed.amount)} per call"
    elif least > bound.bounds().least:
        words += f"; the least charge is {format_money(least)}"
    if route.definition.charge_if:
        words += "; some results are not charged for"
    if not (route.definition.is_quoted or bound.fixed):
        words += "; the challenge has no quote, so the price may change before you pay"
    price = "Price: free." if bound.free else f"Price: {words}. Paid over x402."
    if description and not bound.free:
        description = _EARLIER_PRICE.sub("", description)
    return f"{description.rstrip()}\n\n{price}" if description else price
