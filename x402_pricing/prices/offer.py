"""What a price comes to for one request."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import starmap
from typing import Any, NamedTuple

from ..errors import RequestError
from ..values.durations import Duration
from ..values.money import EXACT, ONE, format_money, plain
from ..values.structs import Struct
from ..values.tariff import Tariff
from ..values.tills import Till
from .meter import Meter

_FOR = " for item "


class PassPolicy(NamedTuple):
    name: str
    duration: Duration
    rule: str | None = None  # by which its route sells it; None if a function gave it
    hours: str | None = None  # in which it is sold, packed, if a schedule chose it
    is_on_sale: bool = True  # if not, only those who hold it are served
    item: Sequence[str] | None = None  # a source, and the mark of the one value that it is for

    @property
    def listed_name(self) -> str:
        """The same for every item."""
        return self.name.removesuffix(f"{_FOR}{self.item[1]}") if self.item else self.name

    def for_item(self, source: str, mark: str) -> "PassPolicy":
        return self._replace(name=f"{self.name}{_FOR}{mark}", item=(source, mark))

    def is_for_another_item(self, name: str) -> bool:
        """Whether the pass of that name is this one, but for another value."""
        return name != self.name and name.startswith(f"{self.listed_name}{_FOR}")


def pass_label(name: str) -> str:
    """Without the digests that tell the passes of one route apart."""
    return re.sub(f"( #[0-9a-f]{{12}})?({_FOR}[0-9a-f]{{24}})?$", "", name, count=1)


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

    def describe(self, remaining: Decimal | None) -> dict[str, dict[str, object]]:
        """As a handler is told of it."""
        described: dict[str, object] = {
            key: self.template[key] for key in ("type", "config") if key in self.template
        }
        if self.included is not None:
            described["remaining"] = remaining or Decimal(0)
        return {self.id: described}

    def refuse_beyond(self, left: Decimal) -> None:
        if not self.template.get("isSoftLimit"):
            message = (
                f"This request needs more of {self.id} than the {plain(left)} left for this period."
            )
            raise RequestError(403, "allowance_used", message)

    @classmethod
    def load(cls, data: list[Any]) -> "Feature":
        return cls(data[0], data[1], Duration(*data[2]))


class Bill(NamedTuple):
    """A buyer's balance by tab. `cycle` counts their payments, so that no balance is paid twice."""

    cycle: int
    parts: dict[str, str]
    till: Till | None = None  # None is the top-level one


class Room(NamedTuple):
    """A capacity that must admit the request, and the multiplier at which it was offered."""

    engine: str
    rate: float  # requests a second
    multiplier: float
    ceiling: float  # the highest that this request could have been offered


def distinct_rooms(rooms: Iterable[Room]) -> tuple[Room, ...]:
    """A request takes one place in a capacity, however often its price names that."""
    return tuple({room.engine: room for room in rooms}.values())


