"""The arithmetic that turns a quantity into dollars."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Decimal
from itertools import dropwhile
from typing import Any, Literal, NamedTuple, TypeAlias

from .money import EXACT, ZERO, exact

TariffKind: TypeAlias = Literal["per_unit", "volume", "graduated", "percentage"]
Bands: TypeAlias = Sequence[tuple[Decimal | None, Decimal]]


@exact
def graduated_cost(bands: Bands, quantity: Decimal) -> Decimal:
    """Each band prices the units that fall in it. The last one has no upper end."""
    total = below = ZERO
    for up_to, rate in bands:
        top = quantity if up_to is None else min(quantity, up_to)
        total += (top - below) * rate
        below = top
    return total


class Tariff(NamedTuple):
    kind: TariffKind
    bands: Bands
    least: Decimal = ZERO
    most: Decimal | None = None
    per: int = 1  # above 1, a rate is for each started block of so many units

    @property
    def cumulative(self) -> bool:
        """Whether, on a tab, the period's total quantity chooses the band."""
        return len(self.bands) > 1

    @property
    def has_free_units(self) -> bool:
        """Whether its first units are free, and later ones are not."""
        return not self.bands[0][1] and any(rate for _, rate in self.bands)

    def cost(self, quantity: Decimal) -> Decimal:
        if self.kind == "graduated":
            return graduated_cost(self.bands, quantity)
        units = self.started(quantity) if self.per > 1 else quantity
        cost = max(EXACT.multiply(self.rate_at(quantity), units), self.least)
        return cost if self.most is None else min(cost, self.most)

    def started(self, quantity: Decimal) -> Decimal:
        return EXACT.divide(quantity, self.per).to_integral_value(ROUND_CEILING, EXACT)

    def rate_at(self, quantity: Decimal) -> Decimal:
        return next(rate for up_to, rate in self.bands if up_to is None or quantity <= up_to)

    def changes_band(self, start: Decimal, end: Decimal) -> bool:
        return any(up_to is not None and start <= up_to < end for up_to, _ in self.bands)

    def without_free_units(self) -> "Tariff":
        """The first band with a rate also prices the units below it."""
        return self._replace(bands=list(dropwhile(lambda band: not band[1], self.bands)))

    @exact
    def scaled(self, factor: Decimal) -> "Tariff":
        bands = [(up_to, rate * factor) for up_to, rate in self.bands]
        most = self.most and self.most * factor
        return Tariff(self.kind, bands, self.least * factor, most, self.per)

    def dump(self) -> list[object]:
        bands = [[_text(up_to), str(rate)] for up_to, rate in self.bands]
        per = [self.per] if self.per > 1 else []  # so that earlier releases read the usual one
        return [self.kind, bands, str(self.least), _text(self.most), *per]

    @classmethod
    def load(cls, data: list[Any]) -> "Tariff":
        kind, bands, least, most, *per = data
        bands = [(up_to and Decimal(up_to), Decimal(rate)) for up_to, rate in bands]
        return cls(kind, bands, Decimal(least), most and Decimal(most), *per)


def _text(number: Decimal | None) -> str | None:
    return None if number is None else str(number)
