"""Prices that an operator sets while the app runs: the newest price object of a metric or a fee."""

import re
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from ...documents.keys import read_keys
from ...errors import ConfigError, RequestError, excerpt, under
from ...flow import Flow
from ...values.durations import parse_duration
from ...values.money import EXACT, ONE, format_money
from ...values.tariff import Tariff
from ..base import Price
from ..context import PriceContext
from ..meter import Meter
from ..offer import Feature, Offer, PassPolicy, TabPolicy
from ..quantities import Count, DefaultLike, QuantityLike, quantity_in
from ..spelling import read_arguments, spelling
from .access_pass import pass_step
from .quantity import quantity_offer

METRIC_ID, FEE_ID = "^bm_[a-zA-Z0-9]{1,100}$", "^fee_[a-zA-Z0-9]{1,100}$"


class NoPriceYet(RequestError):
    def __init__(self, subject: str) -> None:
        super().__init__(503, "no_price_yet", f"No price has been set for {subject} yet.", 5)
        self.subject = subject


class Managed(Price):
    """A price that an operator sets through the admin API.

    Args:
        metric: The id of the metric whose newest price object applies, such as `bm_pages`.
        fee: The id of the fee whose newest price object applies, such as `fee_plan`.
        quantity: Where the request states the metric's quantity. By default it is one.
        default: The quantity of a request that gives none. Without it, that request gets a 400.
        count: `"characters"` or `"bytes"`, if the quantity is the size of a text or a list of texts.
    """

    def __init__(
        self,
        metric: str | None = None,
        fee: str | None = None,
        quantity: QuantityLike | None = None,
        default: DefaultLike | None = None,
        count: Count | None = None,
    ) -> None:
        if (metric is None) == (fee is None):
            raise ConfigError("name either a metric or a fee, not both")
        self.is_fee = metric is None
        self.subject = str(fee if metric is None else metric).strip()
        with under("fee" if metric is None else "metric"):
            if not re.fullmatch(FEE_ID if metric is None else METRIC_ID, self.subject):
                raise ConfigError(
                    f"{excerpt(self.subject)} is no id; write bm_ or fee_, then letters and digits"
                )
        self.quantity = quantity_in(quantity, default, count)

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        shared = context.shared
        record = shared.records.prices.get(self.subject)
        if record is None:
            raise NoPriceYet(self.subject)
        quantity: Decimal | None = ONE
        stated = "the quantity is 1"
        if self.quantity:
            quantity, stated = yield from self.quantity.read(context)
        cadence = parse_duration(record["billingCadence"]) if record["billingCadence"] else None
        period = cadence if cadence and not cadence.endless else shared.tab_period
        limit, properties = shared.tab_limit, record["properties"]
        is_probe = quantity is None
        if record["feeId"] and cadence:
            fee = Decimal(properties["unitPrice"])
            steps = format_money(fee), pass_step(cadence)
            access = PassPolicy(self.subject, cadence)
            offer = Offer(fee, steps, access=access, quantity=quantity, probe=is_probe)
            limit = EXACT.add(limit, fee)
        elif record["model"] == "dynamic":
            least, most = Decimal(properties["minPrice"]), Decimal(properties["maxPrice"])
            step = f"metered, from {format_money(least)} to {format_money(most)}"
            offer = Offer(
                most, (step,), meter=Meter(context.now(), least), quantity=quantity, probe=is_probe
            )
        else:
            offer = quantity_offer(tariff_of(record), quantity, stated)
        if record["paymentTerm"] == "in_arrears":
            offer = offer._replace(tab=TabPolicy(period, limit, record["invoiceDisplayName"]))
        for granted in record["features"]:
            feature = Feature(
                granted["featureId"], granted["entitlementTemplate"], cadence or period
            )
            offer = offer._replace(feature=feature)
        return offer.after(f"{record['id']} of {self.subject}")

    def describe(self) -> str:
        return f"the newest price of {self.subject}" + (
            f" on {self.quantity.describe()}" if self.quantity else ""
        )


def tariff_of(record: Mapping[str, Any]) -> Tariff:
    properties = record["properties"]
    if record["model"] == "volume":
        tiers = properties["tiers"]
        bands = (
            (tier["upTo"] and Decimal(tier["upTo"]), Decimal(tier["unitPrice"])) for tier in tiers
        )
        return Tariff("volume", tuple(bands))
    if record["model"] == "percentage":
        least, most = properties.get("minCharge") or "0", properties.get("maxCharge")
        return Tariff(
            "percentage",
            ((None, Decimal(properties["percentage"])),),
            Decimal(least),
            most and Decimal(most),
        )
    return Tariff("per_unit", ((None, Decimal(properties["unitPrice"])),))


@spelling("metric")
@spelling("fee")
def _read(given: Mapping[str, object], folder: Path | None) -> Price:
    fields = read_keys(given, ("metric", "fee", "quantity", "default", "count"))
    return Managed(**read_arguments(fields, folder))
