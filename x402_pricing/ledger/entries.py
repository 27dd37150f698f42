"""A payment's entry in the ledger, and what is kept beside it until the payment is finished."""

import os
from collections.abc import Mapping, Sequence
from decimal import Decimal
from enum import StrEnum
from typing import Literal, TypeAlias, get_args

from ..billing.holds import Hold
from ..values.money import ZERO
from ..values.notes import Note
from ..values.structs import Struct

State: TypeAlias = Literal[
    "pending", "settling", "unknown", "settled", "covered", "tab", "released", "refused", "unspent"
]
STATES: tuple[State, ...] = get_args(State)
PAYMENT_ID = "pay_[0-9a-f]{32}"
RUNNING: tuple[State, ...] = ("pending", "settling")  # its worker has still to write its end
UNDER_WAY: tuple[State, ...] = (*RUNNING, "unknown")
UNFINISHED: tuple[State, ...] = (*UNDER_WAY, "unspent")


class Details(Struct):
    """What was asked for, and what became of the response. No rule about money reads them."""

    path: str | None = None  # with no query; or a tool's name
    status: int | None = None  # that the buyer was answered with
    notes: Mapping[str, Note] | None = None  # the seller's
    cut_off: int | None = None  # the bytes of the body that had been sent when the connection broke

    def added_to(self, earlier: "Details") -> "Details":
        return Details(
            self.path or earlier.path,
            self.status or earlier.status,
            {**earlier.notes, **(self.notes or {})} if earlier.notes else self.notes,
            earlier.cut_off if self.cut_off is None else self.cut_off,
        )


class Entry(Struct):
    """Amounts are dollars. Only `states.advance` gives an entry another state."""

    id: str
    time: str
    route: str
    quoted: Decimal
    steps: Sequence[str]
    state: State = "pending"
    payer: str | None = None
    buyer: str | None = None
    charged: Decimal = ZERO
    shortfall: Decimal | None = None  # what was used and could not be charged
    estimated: bool = False
    network: str | None = None
    asset: str | None = None
    pay_to: str | None = None
    scheme: str | None = None
    transaction: str | None = None
    reason: str | None = None
    attention: str | None = None  # the flag, as `flags.py` renders it
    usage: dict[str, object] | None = None
    details: Details = Details()
    channel: str | None = None  # the id of the one that it is paid over
    channel_total: int | None = None  # in its asset's units, once this has been charged


class Signed(Struct):
    """What it takes, beside the entry, to send a payment to the facilitator again."""

    payload: dict[str, object]
    extensions: dict[str, object] | None
    expires: float
    extra: dict[str, object]
    timeout: int
    decimals: int


class Answer(StrEnum):
    YES = "yes"
    NO = "no"
    UNKNOWN = "unknown"


class Concern(StrEnum):
    """A reason for a flag. The values are stored."""

    OTHER_AMOUNT = "other_amount"
    CANNOT_TELL = "cannot_tell"
    NOT_DELIVERED = "not_delivered"
    NO_RESPONSE = "no_response"
    APP_FAILED = "app_failed"
    OVERCHARGED = "overcharged"  # its detail is the dollars that were not used
    NOT_PAID = "not_paid"
    USAGE = "usage"  # its detail says what could not be billed
    FLAGGED = "flagged"  # by the seller's own code; its detail has a line for each reason


class Facts(Struct):
    """What a flag is derived from, beside the entry's state."""

    served: Answer = Answer.NO  # the buyer got the response
    notes: Mapping[Concern, str] = {}  # what was reported, each with its detail
    dealt_with: frozenset[Concern] = frozenset()
    pass_is_lost: bool = False  # when its payment was found, it had expired or been bought again

    def noting(self, concern: Concern, detail: str = "") -> "Facts":
        return self._replace(notes={**self.notes, concern: detail})


class OpenPayment(Struct):
    """What is needed to finish a payment, and to derive its flag.

    It goes when the payment ends. If that is flagged or was resolved by hand, all but its signature is kept.
    """

    claims: Mapping[str, float] = {}  # their keys, and when each expires
    holds: Sequence[Hold] = ()
    began: int | None = None
    signed: Signed | None = None  # None for a request on credit, or over a channel
    # The pending entry already says all that its settlement will, so nothing is written between
    # the two. Such an entry may have been settled even though it reads "pending".
    direct: bool = False
    delivered: bool = False  # the goods left before it was settled
    facts: Facts = Facts()
    before_resolving: Entry | None = None  # while its end rests on an operator's word
    counted_since: int | None = None  # if it is counted among its wallet's unsettled payments
    is_spare: bool = False  # it has no tags yet, and is not kept if it comes to nothing

    @property
    def pays_a_tab(self) -> bool:
        return any(hold["kind"] == "bill" for hold in self.holds)


def id_at(timestamp: float) -> str:
    return f"pay_{max(0, int(timestamp * 1000)):012x}"


def new_id(now: float) -> str:
    """Ids sort by time. Their 80 random bits are what keeps a receipt private."""
    return id_at(now) + os.urandom(10).hex()
