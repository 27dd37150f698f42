"""Collecting what channels owe: claiming their vouchers, and then sweeping that to the seller's wallet.

Both say how much there should be in all, and not how much to move. So either can be sent again
after a lost answer, or by two workers at once, and the lease only saves fees.
"""

import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import TypeAlias

from ...checkout.services import Services
from ...errors import RequestError, StoreError, log
from ...flow import drive
from ...ledger.channels.learning import note_claim, note_look, note_sweep, note_transfer
from ...ledger.channels.records import Channel, Trouble, load_channel, owing_channels, save_channel
from ...ledger.stored import load_entry
from ...protocol.channels.vouchers import NOTHING_TO_SWEEP
from ...protocol.facilitator.reason_table import MEANINGS
from ...protocol.facilitator.verdicts import Verdict
from ...protocol.schemes.channel_offer import limits_on
from ...protocol.schemes.escrow import Escrow, NoState
from ...store.base import Store, Transaction, in_pages
from ...values.addresses import checksummed
from ...values.money import EXACT, ZERO, add_money, format_money

LEASE = 90.0  # seconds; it is renewed before each call
NODES_LAG = 10.0  # seconds for which a facilitator may not see its own claim
LAST_COMMAND = "collected_by_command"  # when that last went through
_SHORT = "it holds less than was spent"

Channels: TypeAlias = dict[str, Channel]


class NotOurTurn(Exception):
    """Another worker is collecting."""


@dataclass
class Collected:
    sweeps: list[str] = field(default_factory=list)  # in words, as are the problems
    problems: list[str] = field(default_factory=list)
    should_retry: bool = False  # something failed, and not through one channel's fault


