"""What a call cost, from its report, checked against the model and the cost that the report names."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from ...errors import excerpt
from ...values.money import exact, format_money
from ..cards.card import Card, MissingRate
from ..cards.layers import listed_card
from ..cards.names import is_release_of, unprefixed
from ..cards.workings import Workings, total_of, with_lines
from ..providers.compatible_usage import BILL_AS_REPORTED
from ..requests.admission import may_cost_more
from ..usage import Usage
from . import served
from .reports import Report

# A renamed model's rates differ a little from the old name's. One that costs this many times more is another.
_DEARER_MODEL = 2
# A router's providers differ severalfold from the catalogue. A reported cost this many times off is in doubt.
_ODD_COST = 10
_FEW_TOKENS = 16  # by which a server may pass its limit, as with those that end a turn
_SMALL_FEES = Decimal("0.01")  # that no rate has, as for reading a PDF


class Cost(NamedTuple):
    amount: Decimal
    doubts: Sequence[str] = ()  # for a person to look into
    if_over_ceiling: str | None = (
        None  # one more, where the ceiling was worked out from other rates
    )
    model: str | None = None  # whose rates these are, if the request did not name it
    is_reported: bool = False  # by the provider
    workings: Workings = {}  # unless it is


class Quoted(NamedTuple):
    """The call, as it was priced."""

    card: Card
    substitutes: Sequence[str]
    at: float
    find_card: Callable[[str], Card]
    buyers_model: Callable[[], str | None]  # in the body, whether or not it set the price
    aliases: Mapping[str, str]

    def card_of(self, model: str) -> Card:
        if model == self.card.model:
            return self.card
        other = self.find_card(model)
        for fee in self.card.waived:
            other.waive(fee)
        return other


@exact
def cost_of(report: Report, quoted: Quoted) -> Cost:
    """Raises `MissingRate`."""
    report = report._replace(model=served.priced_as(report.model, quoted.aliases))
    named = [quoted.card.model, *quoted.substitutes]
    fitting = served.among(report.model, named) if report.model else named
    cards = [quoted.card_of(model) for model in fitting or named]
    # A seller's own rates are their price, whatever the provider charges them.
    reported = None if _is_sellers_price(cards) else report.cost
    try:
        cost = _by_rates(report, quoted, cards)
    except MissingRate:
        if reported is None or not (reported or quoted.card.provider in BILL_AS_REPORTED):
            raise
        return Cost(reported, is_reported=True)
    name = None if report.steps_replace_tokens else report.model  # each step names its own
    if name and (not fitting or served.has_rates_apart(name, cards[0])):
        cost = _by_served_model(name, report, quoted, cards, cost)
    if reported is None:
        return cost
    is_comparable = bool(fitting or cost.model) and not report.estimated
    return _by_reported_cost(reported, cost, is_comparable, report.usage, quoted.card)


def overrun(report: Report, most_output: int) -> str | None:
    """A doubt, if the server did not keep to the limit that was priced."""
    usage = report.usage
    written = (
        usage.output_tokens - usage.output_image_tokens
    )  # an image is finished whatever the limit
    if report.estimated or not most_output or written <= most_output + _FEW_TOKENS:
        return None
    return (
        f"the response reports {written:,} tokens of output, and at most {most_output:,} were priced; "
        "see that the model is sent a limit that it obeys"
    )


def _is_sellers_price(cards: list[Card]) -> bool:
    return all(card.has_sellers_rates for card in cards)


def _by_rates(report: Report, quoted: Quoted, cards: list[Card]) -> Cost:
    """At the dearest of the cards, and each step at its own model's."""
    usage = report.usage
    if report.steps_replace_tokens:
        uses = {name: count for name, count in vars(usage).items() if not name.endswith("_tokens")}
        usage = Usage(**uses)
    workings = max((with_lines({}, card, card.lines(usage)) for card in cards), key=total_of)
    used = list(cards)
    for step in report.steps:
        used.append(
            quoted.card_of(served.priced_as(step.model, quoted.aliases) or quoted.card.model)
        )
        step_usage = replace(step.usage, service_tier=usage.service_tier, region=usage.region)
        workings = with_lines(workings, used[-1], used[-1].lines(step_usage))
    unpriced = [
        tier
        for tier in report.tiers
        if any(may_cost_more(tier, card, quoted.card.allowed) for card in used)
    ]
    return Cost(total_of(workings), _not_billed(report, unpriced), workings=workings)


