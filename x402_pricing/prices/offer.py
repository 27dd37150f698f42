"""What a price comes to for one request."""

from decimal import Decimal
from typing import Any, NamedTuple

from ..values.durations import Duration
from ..values.money import EXACT, ZERO
from ..values.tariff import Tariff
from .meter import Meter


class PassTerm(NamedTuple):
    name: str
    duration: Duration


class TabTerm(NamedTuple):
    period: Duration
    limit: Decimal
    line: str


class Feature(NamedTuple):
    """What a price object grants beside the request. `template` is its `entitlementTemplate`."""

    id: str
    template: dict[str, Any]
    period: Duration

    @property
    def included(self) -> Decimal | None:
        return Decimal(self.template["issueAfterReset"]) if self.template["type"] == "metered" else None

    @classmethod
    def load(cls, data: Any) -> "Feature":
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
    amendments: dict[str, Any] | None = None  # fields that a gateway adds to the JSON body
    access: PassTerm | None = None
    feature: Feature | None = None
    included: Decimal = ZERO  # units of an allowance that the amount leaves out
    bill: Bill | None = None
    quantity: Decimal | None = None
    # The rest is for deciding whether to ask for money at all, and is no part of a quote.
    tariff: Tariff | None = None
    tab: TabTerm | None = None
    probe: bool = False  # shown to a directory; cannot be bought

    def after(self, step: str) -> "Offer":
        """This offer, reached through one more step."""
        return tuple.__new__(Offer, (self.amount, (step, *self.steps), *self[2:]))

    def scaled(self, factor: Decimal, step: str, engine: str) -> "Offer":
        engines = self.engines if engine in self.engines else (*self.engines, engine)
        offer = tuple.__new__(Offer, (EXACT.multiply(self.amount, factor), (*self.steps, step), engines, *self[3:]))
        if self.meter or self.tariff:
            return offer._replace(
                meter=self.meter and self.meter.scaled(factor), tariff=self.tariff and self.tariff.scaled(factor)
            )
        return offer

    def dump(self) -> list[Any]:
        """As JSON, for a quote."""
        data: list[Any] = [str(self.amount), self.steps, self.engines]
        if any(self[3:10]):
            quantity = None if self.quantity is None else str(self.quantity)
            data += [self.pay_to, self.meter and self.meter.dump(), self.amendments, self.access, self.feature]
            data += [str(self.included), self.bill, quantity]
        return data

    @classmethod
    def load(cls, data: list[Any]) -> "Offer":
        offer = cls(Decimal(data[0]), tuple(data[1]), tuple(data[2]))
        if len(data) == 3:
            return offer
        pay_to, meter, amendments, access, feature, included, bill, quantity = data[3:]
        return offer._replace(
            pay_to=pay_to,
            meter=meter and Meter.load(meter),
            amendments=amendments,
            access=access and PassTerm(access[0], Duration(*access[1])),
            feature=feature and Feature.load(feature),
            included=Decimal(included),
            bill=bill and Bill(*bill),
            quantity=quantity and Decimal(quantity),
        )
