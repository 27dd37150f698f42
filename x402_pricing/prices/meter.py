"""How a charge that is known only after the handler will be worked out. A quote carries all of it."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..rates.cards.card import Card
from ..rates.usage import Usage, dump_usage
from ..values.money import EXACT, ONE, ZERO, exact, format_money, plain
from ..values.tariff import Tariff


class Meter(NamedTuple):
    quoted_at: float
    least: Decimal = ZERO
    factor: Decimal = ONE  # surge
    unit: Tariff | None = None
    card: Card | None = None  # with a card, usage is read from the response
    markup: Decimal = ZERO
    # What the request says of its usage, for a response that says nothing.
    expected: Usage | None = None
    # The least to bill when no usage is reported, if the buyer may have brought that about.
    if_unreported: Usage | None = None
    substitutes: Sequence[str] = ()  # models that may answer in place of the card's
    request_type: str = "chat_completion"
    aliases: Mapping[str, str] = {}  # those of the seller's that the request uses
    most_output: int = 0  # tokens that were priced, if the model is expected to keep to them
    # As its request asks. Only the 402 needs this, so no quote carries it.
    is_streamed: bool = False

    @exact
    def scaled(self, factor: Decimal) -> "Meter":
        return self._replace(least=self.least * factor, factor=self.factor * factor)

    def dump(self) -> list[object]:
        card, expected = self.card and self.card.dump(), self.expected and dump_usage(self.expected)
        unit = self.unit and self.unit.dump()
        return [
            self.quoted_at,
            str(self.least),
            str(self.factor),
            unit,
            card,
            str(self.markup),
            expected,
            self.if_unreported and dump_usage(self.if_unreported),
            self.substitutes,
            self.request_type,
            *([self.aliases, self.most_output] if self.aliases or self.most_output else []),
        ]

    @classmethod
    def load(cls, data: list[Any]) -> "Meter":
        quoted_at, least, factor, unit, card, markup, expected, *later = data
        unit, card = unit and Tariff.load(unit), card and Card.load(card)
        meter = cls(
            quoted_at,
            Decimal(least),
            Decimal(factor),
            unit,
            card,
            Decimal(markup),
            _usage(expected),
        )
        if not later:  # an earlier release's quote
            return meter
        if_unreported, substitutes, request_type, *checks = later
        if checks:
            meter = meter._replace(aliases=checks[0], most_output=checks[1])
        return meter._replace(
            if_unreported=_usage(if_unreported), substitutes=substitutes, request_type=request_type
        )


def markup_step(markup: Decimal, amount: Decimal) -> str:
    return f"markup {plain(markup.scaleb(2, EXACT))}%, so {format_money(amount)}"


def _usage(dumped: dict[str, Any] | None) -> Usage | None:
    return None if dumped is None else Usage(**dumped)
