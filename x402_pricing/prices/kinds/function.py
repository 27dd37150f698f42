"""Prices by a seller's own function of the request."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated

from ...documents.functions import read_function
from ...documents.keys import read_keys
from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import money_in_doubt
from ...values.money import Money, format_money
from ...web.price_request import PriceRequest, RequestFunction
from ..base import Bounds, Price, parse_bounds
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..fixed import Fixed
from ..offer import Offer
from ..spelling import as_price, spelling
from .quantity import probe_offer

MAX_FUNCTION_DEPTH = 16


class Function(Price):
    """A price that your own function works out.

    Args:
        fn: The function, as `file.py:name` or `package.module:name`. It gets a `PriceRequest`.
        min: The least that it returns, for directories. A lower result gives a 500.
        max: The most that it returns. A higher result gives a 500.
    """

    may_refuse = True

    def __init__(
        self,
        fn: Annotated[Callable[[PriceRequest], object], "Function"],
        min: Money = 0,
        max: Money | None = None,
    ) -> None:
        self._function = RequestFunction(fn)
        self._step = f"function {self._function.name}"
        self._bounds = parse_bounds(min, max)
        self.doubting(money_in_doubt("min", min), money_in_doubt("max", max))
        self._has_warned = False

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        price = yield from context.once(self, self._ask(context))
        if type(price) is Fixed:  # the usual answer; a flow for it shows in the benchmark
            offer = price.offer
        else:
            offer = yield from price.resolve(context)
            offer = offer._replace(rates_vary=True)
        least, most = self._bounds
        amount = offer.amount_for_strangers
        # Nothing to count came to nothing. Served free, it would tell a directory that the route is.
        if not amount and context.reader.body_read and (yield from context.is_probe()):
            return probe_offer(least)
        if amount < least or (most is not None and amount > most):
            raise ConfigError(
                f"{self._step} gave {format_money(amount)}, outside its declared min and max"
            )
        return offer.after(self._step)

    def _ask(self, context: PriceContext) -> Flow[Price]:
        context.function_calls += 1
        if context.function_calls > MAX_FUNCTION_DEPTH:
            raise ConfigError(
                f"price functions were called {MAX_FUNCTION_DEPTH} times for one request"
            )
        price = as_price((yield from self._function.call(context.reader)))
        if price.doubts and not self._has_warned:
            self._has_warned = True
            price.warn_of_doubts(f"{context.route.name}, {self._step}")
        return price

    def describe(self) -> str:
        return self._step

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return self._bounds


@spelling("fn")
def _read(given: Mapping[str, object], folder: Path | None) -> Price:
    fields = read_keys(given, ("fn", "min", "max"))
    with under("fn"):
        fields["fn"] = read_function(fields["fn"], folder)
    return Function(**fields)
