"""`batch-settlement`: the payment is a voucher on a channel, and may come with a deposit into it.

A voucher is checked here, and charged in the transaction that settles its entry. A deposit is sent
just before that, and is no charge: whatever becomes of it, it is still its buyer's money.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from ...errors import RequestError, StoreError, log, log_once_a_minute, store_down
from ...flow import Flow
from ...ledger.channels.learning import note_look
from ...ledger.channels.records import Channel, load_channel
from ...ledger.channels.turns import is_part_used, take_turn
from ...ledger.entries import Entry, OpenPayment
from ...ledger.live import LiveEntry
from ...ledger.states import Event
from ...protocol.channels.vouchers import OVER_BALANCE, ChainState, ChannelPayload, read_state
from ...protocol.facilitator.lockout import cannot_settle
from ...protocol.facilitator.verdicts import Verdict
from ...protocol.receipts import Receipt
from ...protocol.schemes.escrow import NoState, state_in
from ...store.base import Transaction
from ...values.addresses import checksummed
from ...values.money import format_money, from_units, to_units
from ..outcomes import Declined, Rejection
from .base import VerifiedPayment
from .channel_steps import (
    OutOfStep,
    check_signature,
    check_step,
    check_terms,
    describe_receipt,
    look,
    refund_in_progress,
    wait_for_turn,
)
from .corrections import correct

T = TypeVar("T")


class _NeedsALook(Exception):
    pass


class VoucherPayment(VerifiedPayment):
    may_stream = False  # its receipt is a header, and must state the charge
    _has_looked = False
    _channel: Channel  # as it stood when this took its turn

    @property
    def _payload(self) -> ChannelPayload:
        assert self.authorization.on_channel
        return self.authorization.on_channel

    @property
    def mark(self) -> str:
        voucher = self._payload.voucher
        return f"{voucher.channel}:{voucher.ceiling}"

    def verify(self) -> Flow[None]:
        kind, voucher = self._payload.kind, self._payload.voucher
        config = voucher.config
        check_terms(voucher, self.option)
        check_signature(voucher)
        # It never expires, but holds up its channel, and rests on a look that grows old.
        life = min(self.option.timeout, config.withdraw_delay / 8)
        self.expires = min(self.expires, self.verified_at + life)
        self.may_bounce = kind == "deposit"
        self.payer = checksummed(config.payer)
        if kind == "voucher" and config.signer == config.payer:
            return
        load = partial(load_channel, channel_id=voucher.channel)
        channel: Channel | None = yield self.services.transaction(load, False)
        if kind == "deposit":
            yield from self._verify_deposit(channel)
        elif not (channel and channel.is_proven):
            self.payer = checksummed(config.signer)

    def _verify_deposit(self, channel: Channel | None) -> Flow[None]:
        if channel and self._payload.voucher.ceiling - self.units < channel.total:
            raise (yield from correct(self.services, self._payload, self.units))
        began = time.time()
        try:
            verdict = yield from self._verify_with_facilitator()
        except Declined as refusal:
            if refusal.reason != OVER_BALANCE:
                deposit = format_money(from_units(self._payload.amount, self.option.decimals))
                message = f"The facilitator refused a deposit of {deposit}: {refusal.reason}."
                raise Declined(refusal.reason, message) from None
            raise (yield from correct(self.services, self._payload, self.units)) from None
        self.services.facilitator.lockout.admit()
        yield from self._note_state(state_in(verdict), began)

    def _note_state(self, state: ChainState, began: float) -> Flow[None]:
        """As a deposit's verdict gives it."""
        voucher, decimals = self._payload.voucher, self.option.decimals
        self._channel = yield self.services.transaction(
            lambda txn: note_look(txn, voucher, decimals, state, began, proves_payer=True), True
        )
        self._has_looked = True

    def reserving(self, transact: Callable[[], Flow[T]]) -> Flow[T]:
        try:
            with suppress(_NeedsALook):
                return (yield from transact())
            yield from look(self.services, self._payload.voucher, self.option.decimals)
            self._has_looked = True
            return (yield from transact())
        except OutOfStep:
            pass
        raise (yield from correct(self.services, self._payload, self.units))

    def check_unused(self, txn: Transaction) -> None:
        voucher = self._payload.voucher
        channel = load_channel(txn, voucher.channel)
        if channel is None:
            raise OutOfStep if self._has_looked else _NeedsALook
        wait_for_turn(txn, channel)
        if voucher.ceiling - self.units < channel.total or is_part_used(txn, channel, voucher):
            raise OutOfStep
        try:
            self._check_channel(channel)
        except (Declined, OutOfStep):
            if self._has_looked:
                raise
            raise _NeedsALook from None
        if not (self._has_looked or self._is_fresh(channel)):
            raise _NeedsALook
        self._channel = channel

    def _check_channel(self, channel: Channel) -> None:
        """That the escrow will pay, as far as its record shows."""
        voucher, deposit = self._payload.voucher, self._payload.amount
        if channel.chain.withdrawing_since:
            message = "This channel has a withdrawal under way; finish it, or open another channel."
            raise Declined("channel_withdrawing", message)
        check_step(channel, voucher.ceiling - self.units)
        if voucher.ceiling > channel.chain.balance + deposit:
            # A client that reads the chain still sees that money, so no correction would help it.
            raise refund_in_progress() if channel.refunding and self._has_looked else OutOfStep
        makes_it_good = deposit and channel.total > channel.chain.balance
        if makes_it_good:
            return
        if channel.trouble:
            message = "What this channel has spent cannot be claimed; pay in another way."
            raise Declined("channel_unclaimable", message)
        if channel.is_overdue:
            advice = "run x402-pricing channels collect, and see why it has not run by itself"
            log_once_a_minute(logging.ERROR, f"a channel is overdue, and gets 503; {advice}")
            message = "This channel cannot be used until the seller has collected from it."
            raise RequestError(503, "channel_overdue", message, 30)

    def _is_fresh(self, channel: Channel) -> bool:
        terms = self.services.channels
        assert terms
        unchecked = channel.total + self.units - channel.total_when_seen
        is_recent = abs(time.time() - channel.seen_at) < min(terms.look_every, channel.quarter)
        return is_recent and unchecked <= to_units(terms.max_unchecked, channel.decimals)

    def reserve(
        self, txn: Transaction, entry: Entry, open_payment: OpenPayment, is_metered: bool
    ) -> tuple[Entry, OpenPayment]:
        voucher = self._payload.voucher
        take_turn(txn, self._channel, voucher, entry.id)
        return entry._replace(channel=voucher.channel), open_payment

    def verify_again(self) -> Flow[RequestError | None]:
        return (yield from self._ask_facilitator_again()) if self.may_bounce else None

    def settle(
        self, live: LiveEntry, entry: Entry, goods_have_left: bool
    ) -> Flow[Receipt | Rejection]:
        kind, voucher, deposit, _ = self._payload
        units, before = to_units(entry.charged, self.option.decimals), self._channel.total
        if kind == "deposit" and units:
            outcome = yield from self._deposit(live, entry)
            if isinstance(outcome, RequestError):
                self.services.note_decline(entry.route, outcome)
                return Rejection(outcome, Receipt(entry.id))
            entry = outcome
        entry = entry._replace(channel_total=before + units)
        if refusal := (yield from live.record(Event.SETTLED, entry, may_wait=False)):
            self.services.note_decline(entry.route, refusal)
            return Rejection(refusal)
        if kind == "deposit" and not units:  # a receipt would have its client count the deposit
            return Receipt(entry.id)
        theirs = voucher.ceiling - self.units
        total = max(before + units, theirs)
        settlement = describe_receipt(
            voucher.channel,
            self._channel,
            total,
            total - theirs,
            entry.transaction or "",
            deposit or None,
        )
        return Receipt(entry.id, settlement)

    def _deposit(self, live: LiveEntry, entry: Entry) -> Flow[Entry | RequestError]:
        """If it fails, it ends the entry, and gives what the buyer is told."""
        facilitator = self.services.facilitator
        verdict = yield from facilitator.settle(self.authorization.payload, self.requirements)
        entry = entry._replace(transaction=verdict.transaction or None)
        state = yield from self._after_deposit(verdict)
        if state is None:
            error = _deposit_error(verdict, entry.id)
            log.warning("the deposit of payment %s failed: %s", entry.id, verdict.explain())
            live.wallets_fault = error.status == 402
            event = Event.SETTLEMENT_REFUSED if live.wallets_fault else Event.SETTLEMENT_NOT_MADE
            live.note(event, entry._replace(reason=verdict.reason))
            return error
        try:
            yield from self._note_state(state, time.time())
        except StoreError:
            live.note(Event.STORE_FAILED, entry._replace(reason="store_unavailable"))
            return store_down()
        return entry

    def _after_deposit(self, verdict: Verdict) -> Flow[ChainState | None]:
        """None unless it has landed."""
        before = self._channel.chain
        expected = before._replace(balance=before.balance + self._payload.amount)
        if verdict.accepted:
            extra = verdict.fields.get("extra")
            state = read_state(extra.get("channelState")) if isinstance(extra, dict) else None
            # A facilitator's node may lag behind its own transaction.
            return state if state and state.balance >= self._payload.voucher.ceiling else expected
        if verdict.is_sellers_trouble:
            return None
        try:
            state = yield from self.services.escrow.look(self._payload.voucher)
        except (NoState, RequestError):
            return None
        return state if state.balance >= expected.balance else None


def _deposit_error(verdict: Verdict, payment_id: str) -> RequestError:
    if verdict.is_sellers_trouble:
        error = cannot_settle(5)
    elif verdict.may_have_moved:
        message = (
            "The deposit was not seen to arrive, and nothing was charged. "
            "If it does arrive, it is in your channel, to spend or to take back."
        )
        error = RequestError(504, "deposit_unknown", message)
    else:
        error = RequestError(402, verdict.reason, "The deposit failed; nothing was charged.")
    error.details = {"paymentId": payment_id}
    return error
