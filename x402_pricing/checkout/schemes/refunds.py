"""Giving a buyer back what is unspent in their channel. It is no sale, and no handler runs."""

import time
from contextlib import suppress
from functools import partial

from ...errors import RequestError, StoreError, log
from ...flow import SHIELD, Flow
from ...ledger.channels.learning import note_transfer, with_claim
from ...ledger.channels.records import Channel, Refunding, load_channel, save_channel
from ...protocol.channels.vouchers import NOTHING_TO_REFUND, ChannelPayload, Voucher
from ...protocol.facilitator.verdicts import Verdict
from ...protocol.receipts import Receipt
from ...protocol.schemes.escrow import NoState
from ...store.base import Transaction
from ...values.addresses import checksummed
from ..outcomes import Declined
from ..route import Route
from ..services import Services
from .channel_steps import (
    OutOfStep,
    check_signature,
    check_step,
    check_terms,
    describe_receipt,
    look,
    refund_in_progress,
    wait_for_turn,
    when_free,
)
from .corrections import Correction

MAY_LAND_FOR = 300  # seconds
_MOST_IN_PARTS = 3  # with no purchase between them, since the seller pays for each


def refund(route: Route, payload: ChannelPayload) -> Flow[Receipt]:
    """Raises `Declined` or `RequestError`."""
    services, voucher = route.services, payload.voucher
    check_signature(voucher)
    load = partial(load_channel, channel_id=voucher.channel)
    known: Channel | None = yield services.transaction(load, False)
    accepts = yield from route.accepts.get(False, None)
    # A facilitator may sign for many sellers, so another's channel must not get this far.
    decimals = (known or check_terms(voucher, accepts.for_channel(voucher))).decimals
    if not services.escrow.can_refund(voucher.config, voucher.network):
        message = "This seller's facilitator makes no refunds; withdraw from the channel instead."
        raise RequestError(501, "refunds_unavailable", message)
    try:
        if known:
            check_step(known, voucher.ceiling)
        yield from look(services, voucher, decimals)
        yield SHIELD
        channel = yield from when_free(services, voucher.channel, partial(_begin, payload=payload))
    except OutOfStep:
        raise Correction(voucher, (yield services.transaction(load, False))) from None
    return (yield from _send(services, voucher, channel))


def _begin(txn: Transaction, payload: ChannelPayload) -> Channel:
    """The amount leaves the channel's record first, so that nothing is sold against it."""
    voucher, now = payload.voucher, time.time()
    channel = load_channel(txn, voucher.channel)
    if channel is None:
        raise OutOfStep
    wait_for_turn(txn, channel)
    check_step(channel, voucher.ceiling)
    if channel.refunding:
        raise refund_in_progress()
    unspent = channel.chain.balance - channel.total
    if unspent <= 0:
        raise Declined(NOTHING_TO_REFUND, "Nothing is unspent in this channel.")
    amount = min(payload.amount or unspent, unspent)
    if amount < unspent and channel.refunds >= _MOST_IN_PARTS:
        message = "This channel has had several refunds in a row; ask for all that is left."
        raise RequestError(429, "too_many_refunds", message)
    channel = channel._replace(
        chain=channel.chain._replace(balance=channel.chain.balance - amount),
        refunding=Refunding(channel.chain.refund_nonce, amount, now + MAY_LAND_FOR),
        refunds=channel.refunds + 1,
        turn=None,
    )
    save_channel(txn, voucher.channel, channel)
    return channel


def _send(services: Services, voucher: Voucher, channel: Channel) -> Flow[Receipt]:
    assert channel.refunding
    nonce, amount, _ = channel.refunding
    claim = channel.total if channel.unclaimed else 0
    verdict = yield from services.escrow.refund(voucher, claim, amount, nonce)
    has_landed = verdict.accepted
    if verdict.may_have_moved:
        with suppress(NoState, RequestError):
            has_landed = (yield from services.escrow.look(voucher)).refund_nonce > nonce
    if not has_landed:
        log.warning("a refund from channel %s failed: %s", voucher.channel, verdict.explain())
    if verdict.may_have_moved and not has_landed:
        message = "The refund was not seen to arrive; look at your wallet before you ask again."
        raise RequestError(504, "refund_unknown", message)
    end = partial(_end, voucher=voucher, before=channel, verdict=verdict, has_landed=has_landed)
    try:
        yield services.transaction(end, True)
    except StoreError:
        services.late_writes.add(end)
    if not has_landed:
        raise RequestError(503, "refund_failed", "The refund could not be made; try again.", 5)
    after = _refunded(channel, channel)
    receipt = describe_receipt(
        voucher.channel, after, channel.total, None, verdict.transaction, amount
    )
    return Receipt(settlement=receipt)


def _end(
    txn: Transaction, voucher: Voucher, before: Channel, verdict: Verdict, has_landed: bool
) -> None:
    channel, refunding = load_channel(txn, voucher.channel), before.refunding
    assert refunding
    if channel is None:
        return
    if has_landed:
        channel = _refunded(channel, before)
        payer, dollars = checksummed(voucher.config.payer), channel.dollars(refunding.amount)
        note_transfer(txn, "refund", voucher.network, payer, dollars, verdict.transaction)
    if channel.refunding == refunding:
        channel = channel._replace(refunding=None)
    # The next look gives the amount back to its record, or shows what became of a withdrawal.
    save_channel(txn, voucher.channel, channel._replace(seen_at=0))


def _refunded(channel: Channel, before: Channel) -> Channel:
    nonce = max(channel.chain.refund_nonce, before.chain.refund_nonce + 1)
    return with_claim(
        channel._replace(chain=channel.chain._replace(refund_nonce=nonce)), before.total
    )
