"""From what a handler or its response reported to a charge that never passes the ceiling."""

import threading
from decimal import Decimal
from typing import NamedTuple

from ..errors import log
from ..payment import Payment
from ..prices.meter import Meter
from ..rates.card import MissingRate
from ..rates.fields import OUTPUT
from ..rates.overrides import Caller
from ..rates.usage import Usage, dump_usage
from ..rates.usage_reader import UsageReader
from ..values.money import ZERO, exact
from .route import Route


class Charge(NamedTuple):
    amount: Decimal
    shortfall: Decimal
    estimated: bool
    usage: dict[str, object] | None
    problem: str | None


class Metering:
    def __init__(self, meter: Meter, payment: Payment, route: Route) -> None:
        self._meter, self._payment, self._route = meter, payment, route
        self._reader: UsageReader | None = None
        # A stream that outlasts its authorization is closed by a timer's thread.
        self._lock = threading.Lock()
        payment._meter, payment._costing = meter, self._cost

    @property
    def reads_response(self) -> bool:
        return self._meter.card is not None and self._payment._money is None

    def watch(self, media_type: str, encoding: str) -> None:
        if self._meter.card:
            self._reader = UsageReader(media_type, encoding)

    def feed(self, chunk: bytes) -> None:
        if self._reader:
            with self._lock:
                self._reader.feed(chunk)

    @exact
    def _cost(self, usage: Usage, model: str | None, provider: str | None) -> Decimal:
        meter, shared = self._meter, self._route.services.price_inputs
        card = meter.card
        if model is not None and not (card and card.model == model.lower()):
            caller = Caller(
                self._payment.buyer, provider and provider.lower(), self._route.inputs.provider_key
            )
            card = shared.cards.find(
                model, meter.quoted_at, caller, shared.records.overrides
            )
        if card is None:
            raise TypeError('a Usage is priced by its model; write charge(usage, model="...")')
        return card.cost(usage) * (1 + meter.markup)

    @exact
    def charge(self, ceiling: Decimal, least: Decimal, handler_failed: bool) -> Charge:
        """`least` is the smallest charge above zero."""
        meter, payment = self._meter, self._payment
        estimated, usage, problem = False, None, None
        if payment._money is not None or payment._quantity is not None:
            by_quantity = (
                meter.unit.cost(payment._quantity)
                if meter.unit and payment._quantity is not None
                else ZERO
            )
            cost = ((payment._money or ZERO) + by_quantity) * meter.factor
        elif self._reader and meter.card:
            try:
                with self._lock:
                    used, estimated = self._reader.usage(
                        meter.expected or Usage(), meter.card.has(OUTPUT)
                    )
                usage = dump_usage(used)
                cost = self._cost(used, None, None) * meter.factor
            except (MissingRate, ValueError) as error:
                cost, estimated, problem = ceiling, True, f"charged the ceiling: {error}"
        else:
            cost, estimated = ZERO if handler_failed else ceiling, True
            log.warning("%s ended without payment.charge(...)", payment.route)
        cost = max(cost, meter.least)
        amount = min(max(cost, least) if cost else cost, ceiling)
        return Charge(amount, max(cost - ceiling, ZERO), estimated, usage, problem)