def _by_served_model(
    name: str, report: Report, quoted: Quoted, cards: list[Card], as_asked: Cost
) -> Cost:
    """The response has a name that the request did not: a model's, or only a deployment's or a file's."""
    asked, is_sellers_price = quoted.card, _is_sellers_price(cards)
    if len(cards) == 1 and served.is_listed_as(name, asked):
        return as_asked
    answered = f"{excerpt(name)} answered in place of {excerpt(asked.model)}"
    card, cost = _card_if_known(name, quoted), None
    if card:
        with suppress(MissingRate):
            cost = _by_rates(report, quoted, [card])._replace(model=card.model)
    if card is None or cost is None:
        # A name that the buyer sent, and that has no rates, is a deployment's.
        is_a_model = card or (
            served.is_a_sibling(name, asked.model) and name != quoted.buyers_model()
        )
        if is_sellers_price or not is_a_model:
            return as_asked
        return _doubting(
            as_asked, f"{answered} and lacks rates, so it was billed as that; add them"
        )
    # Another provider's rates for it are not what this one charges.
    is_foreign = card.provider != asked.provider and not served.is_sold_by_its_maker(asked)
    # Like is compared with like, since a seller's discount does not make another model dear.
    is_unlike = is_foreign or (is_sellers_price and not card.has_sellers_rates)
    usual = _list_price(report, quoted) if is_unlike else as_asked.amount
    is_expected = served.leaves_the_choice(asked.model) or served.among(name, [cards[0].model])
    is_dear = usual is not None and cost.amount > _DEARER_MODEL * usual and not is_expected
    is_cheaper = cost.amount < as_asked.amount
    if is_sellers_price or is_foreign or (is_cheaper and _may_be_wrong(name, report, quoted)):
        cost = as_asked
    elif not (is_cheaper or is_dear):
        cost = cost._replace(if_over_ceiling=f"{answered}, and cost more than the ceiling")
    if is_dear:
        return _doubting(cost, f"{answered}, and costs over {_DEARER_MODEL} times as much")
    return cost


def _card_if_known(name: str, quoted: Quoted) -> Card | None:
    for spelled in unprefixed(name):
        with suppress(MissingRate):
            return quoted.card_of(spelled)
    return None


def _list_price(report: Report, quoted: Quoted) -> Decimal | None:
    try:
        return listed_card(quoted.card.model, quoted.card.provider, quoted.at).cost(report.usage)
    except MissingRate:
        return None


def _may_be_wrong(name: str, report: Report, quoted: Quoted) -> bool:
    """Too doubtful to lower a charge. Some servers repeat the name that a buyer sent, whatever they run."""
    priced, buyers = quoted.card.model, quoted.buyers_model()
    if buyers and buyers != priced and is_release_of(unprefixed(name)[-1], unprefixed(buyers)[-1]):
        return True
    sent = filter(None, (priced, buyers))
    return report.estimated or any(served.is_short_for(name, each) for each in sent)


def _by_reported_cost(
    reported: Decimal, by_rates: Cost, is_comparable: bool, usage: Usage, card: Card
) -> Cost:
    """The provider's figure, unless it is too low to be believed."""
    stated = f"the response reports a cost of {format_money(reported)}"
    doubt = f"{stated}, and its usage comes to {format_money(by_rates.amount)} by the rates"
    cost = Cost(reported, if_over_ceiling=f"{stated}, which is over the ceiling", is_reported=True)
    is_the_bill = card.provider in BILL_AS_REPORTED
    # The rates may lack the discount for what was cached, so only the rest is evidence.
    tokens = usage.input_tokens + usage.output_tokens
    uncached = by_rates.amount * (tokens - usage.cache_read_tokens) / (tokens or 1)
    is_low = is_comparable and reported * _ODD_COST < uncached
    if not is_the_bill and (is_low or (by_rates.amount and not reported)):
        return _doubting(by_rates, doubt)
    # OpenRouter waives the cost of a reply that has no output.
    if is_low and usage.output_tokens:
        return _doubting(cost, doubt)
    # The rates may lack the fee of what the seller allows, and those of images and sound.
    is_covered = not (card.allowed or usage.output_image_tokens or usage.output_audio_tokens)
    if is_comparable and is_covered and reported > _ODD_COST * by_rates.amount + _SMALL_FEES:
        return Cost(reported, [doubt], is_reported=True)
    return cost


def _doubting(cost: Cost, doubt: str) -> Cost:
    return cost._replace(doubts=[*cost.doubts, doubt])


def _not_billed(report: Report, tiers: Sequence[str]) -> list[str]:
    doubts = []
    if report.unknown:
        names = ", ".join(map(excerpt, report.unknown))
        doubts.append(
            f"the response counts {names}, which was not billed; see whether your provider charges for it"
        )
    if tiers:
        names = ", ".join(map(excerpt, tiers))
        doubts.append(
            f"the response reports the service tier {names}, which has no rates and may cost more than was billed; "
            "add its rates, or put it in allow"
        )
    if report.is_uncounted:
        doubts.append("the response holds text but counts no output, so its usage was estimated")
    if report.odd_total:
        doubts.append(
            f"the response's counts do not add up to its total of {report.odd_total:,} tokens, "
            "so the greater was billed"
        )
    return doubts
