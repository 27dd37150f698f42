"""Checking that a payment meets an offer: first what all schemes share, then what its own asks."""

import time

from ..flow import Flow
from ..ledger.under_way import Place
from ..prices.offer import Offer
from ..protocol.channels.vouchers import SCHEME
from ..protocol.extensions import identifier_in
from ..protocol.facilitator.reasons import reason_code
from ..protocol.payments import Authorization
from ..protocol.requirements import Accepts
from ..values.money import format_money, from_units, to_units
from ..web.request import Request
from ..web.tool_request import FOR_TOOL
from .outcomes import Declined
from .route import Route
from .schemes.base import VerifiedPayment
from .schemes.transfers import TransferPayment
from .schemes.vouchers import VoucherPayment

_BY_SCHEME: dict[str, type[VerifiedPayment]] = {
    "exact": TransferPayment,
    "upto": TransferPayment,
    SCHEME: VoucherPayment,
}


def with_rounding(offer: Offer, verified: VerifiedPayment) -> Offer:
    """With one more step, if the asset cannot carry its amount exactly."""
    paid = from_units(verified.units, verified.option.decimals)
    if paid == offer.amount or offer.meter:
        return offer
    return offer.costing(offer.amount, f"rounded to {format_money(paid)}")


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
        price = format_money(from_units(units, option.decimals))
        message = f"{if_wrong.message} The price is now {price}."
        raise Declined(if_wrong.reason, message.lstrip())
    if authorization.expires < time.time() + route.margin:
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

    verified = _BY_SCHEME[option.scheme](route, authorization, option, units, place, identifier)
    if authorization.version == 1:
        payload = payload.model_copy(update={"accepted": verified.requirements})
    # A route that is bought as a tool was not reached at any address that could be listed.
    is_listed = (accepts.bazaar or payload.resource is None) and FOR_TOOL not in request.carrier
    if is_listed and not (authorization.on_channel and authorization.on_channel.kind == "voucher"):
        url = request.own_url or route.services.proxies.url(request)
        payload = accepts.with_listing(payload, request, url, offer.amount)
        verified.authorization = authorization._replace(payload=payload)
    yield from verified.verify()
    return verified
