"""The arithmetic that turns a quantity into dollars."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Decimal
from itertools import dropwhile
from typing import Any, Literal, NamedTuple, TypeAlias

from .money import EXACT, ZERO, exact, format_money, plain

TariffKind: TypeAlias = Literal["per_unit", "volume", "graduated", "percentage"]
Bands: TypeAlias = Sequence[tuple[Decimal | None, Decimal]]
TIMES = "\N{MULTIPLICATION SIGN}"
_MOST_TERMS = 4  # a quote carries them, in a header


def counted(number: Decimal) -> str:
    return plain(number) if number < 1000 else f"{number.normalize(EXACT):,f}"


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

    def working(self, quantity: Decimal) -> str:
        """The sum that gives `cost`, in words that end with it."""
        if self.kind == "graduated":
            return self.working_by_band(ZERO, quantity)
        rate, units = self.rate_at(quantity), self.started(quantity) if self.per > 1 else quantity
        product = EXACT.multiply(rate, units)
        is_a_share = self.kind == "percentage"
        each = f"{plain(rate.scaleb(2, EXACT))}%" if is_a_share else format_money(rate)
        notes = f" for each started {self.per:,}" if self.per > 1 else self.tier_at(quantity)
        text = f"{counted(units)} {TIMES} {each}{notes} = {format_money(product)}"
        if self.most is not None and max(product, self.least) > self.most:
            return f"{text}, cut to the maximum of {format_money(self.most)}"
        if product < self.least:
            return f"{text}, raised to the minimum of {format_money(self.least)}"
        return text

    @exact
    def working_by_band(self, start: Decimal, end: Decimal) -> str:
        """Of the units between these, each at the rate of its own band."""
        parts, below = [], ZERO
        for up_to, rate in self.bands:
            top = end if up_to is None else min(end, up_to)
            if top > max(below, start):
                parts.append((top - max(below, start), rate))
            below = top
        parts = parts or [(ZERO, self.rate_at(end))]
        terms = [f"{counted(units)} {TIMES} {format_money(rate)}" for units, rate in parts]
        costs = [units * rate for units, rate in parts]
        if (lower := len(parts) - _MOST_TERMS) > 0:
            terms[:lower] = [f"{format_money(sum(costs[:lower], ZERO))} in lower tiers"]
        tier = self.tier_at(end) if len(parts) == 1 else ""
        return f"{' + '.join(terms)}{tier} = {format_money(sum(costs, ZERO))}"

    def tier_at(self, quantity: Decimal) -> str:
        """As an aside, if there are several."""
        if not self.cumulative:
            return ""
        tops = [up_to for up_to, _ in self.bands if up_to is not None]
        top = next((each for each in tops if quantity <= each), None)
        where = f"above {counted(tops[-1])}" if top is None else f"up to {counted(top)}"
        return f" (the tier {where})"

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
