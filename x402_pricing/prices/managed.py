"""Prices that an operator sets while the app runs: the newest price object of a metric or a fee."""

import re
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from ..errors import ConfigError, RequestError, excerpt, under
from ..flow import Flow
from ..values.durations import parse_duration
from ..values.money import EXACT, ONE, format_money
from ..values.tariff import Tariff
from .base import Price
from .meter import Meter
from .offer import Feature, Offer, PassTerm, TabTerm
from .quantity import Quantity, QuantityLike, quantity_offer
from .terms import pass_step

if TYPE_CHECKING:
    from ..checkout.inquiry import Inquiry

METRIC_ID, FEE_ID = "^bm_[a-zA-Z0-9]{1,100}$", "^fee_[a-zA-Z0-9]{1,100}$"


class Managed(Price):
    def __init__(self, metric: str | None = None, fee: str | None = None, quantity: QuantityLike | None = None) -> None:
        if (metric is None) == (fee is None):
            raise ConfigError("name either a metric or a fee, not both")
        self.subject = str(fee if metric is None else metric).strip()
        with under("fee" if metric is None else "metric"):
            if not re.fullmatch(FEE_ID if metric is None else METRIC_ID, self.subject):
                raise ConfigError(f"{excerpt(self.subject)} is no id; write bm_ or fee_, then letters and digits")
        self.quantity = None if quantity is None else Quantity(quantity)

    def resolve(self, inquiry: "Inquiry") -> Flow[Offer]:
        shop = inquiry.shop
        record = shop.records.prices.get(self.subject)
        if record is None:
            raise RequestError(503, "no_price_yet", f"No price has been set for {self.subject} yet.", retry_after=5)
        quantity = (yield from self.quantity.read(inquiry)) if self.quantity else ONE
        cadence = parse_duration(record["billingCadence"]) if record["billingCadence"] else None
        period = cadence if cadence and not cadence.endless else shop.settings.tab_period
        limit, properties = shop.settings.tab_limit, record["properties"]
        if record["feeId"] and cadence:
            fee = Decimal(properties["unitPrice"])
            offer = Offer(fee, (format_money(fee), pass_step(cadence)), quantity=quantity, probe=quantity is None)
            offer, limit = offer._replace(access=PassTerm(self.subject, cadence)), EXACT.add(limit, fee)
        elif record["model"] == "dynamic":
            least, most = Decimal(properties["minPrice"]), Decimal(properties["maxPrice"])
            step = f"metered, from {format_money(least)} to {format_money(most)}"
            offer = Offer(most, (step,), meter=Meter(shop.clock(), least), quantity=quantity, probe=quantity is None)
        else:
            offer = quantity_offer(_tariff(record), quantity, self.quantity.name if self.quantity else "the quantity")
        if record["paymentTerm"] == "in_arrears":
            offer = offer._replace(tab=TabTerm(period, limit, record["invoiceDisplayName"]))
        for granted in record["features"]:
            feature = Feature(granted["featureId"], granted["entitlementTemplate"], cadence or period)
            offer = offer._replace(feature=feature)
        return offer.after(f"{record['id']} of {self.subject}")

    def describe(self) -> str:
        return f"the newest price of {self.subject}" + (f" on {self.quantity.name}" if self.quantity else "")


def _tariff(record: dict[str, Any]) -> Tariff:
    properties = record["properties"]
    if record["model"] == "volume":
        tiers = properties["tiers"]
        return Tariff(
            "volume", [(tier["upTo"] and Decimal(tier["upTo"]), Decimal(tier["unitPrice"])) for tier in tiers]
        )
    if record["model"] == "percentage":
        least, most = properties.get("minCharge") or "0", properties.get("maxCharge")
        return Tariff("percentage", [(None, Decimal(properties["percentage"]))], Decimal(least), most and Decimal(most))
    return Tariff("per_unit", [(None, Decimal(properties["unitPrice"]))])
