"""What a call cost, from its report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from ...values.money import exact
from ..cards.card import Card
from ..cards.catalogue import is_release_of
from ..requests.admission import may_cost_more
from ..usage import Usage
from .reports import Report, Step


class Cost(NamedTuple):
    amount: Decimal
    unpriced_tiers: Sequence[str] = ()  # reported, and may have cost more than `amount`


@exact
def cost_of(
    report: Report, card: Card, substitutes: Sequence[str], find_card: Callable[[str], Card]
) -> Cost:
    """Raises `MissingRate`."""

    def card_of(model: str | None) -> Card:
        if model is None or model == card.model:
            return card
        other = find_card(model)
        for fee in card.waived:
            other.waive(fee)
        return other

    cards = [card_of(model) for model in _who_answered(report.model, [card.model, *substitutes])]
    # A seller's own rates are their price, whatever the provider charges them.
    if report.cost is not None and not all(each.has_sellers_rates for each in cards):
        return Cost(report.cost)
    usage = report.usage
    if report.steps_replace_tokens:
        uses = {name: count for name, count in vars(usage).items() if not name.endswith("_tokens")}
        usage = Usage(**uses)
    amount = max(each.cost(usage) for each in cards)
    for step in report.steps:
        cards.append(card_of(step.model))
        amount += cards[-1].cost(_as_served(step, usage))
    unpriced = [
        tier
        for tier in report.tiers
        if any(may_cost_more(tier, each, card.allowed) for each in cards)
    ]
    return Cost(amount, unpriced)


def _who_answered(reported: str | None, named: list[str]) -> list[str]:
    """A response may add a date to the name, or drop a variant such as :free. If it fits none, any may have."""
    if not reported:
        return named
    if ":" in reported and reported in named:
        return [reported]
    stems = {name: name.partition(":")[0] for name in named}
    fitting = [stem for stem in stems.values() if is_release_of(reported.partition(":")[0], stem)]
    closest = max(fitting, key=len, default=None)
    return [name for name in named if stems[name] == closest] or named


def _as_served(step: Step, whole: Usage) -> Usage:
    return replace(step.usage, service_tier=whole.service_tier, region=whole.region)
