"""Passes: who holds which until when, and how many of its included units they have used."""

from decimal import Decimal
from typing import Any, NamedTuple

from ..prices.offer import Feature, Offer, PassPolicy
from ..store.base import Transaction
from ..values.money import ONE, ZERO
from ..values.sealing import Seal
from .holds import Effect, Outcome, PayNow, Ticket, advance, begin_purchase, refuse_beyond, wait_for


class Pass(NamedTuple):
    name: str
    holder: str
    until: float | None
    feature: Feature | None  # as it was bought, whatever the price object says now

    @classmethod
    def load(cls, data: list[Any]) -> "Pass":
        return cls(data[0], data[1], data[2], data[3] and Feature.load(data[3]))

    def is_open(self, now: float) -> bool:
        return self.until is None or now < self.until


class Entry(NamedTuple):
    held: Pass
    covered: bool  # if not, this request buys the pass
    remaining: Decimal | None
    effects: list[Effect]


def read_token(seal: Seal, token: str | None, policy: PassPolicy, now: float) -> Pass | None:
    """A buyer with passes to several routes may send them all, separated by commas."""
    for text in (token or "").split(",")[:16]:
        if (
            (opened := seal.open(text.strip()))
            and (held := Pass.load(opened[1])).name == policy.name
            and held.is_open(now)
        ):
            return held
    return None


def enter(txn: Transaction, offer: Offer, holder: str, ticket: Ticket, may_buy: bool) -> Entry:
    assert offer.access
    key = f"pass:{holder}:{offer.access.name}"
    record, units = txn.get(key) or {}, ONE if offer.quantity is None else offer.quantity
    if "pass" in record and (held := Pass.load(record["pass"])).is_open(ticket.now):
        if not held.feature or held.feature.included is None:
            return Entry(held, True, None, [])
        left = held.feature.included - Decimal(record["used"])
        if units <= left:
            txn.set(key, record | {"used": str(Decimal(record["used"]) + units)})
            effect = {"kind": "pass_use", "key": key, "units": str(units), "bought_by": record["bought_by"]}
            return Entry(held, True, left - units, [effect])
        refuse_beyond(held.feature, max(left, ZERO))
    if not may_buy:
        raise PayNow(offer)
    wait_for(record.get("buying"))
    included = offer.feature.included if offer.feature else None
    if offer.feature and included is not None and units > included:
        refuse_beyond(offer.feature, included)
    txn.set(key, record | {"buying": begin_purchase(ticket)})
    held = Pass(offer.access.name, holder, offer.access.duration.after(ticket.now), offer.feature)
    remaining = None if included is None else max(included - units, ZERO)
    return Entry(held, False, remaining, [{"kind": "pass", "key": key, "pass": held, "units": str(units)}])


def apply_purchase(txn: Transaction, effect: Effect, outcome: Outcome, entry: dict[str, Any]) -> None:
    record = txn.get(effect["key"]) or {}
    record["buying"] = advance(record.get("buying"), entry["id"], outcome)
    if outcome == "kept":
        record |= {"pass": effect["pass"], "used": effect["units"], "bought_by": entry["id"]}
    txn.set(effect["key"], record if any(record.values()) else None)


def apply_use(txn: Transaction, effect: Effect, outcome: Outcome, entry: dict[str, Any]) -> None:
    if outcome == "undone" and (record := txn.get(effect["key"])) and record.get("bought_by") == effect["bought_by"]:
        txn.set(effect["key"], record | {"used": str(Decimal(record["used"]) - Decimal(effect["units"]))})
