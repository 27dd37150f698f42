"""When channels are collected from, with nobody watching.

Every worker looks at what is owed now and then, and one that finds some due collects it in a
thread. A worker with no requests looks at a remote store only when something falls due.
"""

import threading
import time
from collections.abc import Callable

from ...errors import StoreError, log
from ...ledger.channels.records import OWING, Channel, owing_channels
from ...protocol.schemes.channel_offer import LEAST_DELAY, ChannelTerms
from ...protocol.schemes.escrow import Escrow
from ...values.money import add_money
from ..connection import StoreConnection
from .collecting import Channels, Collecting, NotOurTurn, may_take

ROUND_EVERY = 5.0
_LONGEST_PAUSE = 120.0  # after failures; well within the shortest delay
_FIRST_RETRY, _LAST_RETRY = 30.0, 3600.0  # of a channel that cannot be claimed
_READING_SHARE = 0.02  # of its time, however many channels there are


class BackgroundCollector:
    def __init__(
        self,
        connection: StoreConnection,
        terms: ChannelTerms,
        escrow: Escrow,
        new_round: Callable[[], Collecting],
        networks: Callable[[], set[str]],
        is_selling: bool,
    ) -> None:
        """Apps may share a store. Each takes only channels on its own `networks` to its facilitator.

        One that `is_selling` over channels no longer still collects what they owe, and then stops.
        """
        self._is_selling, self._has_stopped = is_selling, False
        self._connection, self._terms, self._escrow = connection, terms, escrow
        self._new_round, self._networks = new_round, networks
        self.reset()

    def reset(self) -> None:
        self._thread: threading.Thread | None = None
        self._looked_at = self._wake_at = self._pause = 0.0
        self._failures = 0

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def tick(self, sold_at: float) -> None:
        """Called often, with when this worker last had a request."""
        if self._has_stopped or not (self._is_selling or self._connection.ready):
            return
        now = time.time()
        # A sale that was under way at the last look may have ended just after it.
        may_rest = self._connection.store.is_remote and sold_at < self._looked_at - 1
        next_look = max(self._looked_at + self._pause, self._wake_at if may_rest else 0)
        if self.is_busy or self._looked_at <= now < next_look:
            return
        if not (self._is_selling or next(iter(self._connection.store.items(OWING)), None)):
            self._has_stopped = True
            return
        self._looked_at = self._wake_at = now
        self._thread = threading.Thread(target=self._work, name="x402-pricing-collect", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """A round that ends in time leaves no lease behind."""
        if self._thread and self.is_busy:
            self._thread.join(ROUND_EVERY)

    def _work(self) -> None:
        self._pause = ROUND_EVERY
        try:
            self._connection.keep_open()
            self._collect_what_is_due()
        except (NotOurTurn, StoreError):  # the upkeep reports a store that fails
            pass
        except Exception:
            log.exception("collecting from channels failed")

    def _collect_what_is_due(self) -> None:
        began, terms = time.time(), self._terms
        owing = self._on_our_networks(owing_channels(self._connection.store))
        self._pause = max(ROUND_EVERY, min((time.time() - began) / _READING_SHARE, _LONGEST_PAUSE))
        if not (owing and self._due(owing)):
            # A worker that has sold since may be killed, so even with nothing owed it looks again.
            longest = min(terms.collect_after, (terms.withdraw_delay or 4 * LEAST_DELAY) / 4)
            self._wake_at = min([began + longest, *map(self._due_at, owing.values())])
            return
        collected = self._new_round().run(lambda owing: self._due(self._on_our_networks(owing)))
        self._failures = self._failures + 1 if collected.should_retry else 0
        self._pause = max(
            self._pause, min(ROUND_EVERY * 2 ** min(self._failures, 9), _LONGEST_PAUSE)
        )
        if collected.should_retry:
            log.error("collecting from channels failed: %s", collected.problems[0])

    def _on_our_networks(self, channels: Channels) -> Channels:
        networks = self._networks()
        return {key: each for key, each in channels.items() if each.network in networks}

    def _due(self, owing: Channels) -> list[str]:
        """Once it is time for a claim, all the sound channels go along, since they share its fee."""
        now = time.time()
        ours = {key: each for key, each in owing.items() if may_take(self._escrow, each)}
        sound = [each for each in ours.values() if each.unclaimed and not each.trouble]
        unclaimed = add_money(each.dollars(each.unclaimed) for each in sound)
        is_time = unclaimed >= self._terms.collect_at or any(
            now >= self._too_old_at(each) for each in sound
        )
        return [
            key
            for key, each in ours.items()
            if now >= self._due_at(each) or (is_time and not each.trouble)
        ]

    def _due_at(self, channel: Channel) -> float:
        if channel.chain.claimed > channel.collected:
            return 0
        if trouble := channel.trouble:
            pause = (trouble.tried_at - trouble.since) / 2
            return trouble.tried_at + min(
                max(pause, _FIRST_RETRY), _LAST_RETRY, channel.quarter / 4
            )
        return 0 if channel.chain.withdrawing_since else self._too_old_at(channel)

    def _too_old_at(self, channel: Channel) -> float:
        return channel.unclaimed_since + min(self._terms.collect_after, channel.quarter)
