"""What a handler and a callback are told about a payment."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from .errors import ConfigError, excerpt
from .prices.meter import Meter
from .rates.usage import Usage
from .values.money import EXACT, ZERO, Money, parse_money, to_number

Costing = Callable[[Usage, str | None, str | None], Decimal]


class Payment:
    """Amounts are `Decimal` dollars."""

    id: str | None = None
    payer: str | None = None  # the wallet's address
    buyer: str | None = None  # a virtual key's id, or what `identify` returned
    network: str | None = None
    charged: Decimal | None = None
    transaction: str | None = None
    reason: str | None = None  # why it failed
    features: Mapping[str, Mapping[str, Any]] = {}

    _meter: Meter | None = None
    _costing: Costing | None = None
    _money: Decimal | None = None
    _quantity: Decimal | None = None

    def __init__(
        self,
        route: str = "",
        amount: Decimal = ZERO,
        steps: tuple[str, ...] = (),
        state: str = "free",
    ) -> None:
        self.route = route
        self.amount = amount  # as quoted: for a metered price, the ceiling
        self.steps = steps
        self.state = state

    def charge(
        self,
        amount: Money | Usage | None = None,
        *,
        quantity: int | float | Decimal | None = None,
        model: str | None = None,
        provider: str | None = None,
    ) -> None:
        """Add money, a `quantity` or a model's `Usage` to a metered charge. Under any other price it does nothing."""
        meter = self._meter
        if (amount is None) == (quantity is None):
            raise TypeError(
                'charge takes one of: money ("$0.01"), quantity=3, or a Usage with model='
            )
        if meter is None:
            return
        if self.state != "pending":
            raise RuntimeError("this payment has ended; call charge before the response does")
        if isinstance(amount, Usage):
            assert self._costing
            self._money = EXACT.add(self._money or ZERO, self._costing(amount, model, provider))
        elif amount is not None:
            if meter.unit and isinstance(amount, int) and amount:
                raise TypeError(
                    f'write charge(quantity={amount}) for units, or charge("${amount}") for dollars'
                )
            try:
                self._money = EXACT.add(self._money or ZERO, parse_money(amount))
            except ConfigError as error:
                raise ValueError(str(error)) from None
        else:
            number = to_number(quantity)
            if number is None or number < 0:
                raise ValueError(f"quantity is {excerpt(quantity)}; pass a number from zero up")
            if meter.unit is None:
                raise TypeError(
                    'a quantity needs a unit price, as in metered(max="$1", unit="$0.01")'
                )
            self._quantity = EXACT.add(self._quantity or ZERO, number)

    def __repr__(self) -> str:
        return f"<Payment {self.id or self.route!r} {self.state} ${self.amount}>"