class Collecting:
    """One round of it."""

    def __init__(self, store: Store, services: Services, flag: Callable[[str, str], None]) -> None:
        """`flag` takes a payment's id and a reason."""
        self._store, self._flag = store, flag
        self._facilitator, self._escrow = services.facilitator, services.escrow
        self._lease, self._holder = f"collector:{self._facilitator.name}", secrets.token_hex(8)
        self._result = Collected()
        self._began = 0.0

    def run(self, choose: Callable[[Channels], Iterable[str]]) -> Collected:
        """`choose` picks those to claim, of all that owe. Raises `NotOurTurn` or `StoreError`."""
        self._hold_lease()
        self._began = time.time()
        try:
            if not (self._facilitator.is_connected or self._facilitator.connect()):
                self._fail("the facilitator does not say what it supports")
                return self._result
            owing = owing_channels(self._store)
            chosen = {channel_id: owing[channel_id] for channel_id in choose(owing)}
            for group in _by_seller(chosen):
                self._claim_all(group)
            owing = owing_channels(self._store)
            for group in _by_seller({key: owing[key] for key in chosen.keys() & owing.keys()}):
                self._sweep(group)
        finally:
            with suppress(StoreError):  # it lapses
                self._store.transact(self._give_up_lease)
        return self._result

    def run_for_all(self) -> Collected:
        """For the command, which waits for a worker that is collecting, or has died at it."""
        give_up_at = time.monotonic() + 2 * LEASE
        while time.monotonic() < give_up_at:
            with suppress(NotOurTurn):
                if not self.run(self._ours).should_retry:
                    self._store.transact(lambda txn: txn.set(LAST_COMMAND, time.time()))
                return self._result
            time.sleep(0.2)
        self._fail("a worker is still collecting; run this again later")
        return self._result

    def _ours(self, owing: Channels) -> list[str]:
        """With other settings than the app's, a claim would fail, and set a sound channel aside."""
        ours = [key for key, each in owing.items() if may_take(self._escrow, each)]
        if others := len(owing) - len(ours):
            self._fail(
                f"neither this facilitator nor channels.authorizer_key can sign for {others} of the "
                "channels; run this with the settings of the app that sold over them"
            )
        return ours

    def _hold_lease(self) -> None:
        def hold(txn: Transaction) -> None:
            if txn.get(self._lease) not in (None, self._holder):
                raise NotOurTurn
            txn.set(self._lease, self._holder, time.time() + LEASE)

        self._store.transact(hold)

    def _give_up_lease(self, txn: Transaction) -> None:
        if txn.get(self._lease) == self._holder:
            txn.set(self._lease, None)

    def _claim_all(self, group: Channels) -> None:
        doubted = {key: each for key, each in group.items() if each.trouble or _is_short(each)}
        group |= self._looked_at(doubted)
        by_authorizer: defaultdict[str, list[str]] = defaultdict(list)
        for channel_id in self._claimable(group):
            by_authorizer[group[channel_id].config.authorizer].append(channel_id)
        for ids in by_authorizer.values():
            size = limits_on(self._facilitator.supported, group[ids[0]].network).most_claims
            for start in range(0, len(ids), size):
                self._claim({key: group[key] for key in ids[start : start + size]})

    def _claimable(self, channels: Channels) -> Channels:
        """It flags those that owe, and have nothing left to pay with."""
        for channel_id, channel in channels.items():
            if channel.unclaimed and not _can_pay(channel):
                self._set_aside(channel_id, _SHORT)
        return {key: channel for key, channel in channels.items() if _can_pay(channel)}

    def _claim(self, batch: Channels, has_looked: bool = False) -> None:
        """One bad row fails them all, so a batch that is refused is looked at, and then halved."""
        self._hold_lease()
        rows = [(channel.voucher(key), _to_claim(channel)) for key, channel in batch.items()]
        verdict = drive(self._escrow.claim(rows))
        if verdict.accepted:
            self._note_claims(batch)
            return
        if not (has_looked or verdict.is_sellers_trouble):
            batch = self._claimable(self._looked_at(batch))
        if not batch:  # it had landed
            return
        if not _is_a_refusal(verdict):
            self._fail(f"a claim failed: {verdict.explain()}")
            for channel_id in (key for key, channel in batch.items() if channel.is_overdue):
                self._set_aside(channel_id, verdict.reason)
        elif not has_looked:
            self._claim(batch, has_looked=True)
        elif len(batch) == 1:
            self._set_aside(next(iter(batch)), verdict.reason)
        else:
            pairs, half = list(batch.items()), len(batch) // 2
            self._claim(dict(pairs[:half]), has_looked=True)
            self._claim(dict(pairs[half:]), has_looked=True)

    def _note_claims(self, batch: Channels) -> None:
        def note(txn: Transaction) -> None:
            for channel_id, channel in batch.items():
                note_claim(txn, channel_id, _to_claim(channel), self._began)

        self._store.transact(note)
        for channel_id, channel in batch.items():
            if _is_short(channel):
                self._set_aside(channel_id, _SHORT)

    def _looked_at(self, channels: Channels) -> Channels:
        """With what the chain shows now, where it can be seen, and their vouchers as they were."""
        return {key: self._look(key, channel) for key, channel in channels.items()}

    def _look(self, channel_id: str, channel: Channel) -> Channel:
        self._hold_lease()
        voucher, began = channel.voucher(channel_id), time.time()
        try:
            state = drive(self._escrow.look(voucher))
        except (NoState, RequestError):
            return channel

        def note(txn: Transaction) -> Channel:
            if state.claimed >= channel.total:
                note_claim(txn, channel_id, channel.total, self._began)
            return note_look(txn, voucher, channel.decimals, state, began)

        return channel._replace(chain=self._store.transact(note).chain)

    def _set_aside(self, channel_id: str, reason: str) -> None:
        """It sells nothing more until a claim succeeds, and its last payment calls for a person."""

        channel = self._store.transact(partial(load_channel, channel_id=channel_id), write=False)
        if channel is None:
            return
        owed = format_money(channel.dollars(channel.unclaimed))
        if channel.trouble is None:  # first, since a payment with no flag counts as dealt with
            with suppress(LookupError):
                flag = f"{owed} on its channel cannot be claimed ({reason}); see channels list"
                self._flag(channel.last_payment, flag)
        if self._store.transact(partial(_note_trouble, channel_id=channel_id, reason=reason)):
            self._result.problems.append(f"channel {channel_id} owes {owed}, unclaimed: {reason}")

    def _sweep(self, group: Channels) -> None:
        claimed = {key: each for key, each in group.items() if each.chain.claimed > each.collected}
        if not claimed:
            return
        self._hold_lease()
        channel_id, first = next(iter(claimed.items()))
        verdict = drive(self._escrow.sweep(first.voucher(channel_id)))
        lag = max(channel.claimed_at for channel in claimed.values()) + NODES_LAG - time.time()
        if verdict.reason == NOTHING_TO_SWEEP and lag > 0:
            time.sleep(min(lag, NODES_LAG))
            verdict = drive(self._escrow.sweep(first.voucher(channel_id)))
        # Anyone may sweep, and so may we have, in a call whose answer was lost.
        if not (verdict.accepted or verdict.reason == NOTHING_TO_SWEEP):
            self._fail(f"what is claimed is safe, but paying it out failed: {verdict.explain()}")
            return
        wallet, amount = checksummed(first.config.receiver), ZERO
        for page in in_pages(claimed.items()):
            note = partial(_note_sweep, channels=dict(page), wallet=wallet, verdict=verdict)
            amount = EXACT.add(amount, self._store.transact(note))
        where = f", in {verdict.transaction}" if verdict.transaction else ""
        text = f"collected {format_money(amount)} for {wallet} on {first.network}{where}"
        log.info("%s", text)
        self._result.sweeps.append(text)

    def _fail(self, problem: str) -> None:
        self._result.problems.append(problem)
        self._result.should_retry = True


