"""On a tab, the tiers of a price go by the period's total quantity."""

from decimal import Decimal
from typing import NamedTuple

from ..prices.offer import Offer
from ..values.json_codec import encode
from ..values.money import ZERO, format_money, plain, trimmed
from ..values.tariff import TIMES, Tariff, counted


class Tiers(NamedTuple):
    tariff: Tariff
    total: str  # the name under which a tab keeps the period's quantity

    @classmethod
    def of(cls, offer: Offer, totals: dict[str, str]) -> "Tiers | None":
        """`totals` are the tab's, and get a note of the rates that a total is counted at."""
        tariff = offer.tariff
        if not (offer.tab and tariff and tariff.cumulative):
            return None
        by_rates = encode([offer.tab.line, tariff.dump()])
        if not (offer.rates_vary and tariff.has_free_units):
            # Under surge the rates change from one request to the next, so each is priced alone.
            return None if offer.engines else cls(tariff, by_rates)
        # Free units run out, whatever the rates are by then.
        by_limits = encode([offer.tab.line, [up_to for up_to, _ in tariff.bands]])
        if by_rates in totals:  # as store format 2 kept it
            totals.setdefault(by_limits, totals[by_rates])
        # Once they have moved nothing is repriced, or a dear rate would give credit for cheap units.
        rates_so_far = f"{by_limits} at"
        if offer.engines or totals.setdefault(rates_so_far, by_rates) != by_rates:
            totals[rates_so_far], tariff = "", tariff._replace(kind="graduated")
        return cls(tariff, by_limits)

    @property
    def reprices(self) -> bool:
        """Whether reaching another band changes the price of the earlier units."""
        return self.tariff.kind != "graduated"

    def added_cost(self, before: Decimal, quantity: Decimal) -> Decimal:
        """If it reprices, this may be a credit."""
        return trimmed(self.tariff.cost(before + quantity) - self.tariff.cost(before))

    def on_the_tab(self, offer: Offer, before: Decimal, quantity: Decimal) -> Offer:
        cost = max(self.added_cost(before, quantity), ZERO)
        return offer.costing(cost, self.step_on_the_tab(before, quantity))

    def step_on_the_tab(self, before: Decimal, quantity: Decimal) -> str:
        tariff, after = self.tariff, before + quantity
        if not self.reprices:
            working = tariff.working_by_band(before, after)
        elif tariff.rate_at(before) == tariff.rate_at(after) or not before:
            working = self._at_the_rate_reached(before, quantity)
        else:
            cost = self.added_cost(before, quantity)
            effect = "costs" if cost >= 0 else "credits"
            so_far = f"less {format_money(tariff.cost(before))} so far"
            working = f"{tariff.working(after)}, {so_far}, which {effect} {format_money(abs(cost))}"
        return f"the period's total goes from {plain(before)} to {plain(after)}, so {working}"

    def paid_at_once(self, offer: Offer, before: Decimal, quantity: Decimal) -> Offer:
        """It reprices nothing, and pays the rate that the total has reached."""
        if self.reprices:
            amount = quantity * self.tariff.rate_at(before + quantity)
            working = self._at_the_rate_reached(before, quantity)
        else:
            amount = self.added_cost(before, quantity)
            working = self.tariff.working_by_band(before, before + quantity)
        return offer.costing(amount, f"after {plain(before)} in this period, {working}")

    def _at_the_rate_reached(self, before: Decimal, quantity: Decimal) -> str:
        rate, tier = self.tariff.rate_at(before + quantity), self.tariff.tier_at(before + quantity)
        cost = format_money(quantity * rate)
        return f"{counted(quantity)} {TIMES} {format_money(rate)}{tier} = {cost}"