class Offer(Struct):
    amount: Decimal  # in dollars, not yet rounded; the ceiling, if there is a meter
    steps: tuple[str, ...]
    engines: tuple[str, ...] = ()  # the surge engines whose demand this request adds to
    pay_to: str | None = None
    meter: Meter | None = None
    amendments: dict[str, object] | None = None  # fields that a gateway adds to the JSON body
    access: PassPolicy | None = None
    feature: Feature | None = None
    bill: Bill | None = None
    quantity: Decimal | None = None
    tariff: Tariff | None = None  # which prices `quantity` at `amount`, for a buyer with no account
    rates_vary: bool = False  # the tariff may be another at the next request
    tab: TabPolicy | None = None
    # Of a model provider's own headers, the only ones that a gateway may pass on. None is any.
    priced_headers: Sequence[str] | None = None
    rooms: tuple[Room, ...] = ()
    # The rest is no part of a quote.
    probe: bool = False  # shown to a directory; cannot be bought
    free_tiers: tuple[FreeTierPolicy, ...] = ()  # outermost first

    @property
    def units(self) -> Decimal:
        return ONE if self.quantity is None else self.quantity

    @property
    def amount_for_strangers(self) -> Decimal:
        """An unknown buyer has no period's total, so every request of theirs would get a tab's free units."""
        if self.tab and self.tariff and self.tariff.has_free_units:
            return self.tariff.without_free_units().cost(self.units)
        return self.amount

    def costing(self, amount: Decimal, step: str) -> "Offer":
        """This offer, after one more step that changes its amount."""
        return self._replace(amount=amount, steps=(*self.steps, step))

    def after(self, step: str) -> "Offer":
        """This offer, reached through one more step."""
        return self._replace(steps=(step, *self.steps))

    def scaled(self, factor: Decimal, step: str, engine: str) -> "Offer":
        """This offer under the multiplier of a surge engine."""
        engines = self.engines if engine in self.engines else (*self.engines, engine)
        amount = EXACT.multiply(self.amount, factor)
        if factor != ONE:
            step = f"{step}, so {format_money(amount)}"
        offer = self._replace(amount=amount, steps=(*self.steps, step), engines=engines)
        if self.meter:
            offer = offer._replace(meter=self.meter.scaled(factor))
        if self.tariff:
            offer = offer._replace(tariff=self.tariff.scaled(factor), rates_vary=True)
        return offer

    def dump(self, for_known_buyer: bool) -> list[Any]:
        """As JSON, for a quote. Buyers hold quotes across an upgrade, so this form must stay readable."""
        basics = [str(self.amount), self.steps, self.engines]
        more: dict[str, object] = {}
        if (
            for_known_buyer
            and self.tariff
            and (self.feature or (self.tab and self.tariff.cumulative))
        ):
            # Their account is applied again when they pay, since it may have changed.
            tab = self.tab and [self.tab.period, str(self.tab.limit), self.tab.line]
            more = {"tariff": self.tariff.dump(), "rates_vary": self.rates_vary, "tab": tab}
        if self.bill and self.bill.till:
            more = {"till": self.bill.till}
        if self.priced_headers is not None:
            more["headers"] = self.priced_headers
        if self.rooms:
            more["rooms"] = self.rooms
        billing = self.access or self.feature or self.bill or more
        if not (self.pay_to or self.meter or self.amendments or billing):
            return basics
        return [
            *basics,
            self.pay_to,
            self.meter.dump() if self.meter else None,
            self.amendments,
            self.access and (self.access if self.access.item else self.access[:-1]),
            self.feature,
            "0",
            self.bill and self.bill[:2],
            None if self.quantity is None else str(self.quantity),
            *([more] if more else []),
        ]

    @classmethod
    def load(cls, data: list[Any]) -> "Offer | None":
        """None for an earlier release's that rests on an allowance, which it says too little of."""
        amount, steps, engines, *details = data
        offer = cls(Decimal(amount), tuple(steps), tuple(engines))
        if not details:
            return offer
        pay_to, meter, amendments, access, feature, included, bill, quantity, *rest = details
        if Decimal(included):
            return None
        more = rest[0] if rest else {}
        tariff, tab = more.get("tariff"), more.get("tab")
        return offer._replace(
            pay_to=pay_to,
            meter=meter and Meter.load(meter),
            amendments=amendments,
            access=access and PassPolicy(access[0], Duration(*access[1]), *access[2:]),
            feature=feature and Feature.load(feature),
            bill=bill and Bill(bill[0], bill[1], Till.load(more.get("till"))),
            quantity=quantity and Decimal(quantity),
            tariff=tariff and Tariff.load(tariff),
            rates_vary=more.get("rates_vary", False),
            tab=tab and TabPolicy(Duration(*tab[0]), Decimal(tab[1]), tab[2]),
            priced_headers=more.get("headers"),
            rooms=tuple(starmap(Room, more.get("rooms", ()))),
        )
