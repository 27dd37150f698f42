"""The seam between the sequence and a scheme."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

from ...errors import RequestError
from ...flow import Flow
from ...ledger.claims import identifier_key
from ...ledger.entries import Entry, OpenPayment
from ...ledger.live import LiveEntry
from ...ledger.under_way import Place
from ...protocol.facilitator.calls import is_about_the_payment
from ...protocol.facilitator.verdicts import Verdict
from ...protocol.payments import Authorization
from ...protocol.receipts import Receipt
from ...protocol.requirements import PaymentOption
from ...store.base import Transaction
from ..outcomes import Declined, Rejection
from ..route import Route

T = TypeVar("T")
_LEAST_MARGIN = 7.0  # facilitators refuse an authorization with under 6 s to run


class VerifiedPayment(ABC):
    """A payment that meets its offer. The sequence calls these methods in their order here."""

    payer: str  # once it has been verified
    may_bounce = True  # its wallet may turn out not to pay, once the work is done
    may_stream = True  # goods may leave before their charge is known

    def __init__(
        self,
        route: Route,
        authorization: Authorization,
        option: PaymentOption,
        units: int,
        place: Place,
        identifier: str | None,
    ) -> None:
        """`units` are what it is for; if it is metered, the most. Its payer gave it the `identifier`."""
        self.route, self.services = route, route.services
        self.authorization = authorization
        self.option = option
        self.units = units
        self.requirements = option.requirements(units, authorization.payload.accepted)
        self.place = place
        self.expires = authorization.expires
        self.verified_at = time.time()
        self._identifier = identifier

    @abstractmethod
    def verify(self) -> Flow[None]:
        """Prove its payer. Raises `Declined`."""

    def reserving(self, transact: Callable[[], Flow[T]]) -> Flow[T]:
        """Around the transaction that opens its sale, which may be tried again."""
        return transact()

    @abstractmethod
    def check_unused(self, txn: Transaction) -> None:
        """In that transaction. It raises for a copy."""

    @abstractmethod
    def reserve(
        self, txn: Transaction, entry: Entry, open_payment: OpenPayment, is_metered: bool
    ) -> tuple[Entry, OpenPayment]:
        """Keep it from buying anything else. Gives its records, with what it takes to finish them."""

    @abstractmethod
    def verify_again(self) -> Flow[RequestError | None]:
        """Its wallet may have run dry while it waited."""

    @abstractmethod
    def settle(
        self, live: LiveEntry, entry: Entry, goods_have_left: bool
    ) -> Flow[Receipt | Rejection]:
        """Take the charge of `entry`, and note on `live` what came of that."""

    @property
    def identifier(self) -> str | None:
        """The claim on the id that its payer gave it."""
        return self._identifier and identifier_key(self.payer, self._identifier)

    @property
    def mark(self) -> str:
        """The same for every copy of it."""
        return self.authorization.claim

    def deadline(self) -> float:
        """The last moment at which its settlement can be expected to go through."""
        good_until = min(self.authorization.good_until, self.expires)
        return good_until - max(self.route.margin, _LEAST_MARGIN)

    def _verify_with_facilitator(self) -> Flow[Verdict]:
        facilitator, payload = self.services.facilitator, self.authorization.payload
        facilitator.lockout.check()
        verdict = yield from facilitator.verify(payload, self.requirements)
        if verdict.not_listed:
            facilitator.listing_refusals.tell(self.route.name, verdict.not_listed)
        if not verdict.accepted:
            message = f"The facilitator refused the payment: {verdict.reason}."
            raise Declined(verdict.reason, message)
        return verdict

    def _ask_facilitator_again(self) -> Flow[RequestError | None]:
        """If it cannot say, its first word stands."""
        facilitator, payload = self.services.facilitator, self.authorization.payload
        verdict = yield from facilitator.ask_to_verify(payload, self.requirements)
        if verdict.accepted or not is_about_the_payment(verdict):
            return None
        message = f"The facilitator refused the payment: {verdict.reason}. Nothing was charged."
        return RequestError(402, verdict.reason, message)
