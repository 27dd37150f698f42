"""A pass that went on a buyer's tab while their wallet had the same one. That shows when the wallet pays the tab."""

from decimal import Decimal

from ..store.base import Transaction
from ..values.money import exact
from .pass_index import index_pass, passes_of
from .passes import Pass, pass_key
from .tabs import Account


@exact
def square_overlaps(txn: Transaction, buyer: str, wallet: str, now: float) -> bool:
    """The time that was paid for twice is added at the end. A pass for good has no end, and is taken off the tab.

    Returns whether the buyer now owes less.
    """
    holder, owes_less = f"buyer:{buyer}", False
    for key, name, _ in passes_of(txn, holder):
        if key != pass_key(holder, name):
            continue
        wallets_key = pass_key(f"wallet:{wallet}", name)
        own, wallets = txn.get(key) or {}, txn.get(wallets_key) or {}
        if not (own.get("bought_at") and "pass" in own and "pass" in wallets):
            continue
        if wallets.get("squared") == wallets["bought_by"]:
            continue
        on_tab, paid = Pass.load(own["pass"]), Pass.load(wallets["pass"])
        if on_tab.until is None and paid.until is None:
            Account(txn, buyer).credit_pass(name, Decimal(own["scope"]["paid"]))
            txn.set(key, own | {"bought_at": None})
            owes_less = True
        elif on_tab.until and paid.until:
            began = max(own["bought_at"], wallets.get("bought_at", 0))
            overlap = min(on_tab.until, paid.until) - began
            if overlap <= 0:
                continue
            longer = on_tab._replace(until=max(on_tab.until, paid.until) + overlap)
            txn.set(key, own | {"pass": longer})
            index_pass(txn, holder, key, name, longer.until, now)
        txn.set(wallets_key, wallets | {"squared": wallets["bought_by"]})
    return owes_less
