"""Checking that a payment meets an offer: first by ourselves, then with the facilitator."""

import time
from typing import NamedTuple

from x402.schemas import PaymentRequirements

from ..errors import RequestError
from ..flow import Flow
from ..ledger.claims import identifier_key
from ..ledger.entries import Signed
from ..ledger.under_way import Place
from ..prices.offer import Offer
from ..protocol.bazaar.declaration import BAZAAR
from ..protocol.extensions import identifier_in
from ..protocol.facilitator.calls import is_about_the_payment
from ..protocol.facilitator.reasons import reason_code
from ..protocol.payments import Authorization
from ..protocol.requirements import QUOTE_KEY, Accepts, PaymentOption
from ..values.money import format_money, from_units, to_units
from ..web.request import Request
from ..web.tool_request import FOR_TOOL
from .outcomes import Declined
from .route import Route

_LEAST_MARGIN = 7.0  # facilitators refuse an authorization with under 6 s to run


class VerifiedPayment(NamedTuple):
    authorization: Authorization
    option: PaymentOption
    requirements: PaymentRequirements
    payer: str
    units: int  # what it is for; if it is metered, the most
    verified_at: float
    place: Place
    identifier: str | None  # the claim on the id that its payer gave it

    def signed(self) -> Signed:
        payload, option = self.authorization.payload, self.option
        extra = {key: value for key, value in self.requirements.extra.items() if key != QUOTE_KEY}
        # Bazaar's is long, and lists nothing without the resource, which is not kept.
        extensions = {
            name: each for name, each in (payload.extensions or {}).items() if name != BAZAAR
        }
        expires = self.authorization.expires
        return Signed(payload.payload, extensions, expires, extra, option.timeout, option.decimals)

    def deadline(self, margin: float) -> float:
        """The last moment at which its settlement can be expected to go through."""
        return self.authorization.good_until - max(margin, _LEAST_MARGIN)


def with_rounding(offer: Offer, verified: VerifiedPayment) -> Offer:
    """With one more step, if the asset cannot carry its amount exactly."""
    paid = from_units(verified.units, verified.option.decimals)
    if paid == offer.amount or offer.meter:
        return offer
    return offer.costing(offer.amount, f"rounded to {format_money(paid)}")


def verify_again(route: Route, verified: VerifiedPayment) -> Flow[RequestError | None]:
    """Its wallet may have run dry while it waited. If the facilitator cannot say, its first word stands."""
    facilitator = route.services.facilitator
    verdict = yield from facilitator.ask_to_verify(
        verified.authorization.payload, verified.requirements
    )
    if verdict.accepted or not is_about_the_payment(verdict):
        return None
    message = f"The facilitator refused the payment: {verdict.reason}. Nothing was charged."
    return RequestError(402, verdict.reason, message)


def verify_payment(
    route: Route,
    request: Request,
    authorization: Authorization,
    offer: Offer,
    accepts: Accepts,
    if_wrong: Declined,
    place: Place,
) -> Flow[VerifiedPayment]:
    """Raises `Declined`. `if_wrong` says why, should the payment not be for the offer's amount."""
    payload, facilitator = authorization.payload, route.services.facilitator
    identifier = identifier_in(payload.extensions, accepts.extensions)
    option = accepts.chosen_by(payload.accepted)
    if option is None:
        raise Declined(
            "terms_mismatch",
            "The payment's scheme, network, asset or recipient is not accepted here.",
        )
    units = to_units(offer.amount, option.decimals)
    if payload.accepted.amount != str(units):
        message = f"{if_wrong.message} The price is now {format_money(offer.amount)}."
        raise Declined(if_wrong.reason, message.lstrip())
    now = time.time()
    if authorization.expires < now + route.margin:
        raise Declined(
            "authorization_expiring", "The authorization would expire before it could be settled."
        )
    if payload.extensions:
        echo = facilitator.supported.server.validate_extensions(accepts.declared, payload)
        if not echo.valid:
            raise Declined(
                reason_code(echo.invalid_reason),
                "The payment does not echo this route's extensions.",
            )

    requirements = option.requirements(units, payload.accepted)
    if authorization.version == 1:
        payload = payload.model_copy(update={"accepted": requirements})
    # A route that is bought as a tool was not reached at any address that could be listed.
    if (accepts.bazaar or payload.resource is None) and FOR_TOOL not in request.carrier:
        url = request.own_url or route.services.proxies.url(request)
        payload = accepts.with_listing(payload, request, url, offer.amount)
        authorization = authorization._replace(payload=payload)
    facilitator.lockout.check()
    verdict = yield from facilitator.verify(payload, requirements)
    if verdict.not_listed:
        facilitator.listing_refusals.tell(route.name, verdict.not_listed)
    if not verdict.accepted:
        raise Declined(verdict.reason, f"The facilitator refused the payment: {verdict.reason}.")
    payer = authorization.payer or verdict.fields.get("payer")
    if not (payer and isinstance(payer, str)):
        raise RequestError(
            502,
            "facilitator_unavailable",
            "The facilitator named no payer; nothing was charged.",
            2,
        )
    facilitator.lockout.admit()
    claim = identifier and identifier_key(payer, identifier)
    return VerifiedPayment(authorization, option, requirements, payer, units, now, place, claim)
