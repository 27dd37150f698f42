"""What a price comes to for one request."""

import re
from decimal import Decimal
from typing import Any, NamedTuple

from ..values.durations import Duration
from ..values.money import EXACT, ZERO
from ..values.tariff import Tariff
from .meter import Meter


class PassPolicy(NamedTuple):
    name: str
    duration: Duration


def pass_label(name: str) -> str:
    """Without the digest that tells the unnamed passes of one route apart."""
    return re.sub(" #[0-9a-f]{12}$", "", name)


class TabPolicy(NamedTuple):
    period: Duration
    limit: Decimal
    line: str


class FreeTierPolicy(NamedTuple):
    name: str
    requests: int  # for each caller
    period: Duration
    total: int | None  # for all of them


class Feature(NamedTuple):
    """What a price object grants beside the request. `template` is its `entitlementTemplate`."""

    id: str
    template: dict[str, Any]
    period: Duration

    @property
    def included(self) -> Decimal | None:
        return (
            Decimal(self.template["issueAfterReset"])
            if self.template["type"] == "metered"
            else None
        )

    @classmethod
    def load(cls, data: list[Any]) -> "Feature":
        return cls(data[0], data[1], Duration(*data[2]))


class Bill(NamedTuple):
    """A buyer's balance by tab. `cycle` counts their payments, so that no balance is paid twice."""

    cycle: int
    parts: dict[str, str]


class Offer(NamedTuple):
    amount: Decimal  # in dollars, not yet rounded; the ceiling, if there is a meter
    steps: tuple[str, ...]
    engines: tuple[str, ...] = ()  # the surge engines whose demand this request adds to
    pay_to: str | None = None
    meter: Meter | None = None
    amendments: dict[str, object] | None = None  # fields that a gateway adds to the JSON body
    access: PassPolicy | None = None
    feature: Feature | None = None
    included: Decimal = ZERO  # units of an allowance that the amount leaves out
    bill: Bill | None = None
    quantity: Decimal | None = None
    # The rest is for deciding whether to ask for money at all, and is no part of a quote.
    tariff: Tariff | None = None
    tab: TabPolicy | None = None
    probe: bool = False  # shown to a directory; cannot be bought
    free_tiers: tuple[FreeTierPolicy, ...] = ()  # outermost first

    def after(self, step: str) -> "Offer":
        """This offer, reached through one more step."""
        return self._repriced(self.amount, (step, *self.steps), self.engines)

    def scaled(self, factor: Decimal, step: str, engine: str) -> "Offer":
        """This offer under the multiplier of a surge engine."""
        engines = self.engines if engine in self.engines else (*self.engines, engine)
        offer = self._repriced(EXACT.multiply(self.amount, factor), (*self.steps, step), engines)
        if self.meter:
            offer = offer._replace(meter=self.meter.scaled(factor))
        if self.tariff:
            offer = offer._replace(tariff=self.tariff.scaled(factor))
        return offer

    def _repriced(
        self, amount: Decimal, steps: tuple[str, ...], engines: tuple[str, ...]
    ) -> "Offer":
        """`_replace` would do the same, but shows in the benchmark's quoted 402s."""
        return Offer(
            amount,
            steps,
            engines,
            self.pay_to,
            self.meter,
            self.amendments,
            self.access,
            self.feature,
            self.included,
            self.bill,
            self.quantity,
            self.tariff,
            self.tab,
            self.probe,
            self.free_tiers,
        )

    def dump(self) -> list[Any]:
        """As JSON, for a quote. Buyers hold quotes across an upgrade, so this form must stay readable."""
        basics = [str(self.amount), self.steps, self.engines]
        billing = self.access or self.feature or self.included or self.bill
        if not (self.pay_to or self.meter or self.amendments or billing):
            return basics
        return [
            *basics,
            self.pay_to,
            self.meter.dump() if self.meter else None,
            self.amendments,
            self.access,
            self.feature,
            str(self.included),
            self.bill,
            None if self.quantity is None else str(self.quantity),
        ]

    @classmethod
    def load(cls, data: list[Any]) -> "Offer":
        amount, steps, engines, *details = data
        offer = cls(Decimal(amount), tuple(steps), tuple(engines))
        if not details:
            return offer
        pay_to, meter, amendments, access, feature, included, bill, quantity = details
        return offer._replace(
            pay_to=pay_to,
            meter=meter and Meter.load(meter),
            amendments=amendments,
            access=access and PassPolicy(access[0], Duration(*access[1])),
            feature=feature and Feature.load(feature),
            included=Decimal(included),
            bill=bill and Bill(*bill),
            quantity=quantity and Decimal(quantity),
        )
