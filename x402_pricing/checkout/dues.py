"""The one way to a price. `resolve` gives a request's offer, and `due_for` what its buyer then owes.

Neither changes anything. A 402, a payment and a preview all come through here.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ..billing.applying import Customer, Due, Way, apply, needs_the_store
from ..billing.holds import Busy, HoldOwner
from ..errors import REFUSED, RequestError, StoreError, Unpriceable, log
from ..flow import Flow
from ..ledger.wallets import NoRoom
from ..prices.context import Replay
from ..prices.kinds.access_pass import NOTHING_NAMED
from ..prices.kinds.managed import NoPriceYet
from ..prices.kinds.quantity import probe_offer
from ..prices.meter import Meter
from ..prices.offer import Offer, PassPolicy
from ..store.base import Transaction
from ..values.durations import Duration
from ..values.money import MAX_DOLLARS, ZERO
from ..web.probes import is_probe
from .held_passes import find_passes
from .outcomes import Visit
from .schemes.base import VerifiedPayment
from .waiting import PATIENCE

_LONGEST_WAIT_FOR_ROOM = 150.0  # seconds
_MISSING_INPUT = ("bad_quantity", NOTHING_NAMED)
_FOR_BAD_INPUT = (400, 404, 422)
T = TypeVar("T")


def resolve(visit: Visit) -> Flow[Offer]:
    context = visit.context
    try:
        offer = yield from visit.price.price.resolve(context)
    except NoPriceYet as missing:
        # Deleting a fee's price ends its sale, and not the passes that were sold.
        access = PassPolicy(missing.subject, Duration(0, 0), is_on_sale=False)
        offer = Offer(ZERO, (f"{missing.subject} has no price",), access=access)
    except Exception as failure:
        offer = yield from _for_a_probe(failure, visit)
    if offer.amount > MAX_DOLLARS:
        message = "This request would cost more than can be paid; ask for less."
        raise RequestError(400, "price_too_high", message)
    if offer.access and visit.price.is_per_request:
        # Such a pass must not open a request with another body.
        yield from context.reader.fetch_body()
        context.reader.body()
    context.read = context.reader.all_that_was_read()
    return offer


def resolve_at_calm(visit: Visit, moment: float) -> Flow[Offer]:
    """The offer as schedules had it at that moment, and with no surge."""
    visit.context.replay = Replay(moment, lambda engine: 1.0)
    try:
        return (yield from resolve(visit))
    finally:
        visit.context.replay = None


def _for_a_probe(failure: Exception, visit: Visit) -> Flow[Offer]:
    """A directory lists only what answers its probe with a 402, so that gets the least price. Others get `failure`."""
    context = visit.context
    if isinstance(failure, RequestError):
        is_for_want_of_input = isinstance(failure, Unpriceable) or failure.code in _MISSING_INPUT
        if failure.code == REFUSED and failure.status in _FOR_BAD_INPUT:
            is_for_want_of_input = context.reader.has_looked
    else:
        is_for_want_of_input = context.reader.has_looked and not isinstance(failure, StoreError)
    if not (is_for_want_of_input and (yield from context.is_probe())):
        raise failure
    log.debug("%s has no price for a probe: %r", visit.route.name, failure)
    offer = probe_offer(visit.price.bounds().least)
    return offer._replace(meter=Meter(context.now())) if visit.price.metered else offer


def concerns_the_buyer(visit: Visit, offer: Offer) -> bool:
    """If not, anyone pays just its amount."""
    has_terms = offer.access or offer.tab or offer.feature or offer.free_tiers or offer.bill
    return bool(has_terms or (offer.amount and visit.route.may_have_passes)) and not offer.probe


def customer_for(
    visit: Visit, offer: Offer, verified: VerifiedPayment | None = None, paid_by: str | None = None
) -> Flow[Customer]:
    route, context, buyer = visit.route, visit.context, visit.context.buyer
    till, wallet = route.till_for(offer.pay_to), verified.payer if verified else None
    if verified and offer.access:  # a pass is worth the money that bought it
        till = till._replace(ways=tuple(w for w in till.ways if w[0] == verified.option.network))
    passes, token = yield from find_passes(visit, offer, wallet)
    scope = None
    if offer.access and not token and (wallet or (buyer and offer.tab)):
        if visit.price.has_function and not passes:  # which may read the body another time
            yield from context.reader.fetch_body()
        scope = visit.services.passes_on_sale.scope_of(offer, context, visit.price.passes, till)
    can_be_counted = (buyer or context.has_an_address) and not context.paying
    may_be_free = offer.free_tiers and can_be_counted and not (yield from _is_listing(visit))
    return Customer(
        buyer=buyer,
        till=till,
        billing=visit.services.billing,
        wallet=wallet,
        caller=partial(_caller, visit) if may_be_free else None,
        passes=passes,
        token=token,
        scope=scope,
        paid_by=paid_by,
        request_follows=not route.collects_tabs,
    )


def _is_listing(visit: Visit) -> Flow[bool]:
    """An empty request is no use to a caller where the route needs input, so it is a directory's."""
    bazaar, reader = visit.route.bazaar, visit.context.reader
    needs_input = bazaar and bazaar.needs_input(reader.request.method)
    return bool(needs_input and (yield from is_probe(reader, {})))


