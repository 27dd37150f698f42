"""How a charge that is known only after the handler will be worked out. A quote carries all of it."""

from decimal import Decimal
from typing import Any, NamedTuple

from ..rates.card import Card
from ..rates.usage import Usage, dump_usage
from ..values.money import ONE, ZERO, exact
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
        ]

    @classmethod
    def load(cls, data: list[Any]) -> "Meter":
        quoted_at, least, factor, unit, card, markup, expected = data
        unit, card = unit and Tariff.load(unit), card and Card.load(card)
        expected = None if expected is None else Usage(**expected)
        return cls(
            quoted_at, Decimal(least), Decimal(factor), unit, card, Decimal(markup), expected
        )
