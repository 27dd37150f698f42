"""Opening a sale: the one transaction that commits what is due, takes its claims, and writes its pending entry."""

import time
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import TypeAlias

from ..billing.applying import Customer, Due, Way, apply, commit_due
from ..billing.holds import HoldOwner, Stale
from ..billing.overlaps import square_overlaps
from ..billing.passes import share_with_buyer
from ..errors import CommitUnknown, StoreError
from ..flow import SHIELD, Flow
from ..ledger.claims import check_identifier, claims_for, is_quote_claimed
from ..ledger.entries import Details, Entry, OpenPayment, new_id
from ..ledger.live import LiveEntry
from ..ledger.wallets import Wallet, check_refusals
from ..ledger.writes import write_pending
from ..prices.demand.admission import Full, Standing, Ticket, admit
from ..prices.offer import Offer
from ..store.base import Transaction
from ..values.durations import iso_time
from ..values.money import from_units, trimmed
from ..values.notes import shortened
from .dues import concerns_the_buyer, customer_for, lifted, patiently
from .outcomes import Visit
from .sale import FreeTierSale, Sale
from .schemes.base import VerifiedPayment

_LONGEST_HOLD = 3600
# Any other is paying.
_STANDINGS = {
    Way.COVERED: Standing.COVERED,
    Way.TAB: Standing.COVERED,
    Way.FREE_TIER: Standing.FREE,
}

_Opened: TypeAlias = tuple[Due, LiveEntry | None]
_Work: TypeAlias = Callable[[Transaction], _Opened | Full]


def open_with_payment(
    visit: Visit, offer: Offer, verified: VerifiedPayment, quote_id: str | None
) -> Flow[Sale]:
    """Raises `AlreadyClaimed` for a copy of a payment, and `Stale` if what was quoted has been used."""
    services, buyer = visit.services, visit.context.buyer
    customer = None
    if concerns_the_buyer(visit, offer):
        customer = yield from customer_for(visit, offer, verified)
    if offer.bill and buyer:
        square = partial(square_overlaps, buyer=buyer, wallet=verified.payer, now=services.clock())
        owes_less = yield visit.transaction(square, True)
        if owes_less:
            raise Stale
    now, option, identifier = services.clock(), verified.option, verified.identifier
    claims = claims_for(quote_id, services.quote_ttl, identifier)
    entry = Entry(
        id=new_id(now),
        time=iso_time(now),
        route=visit.route.name,
        quoted=_in_dollars(verified.units, option.decimals),
        steps=offer.steps,
        payer=verified.payer,
        buyer=buyer,
        network=option.network,
        asset=option.asset,
        pay_to=option.pay_to,
        scheme=option.scheme,
        details=_details_of(visit),
    )

    def claim(txn: Transaction) -> _Opened | Full:
        if identifier:
            check_identifier(txn, identifier)
        verified.check_unused(txn)
        refusals = check_refusals(txn, verified.payer)
        if quote_id and is_quote_claimed(txn, quote_id):
            raise Stale
        wallet = Wallet(txn, entry)
        due, lapses = Due(offer, Way.PAY), min(verified.expires, time.time() + _LONGEST_HOLD)
        if customer:
            due = apply(txn, offer, customer, HoldOwner(entry.id, services.clock(), lapses))
            if due.way is Way.PAY and due.offer.amount > offer.amount:
                raise Stale
        if offer.rooms:
            standing = Standing.SPARE if wallet.tries_in_vain else _standing(due)
            if full := _admit(txn, visit, offer, standing, Ticket(verified.mark, lapses)):
                return full
        if customer:
            commit_due(txn, due, buyer)
        open_payment = OpenPayment(
            claims=claims,
            holds=due.holds,
            began=int(time.time()),
            delivered=offer.bill is not None,  # a balance is for goods delivered long ago
        )
        pending, open_payment = verified.reserve(txn, entry, open_payment, bool(offer.meter))
        per_payer = (
            services.per_payer if verified.may_bounce and due.way is not Way.COVERED else None
        )
        open_payment = wallet.admit(entry, open_payment, per_payer, lapses)
        return due._replace(offer=offer), _pending(txn, visit, pending, open_payment, refusals > 0)

    due, live = yield from verified.reserving(partial(_open, visit, claim, verified))
    return Sale(visit, due, live, verified, verified.place)


