"""A payment that arrives just after its route's price has changed may be for the price that it was quoted."""

from ..errors import RequestError
from ..flow import Flow
from ..prices.binding import BoundPrice
from ..prices.offer import Offer
from ..protocol.payments import Authorization
from .outcomes import Declined, Visit
from .sequence import Checkout, Outcome
from .unquoted import recent_offer

_OTHER_TERMS = ("price_mismatch", "terms_mismatch")


def checkout_for(visit: Visit) -> Checkout:
    if visit.route.former and visit.credentials.payment and visit.route.former_prices():
        return _AfterAChange(visit)
    return Checkout(visit)


class _AfterAChange(Checkout):
    _has_met_an_offer = False  # if not, it is today's price that turns the request away

    def _buy(
        self, authorization: Authorization, offer: Offer, quote_id: str | None, if_wrong: Declined
    ) -> Flow[Outcome]:
        self._has_met_an_offer = True
        return super()._buy(authorization, offer, quote_id, if_wrong)

    def _buy_at_todays_price(
        self, authorization: Authorization, token: object, if_wrong: Declined
    ) -> Flow[Outcome]:
        """A quote holds although today's price gives none. A fixed price gave none, and holds as long."""
        if token is not None and self._visit.price.fixed:
            outcome = yield from self._buy_as_quoted(authorization, token)
            if not isinstance(outcome, Declined):
                return outcome
            if_wrong = outcome
        self._context.answers = {}
        # Today's price may put a known buyer's request on their tab, and never look at the payment.
        may_be_ignored = token is None and self._context.buyer and not self._visit.price.fixed
        if may_be_ignored and (offer := (yield from self._former_offer(authorization))):
            return (yield from self._buy_former(authorization, offer, if_wrong))
        try:
            return (yield from super()._buy_at_todays_price(authorization, token, if_wrong))
        except (Declined, RequestError) as refusal:
            has_other_terms = isinstance(refusal, Declined) and refusal.reason in _OTHER_TERMS
            if (
                token is not None
                or may_be_ignored
                or (self._has_met_an_offer and not has_other_terms)
            ):
                raise
            offer = yield from self._former_offer(authorization)
            if offer is None:
                raise
        return (yield from self._buy_former(authorization, offer, if_wrong))

    def _buy_former(
        self, authorization: Authorization, offer: Offer, if_wrong: Declined
    ) -> Flow[Outcome]:
        self._engines = self._engines or offer.engines
        if self._offer and not offer.rooms:  # a new capacity holds at once
            rooms = tuple(room._replace(multiplier=1.0) for room in self._offer.rooms)
            offer = offer._replace(rooms=rooms)
        return self._buy(authorization, offer, None, if_wrong)

    def _former_offer(self, authorization: Authorization) -> Flow[Offer | None]:
        today, read = self._visit.price, self._context.read
        try:
            for price in self._route.former_prices():
                self._go_by(price)
                if offer := (yield from recent_offer(self._visit, authorization.payload.accepted)):
                    return offer
        finally:
            self._go_by(today)
        self._context.read = read
        return None

    def _go_by(self, price: BoundPrice) -> None:
        self._visit.price, self._context.route = price, price.inputs
