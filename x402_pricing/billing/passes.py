"""Passes: who holds which until when, and how many of its included units they have used."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..prices.offer import Feature, Offer, PassPolicy
from ..store.base import Transaction
from ..values.money import ONE, ZERO
from ..values.sealing import Seal
from .features import refuse_beyond
from .holds import (
    Hold,
    HoldAction,
    HoldOwner,
    PassPurchaseHold,
    PassUnitsHold,
    PayNow,
    begin_purchase,
    purchase_after,
    wait_for,
)

MAX_TOKENS_TRIED = 16


class Pass(NamedTuple):
    name: str
    holder: str
    until: float | None
    feature: Feature | None  # as it was bought, whatever the price object says now

    @classmethod
    def load(cls, data: Sequence[Any]) -> "Pass":
        return cls(data[0], data[1], data[2], data[3] and Feature.load(data[3]))

    @property
    def wallet(self) -> str | None:
        """The wallet that bought it, unless it went on a tab."""
        return self.holder.partition("wallet:")[2] or None

    @property
    def counts_units(self) -> bool:
        return self.feature is not None and self.feature.included is not None

    def is_open(self, now: float) -> bool:
        return self.until is None or now < self.until


class Admission(NamedTuple):
    held: Pass
    covered: bool  # if not, this request buys the pass
    remaining: Decimal | None
    holds: list[Hold]


def find_pass(seal: Seal, tokens: Sequence[str], policy: PassPolicy, now: float) -> Pass | None:
    """A buyer with passes to several routes may send them all."""
    for token in tokens[:MAX_TOKENS_TRIED]:
        opened = seal.open(token)
        if opened is None:
            continue
        held = Pass.load(opened.content)
        if held.name == policy.name and held.is_open(now):
            return held
    return None


def admit(
    txn: Transaction, offer: Offer, holder: str, owner: HoldOwner, may_buy: bool
) -> Admission:
    assert offer.access
    key = f"pass:{holder}:{offer.access.name}"
    record = txn.get(key) or {}
    units = ONE if offer.quantity is None else offer.quantity
    held = Pass.load(record["pass"]) if "pass" in record else None
    if held and held.is_open(owner.now):
        if not held.feature or held.feature.included is None:
            return Admission(held, True, None, [])
        left = held.feature.included - Decimal(record["used"])
        if units <= left:
            txn.set(key, record | {"used": str(Decimal(record["used"]) + units)})
            hold: PassUnitsHold = {
                "kind": "pass_use",
                "key": key,
                "units": str(units),
                "bought_by": record["bought_by"],
            }
            return Admission(held, True, left - units, [hold])
        refuse_beyond(held.feature, max(left, ZERO))
    if not may_buy:
        raise PayNow(offer)
    wait_for(record.get("buying"))
    included = offer.feature.included if offer.feature else None
    if offer.feature and included is not None and units > included:
        refuse_beyond(offer.feature, included)
    txn.set(key, record | {"buying": begin_purchase(owner)})
    held = Pass(offer.access.name, holder, offer.access.duration.after(owner.now), offer.feature)
    remaining = None if included is None else max(included - units, ZERO)
    return Admission(
        held, False, remaining, [{"kind": "pass", "key": key, "pass": held, "units": str(units)}]
    )


def update_purchase(
    txn: Transaction, hold: PassPurchaseHold, action: HoldAction, payment_id: str
) -> None:
    record = txn.get(hold["key"]) or {}
    record["buying"] = purchase_after(record.get("buying"), payment_id, action)
    if action is HoldAction.CAPTURE:
        record |= {"pass": hold["pass"], "used": hold["units"], "bought_by": payment_id}
    elif action is HoldAction.REVERSE and record.get("bought_by") == payment_id:
        record = {"buying": record["buying"]}
    txn.set(hold["key"], record if any(record.values()) else None)


def return_pass_units(txn: Transaction, hold: PassUnitsHold) -> None:
    record = txn.get(hold["key"])
    # A newer pass owes nothing to this one.
    if record and record.get("bought_by") == hold["bought_by"]:
        used = Decimal(record["used"]) - Decimal(hold["units"])
        txn.set(hold["key"], record | {"used": str(used)})