def open_without_payment(
    visit: Visit, offer: Offer, customer: Customer, seen: Due
) -> Flow[Sale | Due]:
    """For what `due_for` has `seen` to need none. Gives a `Due` if that has changed since."""
    services, buyer, now = visit.services, visit.context.buyer, visit.context.now()
    if customer.token:  # there is nothing to count, so it needs no entry in the ledger
        if offer.rooms:
            enter = partial(_admit, visit=visit, offer=offer, standing=Standing.COVERED)
            with suppress(StoreError):  # a token works while the store is down
                if full := (yield visit.transaction(enter, True)):
                    raise full.error()
        if buyer and offer.tab:
            # Otherwise their next request without the token would put the pass on their tab.
            share = partial(share_with_buyer, held=customer.token, buyer=buyer, now=now)
            with suppress(StoreError):
                yield visit.transaction(share, True)
        return Sale(visit, seen)
    payment_id = new_id(now)

    def hold(txn: Transaction, customer: Customer = customer) -> _Opened | Full:
        owner = HoldOwner(payment_id, services.clock(), time.time() + _LONGEST_HOLD)
        due = apply(txn, offer, customer, owner)
        if due.asked or due.way is Way.FREE:
            return due, None
        if offer.rooms and (full := _admit(txn, visit, offer, _standing(due))):
            # With no room to give away, it is priced as if it had no free requests left.
            # But a client that was told to sign in, and not to pay, would stop at a second 402.
            is_asked_to_pay = due.way is Way.FREE_TIER and not visit.route.definition.needs_a_wallet
            return hold(txn, customer._replace(caller=None)) if is_asked_to_pay else full
        commit_due(txn, due, buyer)
        if due.way is Way.FREE_TIER:  # no money moves
            return due, None
        amount, steps = trimmed(due.offer.amount), due.offer.steps
        name, details = visit.route.name, _details_of(visit)
        entry = Entry(payment_id, iso_time(now), name, amount, steps, buyer=buyer, details=details)
        if due.way is Way.COVERED and due.held_pass and due.held_pass.wallet == visit.wallet:
            entry = entry._replace(payer=visit.wallet)
        open_payment = OpenPayment(holds=due.holds, began=int(time.time()))
        return due, _pending(txn, visit, entry, open_payment, had_refusals=False)

    place = services.under_way.enter()
    live = None
    try:
        if seen.way is Way.FREE_TIER:
            yield SHIELD  # or a caller who hangs up now would lose one
        due, live = yield from _open(visit, hold)
    finally:
        if live is None:
            services.under_way.leave(place)
    if due.way is Way.FREE_TIER:
        return FreeTierSale(visit, due)
    return Sale(visit, due, live, place=place) if live else lifted(visit, due)


def _standing(due: Due) -> Standing:
    return _STANDINGS.get(due.way, Standing.PAYING)


def _admit(
    txn: Transaction, visit: Visit, offer: Offer, standing: Standing, ticket: Ticket | None = None
) -> Full | None:
    """Before any other write, since those of a request that is turned away are committed."""
    return admit(txn, visit.services.price_inputs.engines, offer.rooms, standing, ticket)


def _details_of(visit: Visit) -> Details:
    return Details(shortened(visit.context.reader.request.path))


def _pending(
    txn: Transaction, visit: Visit, entry: Entry, open_payment: OpenPayment, had_refusals: bool
) -> LiveEntry:
    services = visit.services
    write_pending(txn, entry, open_payment)
    return LiveEntry(entry, open_payment, services.transaction, services.late_writes, had_refusals)


def _open(visit: Visit, work: _Work, verified: VerifiedPayment | None = None) -> Flow[_Opened]:
    tried: list[_Opened | Full] = []

    def attempt(txn: Transaction) -> _Opened | Full:
        tried.append(work(txn))
        return tried[-1]

    try:
        opened = yield from patiently(visit, attempt, True, verified)
    except CommitUnknown:
        if not isinstance(last := tried[-1], Full) and (in_doubt := last[1]):
            in_doubt.release_if_opened()
        raise
    if isinstance(opened, Full):
        raise opened.error()
    due, live = opened
    if due.held_pass:  # other workers learn of it from the store
        visit.services.routes_with_passes.add(visit.route.name)
    return due, live


@lru_cache(maxsize=256)
def _in_dollars(units: int, decimals: int) -> Decimal:
    return trimmed(from_units(units, decimals))
