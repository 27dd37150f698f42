"""A pass that went on a buyer's tab while their wallet had the same one. That shows when the wallet pays the tab."""

from decimal import Decimal

from ..prices.offer import pass_label
from ..store.base import Transaction
from ..values.money import ONE, exact
from .accounts import Account
from .pass_index import index_pass, passes_of
from .passes import Pass, pass_key


@exact
def square_overlaps(txn: Transaction, buyer: str, wallet: str, now: float) -> bool:
    """The time that was paid for twice is added at the end. A pass for good has no end, and is taken off the tab.

    Returns whether the buyer now owes less.
    """
    holder, owes_less = f"buyer:{buyer}", False
    for key, name, _ in passes_of(txn, holder):
        own = txn.get(key) or {}
        on_tab = Pass.load(own["pass"]) if "pass" in own and own.get("bought_at") else None
        if on_tab is None or on_tab.holder != holder:
            continue
        wallets_key = pass_key(f"wallet:{wallet}", name, on_tab.till)
        wallets = txn.get(wallets_key) or {}
        if "pass" not in wallets or wallets.get("squared") == wallets["bought_by"]:
            continue
        paid = Pass.load(wallets["pass"])
        if paid.till and on_tab.till and not paid.till.is_good_at(on_tab.till):
            continue
        if on_tab.until is None and paid.until is None:
            _take_off_the_tab(Account(txn, buyer), on_tab, Decimal(own["scope"]["paid"]))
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


def _take_off_the_tab(account: Account, held: Pass, amount: Decimal) -> None:
    label = pass_label(held.name)
    by_label = {name.partition(" ")[2]: tab for name, tab in reversed(account.tabs.items())}
    apart = by_label.get(f"{label} ({held.till.label})") if held.till else None
    if tab := apart or by_label.get(label):
        tab.add_charge("Already paid from your wallet", ONE, -amount)
        account.cycle += 1  # bills that have been quoted are now too high
        account.save()
