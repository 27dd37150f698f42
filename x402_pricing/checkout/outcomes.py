"""What goes into the sequence, and what comes out when it is not a sale.

Nothing here says how they travel. Over HTTP, `shop/edges/http.py` reads and writes them.
"""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

from ..errors import RequestError
from ..flow import Step
from ..prices.binding import BoundPrice
from ..prices.context import PriceContext
from ..protocol.payments import Authorization
from ..protocol.receipts import Receipt
from ..protocol.requirements import Accepts
from ..store.base import Transaction
from ..store.health import Patience
from ..values.structs import Struct
from ..web.reader import RequestReader
from ..web.request import Request
from .route import Route


class Credentials(Struct):
    """What a buyer presents."""

    # One that could not be read is its error, which matters only if a payment is called for.
    payment: Authorization | RequestError | None = None
    pass_tokens: Sequence[str] = ()
    keys: Sequence[str] = ()  # any of them may be a virtual key
    sign_in: str | None = None  # what is said to prove a wallet


class Challenge(Struct):
    """The buyer is asked to pay."""

    accepts: Accepts
    amount: Decimal
    quote: str | None
    reason: str  # `PAYMENT_NEEDED`, or why the payment that came was declined
    message: str
    receipt: Receipt | None = None  # of a balance that it has paid, or a free tier that is used up
    is_probe: bool = False  # it only shows a price, and paying it buys nothing
    headers_read: frozenset[str] = frozenset()  # which the price rests on


class Rejection(NamedTuple):
    """The buyer gets an error, and no goods."""

    error: RequestError
    receipt: Receipt | None = None


class Refunded(NamedTuple):
    """The buyer asked for what is unspent in their channel, and has it."""

    receipt: Receipt


class Declined(Exception):
    """A payment that is answered with a fresh challenge."""

    payment_id: str | None = None  # of the payment that it is a copy of

    def __init__(self, reason: str, message: str) -> None:
        self.reason, self.message = reason, message

    def amend(self, accepts: Accepts) -> Accepts:
        """Those of that challenge, with anything that the buyer must learn."""
        return accepts


class Visit:
    __slots__ = (
        *("context", "credentials", "patience", "price", "route", "services", "waited"),
        *("sign_in_failure", "wallet"),
    )

    def __init__(
        self, route: Route, price: BoundPrice, request: Request, credentials: Credentials
    ) -> None:
        self.route = route
        self.price = price
        self.credentials = credentials
        self.services = route.services
        self.patience = Patience()
        self.waited = 0.0  # seconds, for its buyer's other requests
        # One that is proven with no payment. It is never a known buyer, since wallets are free.
        self.wallet: str | None = None
        self.sign_in_failure: Declined | None = None
        request.max_body = route.services.max_body
        self.context = PriceContext(
            RequestReader(request), price.inputs, route.services.price_inputs
        )

    def transaction(self, work: Callable[[Transaction], object], write: bool) -> Step:
        """Those before its handler share one deadline."""
        return self.services.transaction(work, write, self.patience)
