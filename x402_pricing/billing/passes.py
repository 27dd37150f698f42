"""Passes: who holds which until when, and how many of its included units they have used.

Everything here that takes a transaction runs inside one.
"""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..prices.offer import Feature, Offer
from ..prices.pass_scopes import Scope
from ..store.drafts import Values
from ..values.money import ZERO
from ..values.tills import Till
from .holds import (
    Hold,
    HoldAction,
    HoldOwner,
    PassPurchaseHold,
    PassUnitsHold,
    begin_purchase,
    purchase_after,
    wait_for,
)
from .marks import mark_changed
from .pass_index import index_pass, note_routes

PASSES = "pass:"


class Pass(NamedTuple):
    """All that its token holds."""

    name: str
    holder: str
    until: float | None
    feature: Feature | None  # as it was bought, whatever the price object says now
    till: Till | None = None  # that was paid for it; earlier releases did not note that

    @classmethod
    def load(cls, data: Sequence[Any]) -> "Pass":
        name, holder, until, feature, *till = data
        return cls(
            name, holder, until, feature and Feature.load(feature), Till.load(till and till[0])
        )

    @property
    def key(self) -> str:
        return pass_key(self.holder, self.name, self.till)

    @property
    def wallet(self) -> str | None:
        """The wallet that bought it, unless it went on a tab."""
        return self.holder.removeprefix("wallet:") if self.holder.startswith("wallet:") else None

    @property
    def counts_units(self) -> bool:
        return self.feature is not None and self.feature.included is not None

    def is_open(self, now: float) -> bool:
        return self.until is None or now < self.until


class Admission(NamedTuple):
    held: Pass
    remaining: Decimal | None
    holds: list[Hold]


def pass_key(holder: str, name: str, till: Till | None) -> str:
    """Routes that are paid to different wallets may give their passes the same name."""
    owner = f" to {till.owner}" if till and till.owner else ""
    return f"{PASSES}{holder}:{name}{owner}"


def keys_bought_since(txn: Values, holder: str, name: str, till: Till) -> list[str]:
    """That of the pass which `holder` is about to buy, unless it is one that was paid with other money."""
    key = pass_key(holder, name, till)
    record = txn.get(key) or {}
    paid = Pass.load(record["pass"]).till if "pass" in record else till
    return [key] if paid and paid.is_good_at(till) else []


def use_pass(txn: Values, keys: Iterable[str], offer: Offer, now: float) -> Admission | None:
    """The first of these that is open and has units left. It waits for one that is being bought."""
    records = {key: txn.get(key) or {} for key in keys}
    units = offer.units
    used_up = None
    for key, record in records.items():
        held = Pass.load(record["pass"]) if "pass" in record else None
        if not (held and held.is_open(now)):
            continue
        if not held.feature or held.feature.included is None:
            return Admission(held, None, [])
        left = held.feature.included - Decimal(record["used"])
        if units <= left:
            txn.set(key, record | {"used": str(Decimal(record["used"]) + units)})
            hold = PassUnitsHold(
                kind="pass_use", key=key, units=str(units), bought_by=record["bought_by"]
            )
            return Admission(held, left - units, [hold])
        if offer.access and offer.access.name == held.name:
            used_up = held.feature, max(left, ZERO)
    if used_up:
        used_up[0].refuse_beyond(used_up[1])
    for record in records.values():
        wait_for(record.get("buying"))
    return None


def buy_pass(
    txn: Values,
    offer: Offer,
    scope: Scope,
    holder: str,
    buyer: str | None,
    till: Till,
    owner: HoldOwner,
) -> Admission:
    """A known buyer also holds what their wallet buys."""
    assert offer.access
    units = offer.units
    included = offer.feature.included if offer.feature else None
    if offer.feature and included is not None and units > included:
        offer.feature.refuse_beyond(included)
    until = offer.access.duration.after(owner.now)
    held = Pass(offer.access.name, holder, until, offer.feature, till)
    record = txn.get(held.key) or {}
    wait_for(record.get("buying"))
    txn.set(held.key, record | {"buying": begin_purchase(owner), "scope": scope.dump()})
    index_pass(txn, holder, held.key, held.name, held.until, owner.now)
    note_routes(txn, scope.routes, held.until)
    hold: PassPurchaseHold = {
        "kind": "pass",
        "key": held.key,
        "pass": held[:4],
        "units": str(units),
    }
    hold["bought_at"], hold["buyer"], hold["till"] = owner.now, buyer, till
    remaining = None if included is None else max(included - units, ZERO)
    return Admission(held, remaining, [hold])


def share_with_buyer(txn: Values, held: Pass, buyer: str | None, now: float) -> None:
    if buyer and held.wallet:
        index_pass(txn, f"buyer:{buyer}", held.key, held.name, held.until, now)


def update_purchase(
    txn: Values, hold: PassPurchaseHold, action: HoldAction, payment_id: str
) -> None:
    record = txn.get(hold["key"]) or {}
    record["buying"] = purchase_after(record.get("buying"), payment_id, action)
    if action is HoldAction.CAPTURE and not _was_bought_since(record, hold):
        bought_at = hold.get("bought_at", 0.0)
        held = Pass.load([*hold["pass"], hold.get("till")])
        record |= {"pass": held, "used": hold["units"], "bought_by": payment_id}
        record["bought_at"] = bought_at
        share_with_buyer(txn, held, hold.get("buyer"), bought_at)
    elif action is HoldAction.REVERSE and record.get("bought_by") == payment_id:
        del record["pass"]
    if action in (HoldAction.CAPTURE, HoldAction.REVERSE):
        mark_changed(txn, Pass.load(hold["pass"]).holder)
        if buyer := hold.get("buyer"):
            mark_changed(txn, f"buyer:{buyer}")
    txn.set(hold["key"], record if record["buying"] or "pass" in record else None)


def buys_a_lost_pass(txn: Values, holds: Sequence[Hold], payment_id: str, now: float) -> bool:
    """Whether a payment that is found late is for a pass that has expired, or has been bought again."""
    for hold in holds:
        if hold["kind"] == "pass":
            record = txn.get(hold["key"]) or {}
            is_another_buying = record.get("buying") and record["buying"]["id"] != payment_id
            if is_another_buying or _was_bought_since(record, hold):
                return True
    return has_expired_pass(holds, now)


def has_expired_pass(holds: Sequence[Hold], now: float) -> bool:
    return any(
        hold["kind"] == "pass" and not Pass.load(hold["pass"]).is_open(now) for hold in holds
    )


def _was_bought_since(record: dict[str, Any], hold: PassPurchaseHold) -> bool:
    return "pass" in record and (record.get("bought_at") or 0) > hold.get("bought_at", math.inf)


def return_pass_units(txn: Values, hold: PassUnitsHold) -> None:
    record = txn.get(hold["key"])
    # A newer pass owes nothing to this one.
    if record and record.get("bought_by") == hold["bought_by"]:
        used = Decimal(record["used"]) - Decimal(hold["units"])
        txn.set(hold["key"], record | {"used": str(used)})
