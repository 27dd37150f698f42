"""What a handler and a callback are told about a payment."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

from .errors import ConfigError, excerpt, log
from .prices.meter import Meter
from .rates.usage import Usage
from .values.money import EXACT, ZERO, Money, parse_money, to_number
from .values.notes import Note, read_note

Costing = Callable[[Usage, str | None, str | None], Decimal]


class Payment:
    """What a handler or a callback is told about a request's payment. Amounts are `Decimal` dollars.

    The library makes these. To stand in for a free request's in a test, call `Payment()`.

    Args:
        route: The route's name, such as `"GET /weather"`.
        amount: The quoted price. For a metered price, it is the ceiling.
        steps: How the price was reached, in words.
        state: A state of the ledger, such as `"pending"` or `"settled"`; or `"free"`, `"quoted"`
            (a 402 was sent) or `"declined"`.

    Attributes:
        id: The payment's id in the ledger.
        payer: The paying wallet's address, or `None` if no wallet is involved.
        buyer: A known buyer's id: that of a virtual key, or what `identify` returned.
        network: The network's CAIP-2 id, such as `"eip155:8453"`.
        charged: What was charged, once that is known.
        transaction: The hash of the transfer.
        reason: Why the payment failed, if it did.
        attention: Why the payment is flagged for a person, if it is.
        features: The features that the route's price object grants to the buyer, by their ids.
    """

    id: str | None = None
    payer: str | None = None
    buyer: str | None = None
    network: str | None = None
    charged: Decimal | None = None
    transaction: str | None = None
    reason: str | None = None
    attention: str | None = None
    features: Mapping[str, Mapping[str, Any]] = {}

    _meter: Meter | None = None
    _costing: Costing | None = None
    _money: Decimal | None = None
    _quantity: Decimal | None = None
    _waiver: str | None = None  # why nothing is to be charged
    _is_final = False  # its response has been charged for
    _has_stakes = False  # its stream has opened, or it was charged while its handler ran
    _keep_notes: Callable[[], None] | None = None

    def __init__(
        self,
        route: str = "",
        amount: Decimal = ZERO,
        steps: tuple[str, ...] = (),
        state: str = "free",
    ) -> None:
        self.route = route
        self.amount = amount
        self.steps = steps
        self.state = state
        self._notes: dict[str, Note] = {}

    def charge(
        self,
        amount: Money | Usage | None = None,
        *,
        quantity: int | float | Decimal | None = None,
        model: str | None = None,
        provider: str | None = None,
    ) -> None:
        """Add to what a metered price charges. Under any other price it does nothing.

        Args:
            amount: Dollars, such as `"$0.01"`, or the `Usage` of a call to a model.
            quantity: In place of `amount`, a number of units, which the price's `unit` prices.
            model: With a `Usage`, the model's name. Under `tokens` it is by default the priced one.
            provider: With a `Usage`, whose rates apply. By default it follows from the model's name.

        Raises:
            TypeError: It got both an amount and a quantity, or neither.
            ValueError: The amount or the quantity is negative, or no number.
            RuntimeError: The payment has already ended.
        """
        meter = self._meter
        if (amount is None) == (quantity is None):
            raise TypeError(
                'charge takes one of: money ("$0.01"), quantity=3, or a Usage with model='
            )
        if meter is None or self._waiver:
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

    def waive(self) -> None:
        """Charge nothing for this request, and still send its response.

        A payment that has been settled first cannot be undone, so it is flagged for a refund.

        Raises:
            RuntimeError: The response has already been charged for.
        """
        if self._is_final and not self._waiver:
            raise RuntimeError("this payment has ended; call waive before the response begins")
        self._waiver = "waived by the handler"

    def note(self, /, **values: Note | Decimal | UUID) -> None:
        """Keep a few short values with the payment's entry in the ledger, such as an order's id.

        It may be called at any time, also from a stream, a background task or a callback. The buyer is
        never shown them. A request that has no entry, such as a free one, keeps none.

        A wrong value raises only before the payment is charged and its response has begun, when that costs
        nobody anything. Later it is left out, and logged as an error.

        Args:
            **values: Text, numbers, booleans or `None`. A payment keeps 10, with names of up to 40
                characters. Text is cut to 200 characters, and a name that is given again gets the new value.

        Raises:
            TypeError: A value is of another type, such as a list.
            ValueError: There are too many, or a name is too long.
        """
        notes, before = self._notes, self._notes.copy()
        for name, value in values.items():
            try:
                notes[name] = read_note(name, value, notes)
            except (TypeError, ValueError) as error:
                if self._may_fail:
                    raise
                log.error("payment %s has left a note out: %s", self.id, error)
        if self._keep_notes and notes != before:
            self._keep_notes()

    @property
    def _may_fail(self) -> bool:
        return self.state in ("free", "pending") and not (self._has_stakes or self._is_final)

    def __repr__(self) -> str:
        return f"<Payment {self.id or self.route!r} {self.state} ${self.amount}>"
