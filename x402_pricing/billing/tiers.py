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
    def of(cls, offer: Offer, line: str) -> "Tiers | None":
        tariff = offer.tariff
        if not (tariff and tariff.cumulative):
            return None
        if not offer.engines:
            return cls(tariff, encode([line, tariff.dump()]))
        # Under surge the rates change from one request to the next, so no earlier unit is repriced.
        # A total is needed only to run out of free units.
        if not tariff.has_free_units:
            return None
        limits = [up_to for up_to, _ in tariff.bands]
        return cls(tariff._replace(kind="graduated"), encode([line, limits]))

    def added_cost(self, before: Decimal, quantity: Decimal) -> Decimal:
        """Reaching another volume band reprices the earlier units, so this may be a credit."""
        return trimmed(self.tariff.cost(before + quantity) - self.tariff.cost(before))

    def on_the_tab(self, offer: Offer, before: Decimal, quantity: Decimal) -> Offer:
        cost = self.added_cost(before, quantity)
        effect = f"costs {format_money(cost)}" if cost >= 0 else f"credits {format_money(-cost)}"
        step = f"the period's total goes from {plain(before)} to {plain(before + quantity)}, which {effect}"
        return offer._replace(amount=max(cost, ZERO), steps=(*offer.steps, step))

    def paid_at_once(self, offer: Offer, before: Decimal, quantity: Decimal) -> Offer:
        """It joins no total, so it reprices nothing. It still pays the rate that the total has reached."""
        if self.tariff.kind == "graduated":
            amount = self.added_cost(before, quantity)
        else:
            amount = quantity * self.tariff.rate_at(before + quantity)
        step = f"after {plain(before)} in this period, it costs {format_money(amount)}"
        return offer._replace(amount=amount, steps=(*offer.steps, step))