def _caller(visit: Visit) -> str:
    """Called in a transaction: only then is the secret sure to be the one that all workers share."""
    services, context = visit.services, visit.context
    if context.buyer:
        return f"buyer:{context.buyer}"
    return services.seals.disguise(services.proxies.client(context.reader.request))


def due_from_anyone(visit: Visit, offer: Offer) -> Due | None:
    """None if the offer concerns its buyer."""
    if concerns_the_buyer(visit, offer):
        return None
    return Due(visit.price.lift(offer), Way.PAY if offer.amount else Way.FREE)


def due_for(
    visit: Visit, offer: Offer, paid_by: str | None = None
) -> Flow[tuple[Due, Customer | None]]:
    """As things stand, with the customer that it was applied to. It takes no write lock."""
    if due := due_from_anyone(visit, offer):
        return due, None
    customer = yield from customer_for(visit, offer, paid_by=paid_by)
    services = visit.services

    def look(txn: Transaction | None) -> Due:
        return lifted(visit, apply(txn, offer, customer, HoldOwner("", services.clock(), 0)))

    if needs_the_store(offer, customer):
        return (yield from patiently(visit, look, write=False)), customer
    return look(None), customer


def lifted(visit: Visit, due: Due) -> Due:
    """`min_charge` is the least of one payment, so what goes on a tab is not lifted."""
    if due.bill:
        due = due._replace(bill=visit.price.lift(due.bill))
    return due._replace(offer=visit.price.lift(due.offer)) if due.way is Way.PAY else due


def patiently(
    visit: Visit,
    work: Callable[[Transaction], T],
    write: bool,
    verified: VerifiedPayment | None = None,
) -> Flow[T]:
    """If the work is `Busy`, its request waits its turn."""
    try:
        result: T = yield visit.transaction(work, write)
        return result
    except Busy as busy:
        # Without its traceback, which would keep this request in memory until Python looks for cycles.
        reason = busy.with_traceback(None)
    route, reader, wallet = visit.route, visit.context.reader, verified and verified.payer
    whose, longest = (wallet, visit.context.buyer, route.name), PATIENCE
    if verified and isinstance(reason, NoRoom):
        # Its handler needs the rest of the authorization's life.
        life = verified.deadline() - time.time()
        whose, longest = (wallet, None, ""), min(life / 2, _LONGEST_WAIT_FOR_ROOM)
    if upload := reader.request.upload:
        reader.drop_parsed()
        if not upload.set_aside():
            raise reason.refuse()
    began = time.monotonic()
    result = yield from visit.services.lines.wait(whose, reason, work, write, longest)
    visit.waited += time.monotonic() - began
    return result
