"""Capturing and voiding holds, whatever their kind."""

from collections.abc import Sequence
from decimal import Decimal

from ..store.drafts import Values
from ..values.money import exact
from .holds import Hold, HoldAction
from .passes import return_pass_units, update_purchase
from .quotas import give_back
from .tabs import Account


@exact
def update_holds(
    txn: Values, holds: Sequence[Hold], action: HoldAction, payment_id: str, charged: Decimal
) -> Decimal:
    """Returns the charge, which a tab with tiers works out afresh as it is captured."""
    for hold in holds:
        if hold["kind"] == "pass":
            update_purchase(txn, hold, action, payment_id)
        elif hold["kind"] == "tab":
            charged = Account(txn, hold["buyer"]).close_hold(hold, action, payment_id, charged)
        elif hold["kind"] == "bill":
            Account(txn, hold["buyer"]).update_payment(hold, action, payment_id, charged)
        elif action not in (HoldAction.VOID, HoldAction.REVERSE):
            continue  # units are taken as they are held, so only giving them back is left to do
        elif hold["kind"] == "pass_use":
            return_pass_units(txn, hold)
        elif hold["kind"] == "tier_units":
            Account(txn, hold["buyer"]).return_units(hold)
        else:
            give_back(txn, hold)
    return charged
