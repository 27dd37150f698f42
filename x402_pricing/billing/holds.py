"""Holds: what a request sets aside of a pass, an allowance or a tab, until it is captured or voided.

A hold is stored beside its payment, so that reconciling can finish what a dead worker began. The
keys of these records are part of the stored format.
"""

import time
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Any, Literal, NamedTuple, NotRequired, TypeAlias, TypedDict

from ..errors import RequestError

PassPurchaseHold = TypedDict(
    "PassPurchaseHold",
    {
        "kind": Literal["pass"],
        "key": str,
        "pass": Sequence[Any],
        "units": str,
        # Store format 1 has neither of these.
        "bought_at": NotRequired[float],
        "buyer": NotRequired[str | None],
        "till": NotRequired[Any],  # nor has format 2 this, and its `pass` must go without
    },
)


class PassUnitsHold(TypedDict):
    kind: Literal["pass_use"]
    key: str
    units: str
    bought_by: str


class AllowanceHold(TypedDict):
    kind: Literal["allowance"]
    key: str
    units: str
    ends: float | None
    expires: NotRequired[float | None]  # its record, on the real clock


class TabHold(TypedDict):
    kind: Literal["tab"]
    buyer: str
    tab: str
    line: str
    quantity: str
    tariff: list[object] | None  # if the period's total quantity chooses the rate
    total: str | None  # the name of that total


class TierUnitsHold(TypedDict):
    """The units of a request that is paid at once, in a tab's total."""

    kind: Literal["tier_units"]
    buyer: str
    tab: str
    opened: float
    total: str
    quantity: str


class BillHold(TypedDict):
    kind: Literal["bill"]
    buyer: str
    parts: dict[str, str]
    request_follows: bool


Hold: TypeAlias = (
    PassPurchaseHold | PassUnitsHold | AllowanceHold | TabHold | TierUnitsHold | BillHold
)


class HoldAction(Enum):
    EXTEND = auto()  # money may be moving, so the hold no longer lapses
    FREEZE = auto()  # nobody knows whether it moved, so waiting for the hold is pointless
    CAPTURE = auto()
    VOID = auto()
    REVERSE = auto()  # undo a capture: its goods were withheld, or an operator was mistaken


class HoldOwner(NamedTuple):
    """The payment that something is held for."""

    payment_id: str
    now: float  # on the clock of the settings
    lapses: float  # on the real clock: when a dead worker's hold stops counting


class Purchase(TypedDict):
    """The payment that is buying a pass or paying a balance. Others of the same buyer's wait for it."""

    id: str
    lapses: float | None
    stuck: bool
    owed: NotRequired[dict[str, str]]  # by each tab, before it paid their bill


class Busy(Exception):
    """Another request of this buyer's must finish first. If it is `stuck`, waiting will not help."""

    progress: object = None  # which changes as those others end, if it can be seen

    def __init__(self, stuck: bool = False) -> None:
        self.stuck = stuck

    def refuse(self) -> RequestError:
        """Gives what the buyer is told, if waiting has not helped."""
        message = "An earlier request or payment of yours has not ended; nothing was charged for this one."
        return RequestError(409, "payment_in_progress", message, 5)


class Stale(Exception):
    """What a quote was for has been used or paid since."""


def without_units(holds: Iterable[Hold]) -> tuple[Hold, ...]:
    """Only the holds that can be voided twice with no harm. Units would be given back twice."""
    return tuple(
        hold for hold in holds if hold["kind"] not in ("pass_use", "allowance", "tier_units")
    )


def covered_step(holds: Iterable[Hold]) -> str:
    """The last step of a request that a pass or an allowance has paid for."""
    for hold in holds:
        if hold["kind"] == "allowance":
            return f"{hold['units']} taken from its allowance, so $0.00"
        if hold["kind"] == "pass_use":
            return f"{hold['units']} taken from what its pass includes, so $0.00"
    return "covered by a pass, so $0.00"


def begin_purchase(owner: HoldOwner) -> Purchase:
    return {"id": owner.payment_id, "lapses": owner.lapses, "stuck": False}


def wait_for(purchase: Purchase | None) -> None:
    if purchase and (purchase["lapses"] is None or purchase["lapses"] > time.time()):
        raise Busy(purchase["stuck"])


def purchase_after(
    purchase: Purchase | None, payment_id: str, action: HoldAction
) -> Purchase | None:
    """Once money may have moved, a purchase no longer lapses: a second one could charge the buyer twice."""
    if purchase and purchase["id"] != payment_id:
        return purchase
    if action not in (HoldAction.EXTEND, HoldAction.FREEZE):
        return None
    return {"id": payment_id, "lapses": None, "stuck": action is HoldAction.FREEZE}