def may_take(escrow: Escrow, channel: Channel) -> bool:
    """Another app's channel is left to it, unless it seems to have gone."""
    return channel.is_overdue or escrow.may_be_ours(channel.config, channel.network)


def _note_trouble(txn: Transaction, channel_id: str, reason: str) -> bool:
    """Gives whether it still needs a person."""
    channel, now = load_channel(txn, channel_id), time.time()
    if channel is None:
        return False
    entry = load_entry(txn, channel.last_payment)
    is_acknowledged = bool(channel.trouble and entry and not entry.attention)
    since = channel.trouble.since if channel.trouble else now
    trouble = Trouble(reason, since, now, is_acknowledged)
    save_channel(txn, channel_id, channel._replace(trouble=trouble))
    return not is_acknowledged


def _note_sweep(txn: Transaction, channels: Channels, wallet: str, verdict: Verdict) -> Decimal:
    amount = add_money([note_sweep(txn, key, each.chain.claimed) for key, each in channels.items()])
    network = next(iter(channels.values())).network
    note_transfer(txn, "sweep", network, wallet, amount, verdict.transaction)
    return amount


def _by_seller(channels: Channels) -> Iterable[Channels]:
    groups: defaultdict[object, Channels] = defaultdict(dict)
    for channel_id, channel in channels.items():
        groups[channel.network, channel.config.receiver, channel.config.token][channel_id] = channel
    return groups.values()


def _to_claim(channel: Channel) -> int:
    return min(channel.total, channel.chain.balance)


def _can_pay(channel: Channel) -> bool:
    return _to_claim(channel) > channel.chain.claimed


def _is_short(channel: Channel) -> bool:
    return channel.total > channel.chain.balance


def _is_a_refusal(verdict: Verdict) -> bool:
    """Of the claim itself. A reason that we do not know counts, since sending it again does no harm."""
    if verdict.is_sellers_trouble:
        return False
    return not verdict.may_have_moved or bool(verdict.fields and verdict.reason not in MEANINGS)
