"""Bringing back a buyer who is out of step with their channel.

A stock client that can read the chain recovers from a 402 that states the channel's total, and
pays again at once. One that cannot learns only from receipts, and a receipt on that 402 would stop
the first kind. Nothing tells the two apart. So the 402 comes first, and a buyer who is still out of
step a moment later gets the receipt that they lack, on a 409.

Requests that were sent together all carry one voucher. That moment also lets them recover one at a
time, each to a total of its own.
"""

import time
from functools import partial

from ...billing.holds import Busy
from ...errors import RequestError
from ...flow import Flow
from ...ledger.channels.records import Channel, load_channel, save_channel
from ...ledger.channels.turns import is_part_used
from ...ledger.stored import load_entry
from ...protocol.channels.vouchers import OUT_OF_STEP, ChannelPayload, Voucher, describe_state
from ...protocol.headers import receipt_headers
from ...protocol.receipts import Receipt
from ...protocol.requirements import Accepts
from ...store.base import Transaction
from ..outcomes import Declined
from ..services import Services
from .channel_steps import describe_receipt, wait_for_turn, when_free

TIME_TO_RECOVER = 2.0  # seconds
_MOST_RECEIPTS = 10  # each costs its buyer a failed request
_ADVICE = (
    "This voucher does not follow from the channel's total, or is for more than it holds; nothing "
    "was charged for this request. A client with an RPC node recovers by itself. With none, repeat "
    "the request whose response was lost until it gets a 409, or open a channel with a new salt."
)


class Correction(Declined):
    def __init__(
        self, voucher: Voucher, channel: Channel | None, spent_as: str | None = None
    ) -> None:
        super().__init__(OUT_OF_STEP, _has_paid(spent_as) + _ADVICE)
        self.payment_id = spent_as
        self._voucher, self._channel = voucher, channel

    def amend(self, accepts: Accepts) -> Accepts:
        voucher, channel = self._voucher, self._channel
        option = accepts.for_channel(voucher)
        if option is None or channel is None:
            return accepts
        extra = {"channelState": describe_state(voucher.channel, channel.chain, channel.total)}
        if channel.signature and channel.ceiling >= channel.total:
            signed = str(channel.ceiling)
            extra["voucherState"] = {"signedMaxClaimable": signed, "signature": channel.signature}
        others = [each for each in accepts.options if each is not option]
        return accepts.with_options([option.with_extra(extra), *others])  # clients read the first


def correct(services: Services, payload: ChannelPayload, units: int) -> Flow[Exception]:
    """Gives what to raise. `units` are what its voucher was to pay."""
    work = partial(_answer, payload=payload, units=units)
    return when_free(services, payload.voucher.channel, work)


def _answer(txn: Transaction, payload: ChannelPayload, units: int) -> Exception:
    voucher, now = payload.voucher, time.time()
    channel = load_channel(txn, voucher.channel)
    if channel is None:
        return Correction(voucher, None)
    wait_for_turn(txn, channel)
    theirs = voucher.ceiling - units
    behind, spent_as = channel.total - theirs, _spent_as(txn, channel, voucher)
    if behind <= 0 and payload.kind == "voucher" and is_part_used(txn, channel, voucher):
        # It cannot be told from a replay. One unit more makes their next voucher a new one, and
        # its receipt takes that unit off again.
        return _with_receipt(voucher, channel, theirs, 1, None)
    told_at, told_of = channel.corrected or (0, None)
    if 0 <= now - told_at < TIME_TO_RECOVER:
        raise Busy
    if told_of == theirs and _can_catch_up(channel, payload, units, behind):
        step = min(behind, units)  # a client takes no more than it has offered
        save_channel(txn, voucher.channel, channel._replace(corrected=(0, theirs + step)))
        return _with_receipt(voucher, channel, theirs, step, spent_as)
    save_channel(txn, voucher.channel, channel._replace(corrected=(now, theirs)))
    return Correction(voucher, channel, spent_as)


def _spent_as(txn: Transaction, channel: Channel, voucher: Voucher) -> str | None:
    """The payment whose response its buyer may have lost.

    A claim shows the voucher to anyone, so one whose receipt has a model's usage is not named.
    """
    if voucher.ceiling != channel.ceiling:
        return None
    entry = load_entry(txn, channel.last_payment)
    return entry.id if entry and not entry.usage else None


def _has_paid(spent_as: str | None) -> str:
    return f"This voucher has already been spent, as {spent_as}. " if spent_as else ""


def _can_catch_up(channel: Channel, payload: ChannelPayload, units: int, behind: int) -> bool:
    """A client counts the deposit of a request that gets a receipt, so the channel must hold as much."""
    theirs = channel.total - behind
    is_covered = not payload.amount or theirs + payload.amount <= channel.chain.balance
    return 0 < behind <= units * _MOST_RECEIPTS and is_covered


def _with_receipt(
    voucher: Voucher, channel: Channel, theirs: int, step: int, spent_as: str | None
) -> RequestError:
    message = (
        f"{_has_paid(spent_as)}Your client's total is out of step, and nothing was charged for this "
        "request. The receipt moves that total on, so the next request is a new purchase."
    )
    details = {"paymentId": spent_as} if spent_as else None
    error = RequestError(409, "voucher_used", message, details=details)
    settlement = describe_receipt(voucher.channel, channel, theirs + step, step)
    error.headers = receipt_headers(Receipt(spent_as, settlement))
    return error
