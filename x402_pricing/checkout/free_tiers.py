"""Serving a request on a free tier. No money moves, so it has a count and no entry in the ledger."""

from functools import partial

from ..billing.accounts import Reservation
from ..billing.features import describe_features
from ..billing.free_requests import (
    Count,
    FreeLeft,
    give_back,
    load_counts,
    take_one,
    what_is_left,
)
from ..errors import CommitUnknown, StoreError
from ..flow import SHIELD, Flow
from ..prices.context import PriceContext
from ..prices.offer import FreeTierPolicy, Offer
from ..protocol.receipts import Receipt
from ..store.base import Transaction
from ..web.probes import is_probe
from .route import Route
from .sale import Sale


class FreeSale(Sale):
    def __init__(self, route: Route, buyer: str | None, offer: Offer, taken: list[Count]) -> None:
        features = describe_features(offer.feature)
        super().__init__(route, buyer, Reservation(offer, covered=True, features=features))
        self._taken = taken
        self.receipt = Receipt(free_left=what_is_left(taken, self._services.clock()))

    def release(self, reason: str) -> Flow[None]:
        if not self._end():
            return
        now = self._services.clock()
        before = [count._replace(used=count.used - 1) for count in self._taken]
        self.receipt = Receipt(free_left=what_is_left(before, now))
        undo = partial(give_back, taken=self._taken, now=now)
        yield SHIELD
        try:
            yield self._services.transaction(undo, True)
        except CommitUnknown:
            pass  # trying again could give it back twice
        except StoreError:
            self._services.late_writes.add(undo)


def open_for_free(
    route: Route, context: PriceContext, offer: Offer
) -> Flow[FreeSale | FreeLeft | None]:
    """If the caller has none left, when they return. None if that is not known, and the caller pays too."""
    if (yield from _is_a_directory(route, context)):
        return None
    used_up = []
    for policy in offer.free_tiers:
        try:
            outcome = yield from _take(route, context, policy)
        except StoreError:
            return None
        if not isinstance(outcome, FreeLeft):
            offer = offer.after(f"one of the first {policy.requests} in {policy.period}, so free")
            return FreeSale(route, context.buyer, offer, outcome)
        used_up.append(outcome)
    return min(used_up)


def _is_a_directory(route: Route, context: PriceContext) -> Flow[bool]:
    """An empty request is no use to a caller where the route needs input."""
    needs_input = route.bazaar and route.bazaar.needs_input(context.reader.request.method)
    return bool(needs_input and (yield from is_probe(context.reader, {})))


def _take(
    route: Route, context: PriceContext, policy: FreeTierPolicy
) -> Flow[list[Count] | FreeLeft]:
    services, now = route.services, context.now()
    address = services.proxies.client(context.reader.request)

    def load(txn: Transaction) -> list[Count]:
        # Only now is the secret sure to be the one that all workers share.
        caller = f"buyer:{context.buyer}" if context.buyer else services.seals.disguise(address)
        return load_counts(txn, policy, caller, now)

    def take(txn: Transaction) -> list[Count] | FreeLeft:
        counts = load(txn)
        left = what_is_left(counts, now)
        return take_one(txn, counts, now) if left.remaining else left

    # Looking first spares the store a write lock for each caller who has none left.
    left = what_is_left((yield services.transaction(load, False)), now)
    if not left.remaining:
        return left
    yield SHIELD  # or a caller who hangs up now would lose one
    outcome: list[Count] | FreeLeft = yield services.transaction(take, True)
    return outcome
