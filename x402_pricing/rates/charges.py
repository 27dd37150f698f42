"""What a call cost, from its report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal

from ..values.money import exact
from .card import Card
from .reports import Report, Step
from .usage import Usage


@exact
def cost_of(
    report: Report, card: Card, substitutes: Sequence[str], find_card: Callable[[str], Card]
) -> Decimal:
    """Raises `MissingRate`."""

    def card_of(model: str | None) -> Card:
        return card if model in (None, card.model) else find_card(str(model))

    cards = [card_of(model) for model in _who_answered(report.model, [card.model, *substitutes])]
    # A seller's own rates are their price, whatever the provider charges them.
    if report.cost is not None and not all(each.has_sellers_rates for each in cards):
        return report.cost
    usage = report.usage
    if report.steps_replace_tokens:
        uses = {name: count for name, count in vars(usage).items() if not name.endswith("_tokens")}
        usage = Usage(**uses)
    steps = (card_of(step.model).cost(_as_served(step, usage)) for step in report.steps)
    return sum(steps, max(each.cost(usage) for each in cards))


def _who_answered(reported: str | None, named: list[str]) -> list[str]:
    """A response may add a date to the name. If it fits none of them, any may have."""
    fitting = [name for name in named if reported and reported.startswith(name.partition(":")[0])]
    return [max(fitting, key=len)] if fitting else named


def _as_served(step: Step, whole: Usage) -> Usage:
    return replace(step.usage, service_tier=whole.service_tier, region=whole.region)
