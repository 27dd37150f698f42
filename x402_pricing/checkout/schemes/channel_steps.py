"""What a purchase and a refund over a channel share: checking a voucher, waiting a turn, looking at the chain."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ...billing.holds import Busy
from ...errors import RequestError
from ...flow import Flow
from ...ledger.channels.learning import note_doubt, note_look
from ...ledger.channels.records import Channel
from ...ledger.under_way import may_be_served
from ...protocol.channels.vouchers import (
    BAD_SIGNATURE,
    NOT_FOUND,
    OVER_BALANCE,
    Voucher,
    describe_state,
)
from ...protocol.requirements import PaymentOption
from ...protocol.schemes.escrow import NoState
from ...store.base import Transaction
from ...values.addresses import checksummed
from ..outcomes import Declined
from ..services import Services
from ..waiting import PATIENCE

T = TypeVar("T")
_MOST_AHEAD = 8  # units


class OutOfStep(Exception):
    """The buyer's idea of their channel is not ours."""


def refund_in_progress() -> RequestError:
    message = "A refund from this channel may still arrive; nothing was charged. Try again later."
    return RequestError(409, "refund_in_progress", message, 30)


def check_terms(voucher: Voucher, option: PaymentOption | None) -> PaymentOption:
    """That its channel is the one on offer. A buyer could name a shorter delay, or their own authorizer."""
    config = voucher.config
    if option is None or (
        config.receiver != option.pay_to.lower()
        or config.token != option.asset.lower()
        or config.authorizer != str(option.extra["receiverAuthorizer"]).lower()
        or config.withdraw_delay != option.extra["withdrawDelay"]
    ):
        message = "The channel's receiver, token, authorizer or delay is not the one on offer."
        raise Declined("terms_mismatch", message)
    return option


def check_signature(voucher: Voucher) -> None:
    if not int(voucher.config.signer, 16):  # a contract can take its signature back
        message = "The channel has no payerAuthorizer; open one that names the key which signs."
        raise Declined(BAD_SIGNATURE, message)
    if not voucher.is_signed():
        message = (
            "The voucher is not signed by the channel's payerAuthorizer, "
            "in 65 bytes with a low s and a v of 27 or 28."
        )
        raise Declined(BAD_SIGNATURE, message)


def wait_for_turn(txn: Transaction, channel: Channel) -> None:
    """Raises `Busy`. The turn of a worker that has fallen silent is there for the taking."""
    if channel.turn and may_be_served(txn, channel.turn.payment_id, channel.turn.since):
        raise Busy


def check_step(channel: Channel, buyers_total: int) -> None:
    """A buyer may have been sent a little ahead, to get past a voucher that is used."""
    ahead = buyers_total - channel.total
    if not 0 <= ahead <= (_MOST_AHEAD if channel.highest_part_used else 0):
        raise OutOfStep


def when_free(services: Services, channel_id: str, work: Callable[[Transaction], T]) -> Flow[T]:
    try:
        result: T = yield services.transaction(work, True)
        return result
    except Busy as busy:
        reason = busy.with_traceback(None)
    return (yield from services.lines.wait(channel_id, reason, work, True, PATIENCE))


def look(services: Services, voucher: Voucher, decimals: int) -> Flow[Channel]:
    """Renew its record from the chain. Raises `Declined`, `OutOfStep` or `RequestError`."""
    began = time.time()
    try:
        state = yield from services.escrow.look(voucher)
        reason = None if state.balance else NOT_FOUND
    except NoState as refusal:
        reason = refusal.reason
    if reason is None:
        note = partial(note_look, voucher=voucher, decimals=decimals, state=state, began=began)
        channel: Channel = yield services.transaction(note, True)
        return channel
    is_known = yield services.transaction(partial(note_doubt, channel_id=voucher.channel), True)
    if is_known and reason in (NOT_FOUND, OVER_BALANCE):
        raise OutOfStep  # so that a client which can read the chain does, and tops up
    raise Declined(reason, f"The chain does not bear this voucher out: {reason}.")


def describe_receipt(
    channel_id: str,
    channel: Channel,
    total: int,
    charged: int | None,
    transaction: str = "",
    moved: int | None = None,
) -> dict[str, object]:
    """A client adds what was `charged` to its own total, if that comes to `total`."""
    extra: dict[str, object] = {"channelState": describe_state(channel_id, channel.chain, total)}
    if charged is not None:
        extra["chargedAmount"] = str(charged)
    return {
        "success": True,
        "payer": checksummed(channel.config.payer),
        "transaction": transaction,
        "network": channel.network,
        "amount": "" if moved is None else str(moved),
        "extra": extra,
    }
