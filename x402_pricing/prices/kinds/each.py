"""A price for each item of a list, such as the calls of a batch."""

from collections import Counter
from decimal import Decimal
from textwrap import shorten
from typing import Annotated

from ...errors import ConfigError, RequestError, under
from ...flow import Flow
from ...values.money import EXACT, ZERO, exact, format_money
from ...values.tariff import TIMES
from ...web.inputs.sent import Batch
from ..base import Bounds, Price, plain_offer
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..offer import Offer, distinct_rooms
from ..sources import Source
from ..spelling import PriceLike, price_at, spelled_by_arguments
from .quantity import probe_offer

_MOST_STEPS = 4  # a quote carries them, in a header
_LONGEST_WAY = 120


class Each(Price):
    def __init__(self, price: Price, over: Source) -> None:
        self.price, self.over = price, over

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        found = yield from self.over.fetch(context.reader)
        if isinstance(found, Batch) and found.parts:
            raise self.over.refuse_batch(context.route.name)
        items = found.items()
        offers = []
        for index, item in enumerate([found] if items is None else items):
            its_own = context.for_item(item, (self, index))
            offers.append((yield from plain_offer(self.price, its_own, "each")))
            context.take_readings_of(its_own)
        if not offers and (yield from context.is_probe()):
            return probe_offer(self.bounds(context.route.engines).least)
        if context.reader.request.strict_body and any(offer.amendments for offer in offers):
            message = "Each item must set its own limit of output, since none can be added to it."
            raise RequestError(400, "malformed_request", message)
        return self._sum(offers)

    def _sum(self, offers: list[Offer]) -> Offer:
        payees = {offer.pay_to for offer in offers if offer.amount}
        if len(payees) > 1:
            message = "These items are paid to different wallets; send them in separate requests."
            raise RequestError(400, "several_payees", message)
        total = ZERO
        for offer in offers:
            total = EXACT.add(total, offer.amount)
        items = f"{len(offers):,} item{'' if len(offers) == 1 else 's'}"
        return Offer(
            total,
            (*_steps_of(offers), f"each: {self.over} has {items}, in all {format_money(total)}"),
            tuple(dict.fromkeys(engine for offer in offers for engine in offer.engines)),
            rooms=distinct_rooms(room for offer in offers for room in offer.rooms),
            pay_to=next(iter(payees), None),
            probe=any(offer.probe for offer in offers),
            quantity=Decimal(len(offers)),
        )

    def parts(self) -> list[Price]:
        return [self.price]

    def sources(self) -> list[Source]:
        return [self.over]

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return Bounds(self.price.bounds(engines).least)

    def describe(self) -> str:
        return f"for each item of {self.over}: {self.price.describe()}"


@exact
def _steps_of(offers: list[Offer]) -> list[str]:
    """One for each way that items were priced, the commonest first."""
    ways = Counter((offer.amount, offer.steps) for offer in offers).most_common()
    steps = []
    for (amount, way), count in ways[:_MOST_STEPS]:
        price, how = format_money(amount), "; ".join(way)
        aside = "" if how == price else f" ({shorten(how, _LONGEST_WAY, placeholder=' ...')})"
        steps.append(f"{count:,} {TIMES} {price}{aside}")
    if others := ways[_MOST_STEPS:]:
        cost = sum((amount * count for (amount, _), count in others), ZERO)
        steps.append(f"{sum(count for _, count in others):,} more, for {format_money(cost)}")
    return steps


@spelled_by_arguments
def each(price: PriceLike, over: Annotated[str, "Source"] = "body") -> Price:
    """The sum of a price over the items of a list.

    Args:
        price: What one item costs. Its rules, quantities and functions see the item as the `body`.
            A metered price, a pass, a tab or a free tier goes around `each`, and not inside it.
        over: Where the request has the list, such as `"body.items"`. What is no list is one item.
    """
    with under("over"):
        source = Source(over)
    inner = price_at("price", price)
    with under("price"):
        if any(part.metered or part.has_terms for part in inner.walk()):
            raise ConfigError(
                "each adds up amounts; put a metered price, a pass, a tab or a free tier around it"
            )
    return Each(inner, source)
