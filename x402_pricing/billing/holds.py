"""What passes, allowances and tabs have in common: something is held for a request, then kept or given back."""

import time
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias

from ..errors import RequestError
from ..prices.offer import Feature, Offer
from ..values.money import plain

# JSON, kept beside the payment, so that `payments reconcile` can finish what a dead worker began.
Effect: TypeAlias = dict[str, Any]
Outcome: TypeAlias = Literal["settling", "unknown", "kept", "undone"]


class Ticket(NamedTuple):
    """The request that something is held for."""

    id: str
    now: float  # on the clock of the settings
    lapses: float  # on the real clock: when a dead worker's hold stops counting


class Busy(Exception):
    """Another request of this buyer's must finish first. If it is `stuck`, waiting will not help."""

    def __init__(self, payment_id: str, stuck: bool = False) -> None:
        self.payment_id, self.stuck = payment_id, stuck


class PayNow(Exception):
    """There is no credit for this request; the buyer must pay `offer`."""

    def __init__(self, offer: Offer) -> None:
        self.offer = offer


class Stale(Exception):
    """What a quote was for has been used or paid since."""


def begin_purchase(ticket: Ticket) -> dict[str, Any]:
    return {"id": ticket.id, "lapses": ticket.lapses, "stuck": False}


def wait_for(purchase: Mapping[str, Any] | None) -> None:
    if purchase and (purchase["lapses"] is None or purchase["lapses"] > time.time()):
        raise Busy(purchase["id"], purchase["stuck"])


def advance(purchase: dict[str, Any] | None, payment_id: str, outcome: Outcome) -> dict[str, Any] | None:
    """Once money may have moved, a purchase no longer lapses: a second one could charge the buyer twice."""
    if purchase and purchase["id"] != payment_id:
        return purchase
    return (
        {"id": payment_id, "lapses": None, "stuck": outcome == "unknown"}
        if outcome in ("settling", "unknown")
        else None
    )


def refuse_beyond(feature: Feature, left: Decimal) -> None:
    if not feature.template.get("isSoftLimit"):
        message = f"This request needs more of {feature.id} than the {plain(left)} left for this period."
        raise RequestError(403, "allowance_used", message)


def describe_features(feature: Feature | None, remaining: Decimal | None = None) -> dict[str, dict[str, Any]]:
    if feature is None:
        return {}
    described = {key: value for key, value in feature.template.items() if key in ("type", "config")}
    return {feature.id: described if feature.included is None else described | {"remaining": remaining or Decimal(0)}}
