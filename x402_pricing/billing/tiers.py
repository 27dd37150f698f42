"""On a tab, the tiers of a price go by the period's total quantity."""

from decimal import Decimal
from typing import NamedTuple

from ..prices.offer import Offer
from ..values.json_codec import encode
from ..values.money import ZERO, format_money, plain, trimmed
from ..values.tariff import Tariff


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
        cost = self.added_cost(before, quantity)
        effect = f"costs {format_money(cost)}" if cost >= 0 else f"credits {format_money(-cost)}"
        step = f"the period's total goes from {plain(before)} to {plain(before + quantity)}, which {effect}"
        return offer.costing(max(cost, ZERO), step)

    def paid_at_once(self, offer: Offer, before: Decimal, quantity: Decimal) -> Offer:
        """It reprices nothing, and pays the rate that the total has reached."""
        if self.reprices:
            amount = quantity * self.tariff.rate_at(before + quantity)
        else:
            amount = self.added_cost(before, quantity)
        return offer.costing(
            amount, f"after {plain(before)} in this period, it costs {format_money(amount)}"
        )
