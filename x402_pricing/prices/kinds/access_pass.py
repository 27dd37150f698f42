"""Paying in advance: one payment opens a route for a while."""

import json
from collections.abc import Iterator
from hashlib import blake2b
from typing import Annotated

from ...errors import ConfigError, RequestError, excerpt, under
from ...flow import Flow
from ...values.bare_numbers import duration_in_doubt
from ...values.durations import Duration, DurationLike, parse_duration
from ...web.inputs.sent import Input
from ..base import Price, parse_name, plain_offer
from ..context import PriceContext
from ..offer import Offer, PassPolicy
from ..quantities import counted_by
from ..sources import Source
from ..spelling import PriceLike, price_at, spelled_by_arguments
from .each import Each
from .function import Function
from .match import Match
from .quantity import ByQuantity
from .tab import Tab

NOTHING_NAMED = "nothing_named"


def pass_step(duration: Duration) -> str:
    return "a pass for good" if duration.endless else f"a pass for {duration}"


def _varies_by_request(price: Price, for_each: Source | None) -> bool:
    """Beyond what `for_each` tells apart. A function is taken to read just that."""
    read = {str(source) for source in (*price.sources(), *counted_by(price))}
    if for_each and read <= {str(for_each)}:
        return False
    least, most = price.bounds()
    return isinstance(price, Match | ByQuantity | Each | Function) and least != most


def item_mark(found: Input) -> str | None:
    """The same for 7 and "7". It is a digest, since the value is the buyer's text and may be secret."""
    value = found.value
    if value is None:
        return None
    text = (
        json.dumps(value, sort_keys=True, default=str)
        if isinstance(value, dict | list)
        else str(value)
    )
    return blake2b(text.encode(errors="surrogatepass"), digest_size=12).hexdigest()


class AccessPass(Price):
    has_terms = True

    def __init__(
        self, price: Price, duration: Duration, name: str | None, for_each: Source | None
    ) -> None:
        self.price, self.duration, self.name, self.for_each = price, duration, name, for_each

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        offer = yield from plain_offer(self.price, context, "access_pass")
        name, rule = context.route.passes.get(self) or (self._own_name(context), None)
        policy, step = PassPolicy(name, self.duration, rule), pass_step(self.duration)
        if source := self.for_each:
            found = yield from source.fetch(context.reader)
            mark = item_mark(found)
            if mark is None:
                raise RequestError(
                    400, NOTHING_NAMED, f"{source} is missing; a pass is sold for one."
                )
            policy = policy.for_item(str(source), mark)
            shown = "" if source.root == "headers" else f", {excerpt(found.value)}"
            step += f", for this {source}{shown}"
        return offer._replace(steps=(*offer.steps, step), access=policy, tariff=None)

    def _own_name(self, context: PriceContext) -> str:
        """A function may return passes of different worth, and the cheap one must not open what the dear one does."""
        return self.name or f"{context.route.name} {self.describe()}"

    def parts(self) -> list[Price]:
        return [self.price]

    def sources(self) -> list[Source]:
        return [self.for_each] if self.for_each else []

    def warnings(self) -> Iterator[str]:
        if any(_varies_by_request(part, self.for_each) for part in self.price.walk()):
            yield (
                "the price of its pass depends on the request, so the cheapest request buys a pass "
                "that opens them all; put an access_pass inside each rule"
            )

    def describe(self) -> str:
        for_each = f" for each {self.for_each}" if self.for_each else ""
        return f"{pass_step(self.duration)}{for_each} at {self.price.describe()}"


@spelled_by_arguments
def access_pass(
    price: PriceLike,
    duration: DurationLike,
    *,
    name: str | None = None,
    for_each: Annotated[str, "Source"] | None = None,
) -> Price:
    """One payment opens the route for a while.

    Args:
        price: What the pass costs. It cannot be metered, a tab or another pass.
        duration: How long it lasts: `"30m"`, `"7d"`, ISO 8601 such as `"P1M"`, or a `timedelta`.
            `"P0D"` is for good.
        name: Routes that give the same name share the pass. By default, each has its own.
        for_each: A part of the request, such as `"params.id"`. Each of its values then has its own pass.
    """
    inner = price_at("price", price)
    with under("price"):
        if any(part.metered or isinstance(part, Tab | AccessPass) for part in inner.walk()):
            raise ConfigError(
                "a pass is sold for an amount, not for a metered price, a tab or another pass"
            )
    with under("duration"):
        length = parse_duration(duration)
    with under("for_each"):
        source = None if for_each is None else Source(for_each)
    sold = AccessPass(inner, length, parse_name(name), source)
    return sold.doubting(duration_in_doubt("duration", duration))
