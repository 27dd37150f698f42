"""Who owes what, and who holds which pass."""

from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

from ..prices.offer import pass_label
from ..store.base import Store
from ..values.durations import iso_time
from ..values.money import ZERO, exact, plain
from .accounts import TABS
from .balance import accounts_of
from .pass_index import HOLDERS, Indexed
from .passes import PASSES, Pass
from .records import KEYS, Record, Records, shown


class Overview(NamedTuple):
    buyers: list[Record]
    owed: Decimal


@exact
def list_buyers(store: Store, records: Records, now: float) -> Overview:
    """Known buyers, those who owe most first, and then the wallets that hold a pass."""
    keys = {key["id"]: shown(key) for key in records.listed(KEYS)}
    passes = _passes_by_holder(store, now)
    with_tabs = [value.key.removeprefix(TABS) for value in store.values(TABS)]
    with_passes = [each.removeprefix("buyer:") for each in passes if each.startswith("buyer:")]
    accounts = list(accounts_of(store, list(dict.fromkeys([*keys, *with_tabs, *with_passes]))))
    accounts.sort(key=lambda account: -account.owed)
    known = [
        {
            "id": account.buyer,
            "kind": "key" if account.buyer in keys else "identified",
            "key": keys.get(account.buyer),
            "balance": plain(account.owed),
            "tabs": account.statement(now)["tabs"],
            "passes": passes.get(f"buyer:{account.buyer}", []),
        }
        for account in accounts
    ]
    no_account: Record = {"kind": "wallet", "key": None, "balance": "0", "tabs": []}
    wallets = [
        {"id": holder.removeprefix("wallet:"), **no_account, "passes": held}
        for holder, held in sorted(passes.items())
        if holder.startswith("wallet:")
    ]
    return Overview([*known, *wallets], sum((account.owed for account in accounts), ZERO))


def _passes_by_holder(store: Store, now: float) -> dict[str, list[Record]]:
    """Those that are open. One that a known buyer paid for from a wallet is listed under the buyer."""
    shared_with = defaultdict(list)
    for key, entries, _ in store.values(f"{HOLDERS}buyer:"):
        for indexed in (Indexed(*entry) for entry in entries):
            if indexed.is_open(now):
                shared_with[indexed.key].append(key.removeprefix(HOLDERS))
    by_holder = defaultdict(list)
    for key, record, _ in store.values(PASSES):
        if "pass" in record and (held := Pass.load(record["pass"])).is_open(now):
            for holder in shared_with.get(key) or [held.holder]:
                by_holder[holder].append(_describe(held, record))
    return by_holder


def _describe(held: Pass, record: Record) -> Record:
    included = held.feature.included if held.feature else None
    return {
        "name": pass_label(held.name),
        "until": held.until and iso_time(held.until),
        "remaining": None if included is None else plain(included - Decimal(record["used"])),
        "payment": record["bought_by"],
    }
