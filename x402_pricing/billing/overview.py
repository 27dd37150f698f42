"""Who owes what, and who holds which pass."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import NamedTuple

from ..prices.offer import pass_label
from ..store.base import Store, Transaction, in_pages
from ..values.durations import iso_time
from ..values.money import exact, plain
from .directory.finding import holders_matching
from .directory.rows import ORDER, ROWS, HeldPass, holdings_of, totals_in
from .records import Record, shown

_FEW = 1000  # with more matches than that, it is quicker to meet them in order than to sort them


class Overview(NamedTuple):
    buyers: list[Record]
    count_in_all: int  # of those that match
    owed: Decimal  # by all, whether or not they match


def list_buyers(store: Store, now: float, search: str, offset: int, limit: int) -> Overview:
    """Known buyers, those who owe most first, and then the wallets that hold a pass.

    The index must have been brought up to date.
    """
    totals = store.transact(totals_in, write=False)
    in_order: Iterator[str] = store.scan(ORDER)
    count = totals["count"]
    if search := search.strip():
        found = holders_matching(store, totals, search)
        count = len(found)
        if count <= _FEW:
            in_order = iter(store.transact(partial(_sorted, holders=found), write=False))
        else:
            in_order = filter(set(found).__contains__, in_order)
    buyers = []
    holders = islice(in_order, offset, min(offset + limit, count)) if offset < count else ()
    for page in in_pages(holders):
        buyers += store.transact(partial(_describe_all, holders=page, now=now), write=False)
    return Overview(buyers, count, Decimal(totals["owed"]))


def _sorted(txn: Transaction, holders: Sequence[str]) -> list[str]:
    return sorted(holders, key=lambda holder: (txn.load(ROWS, holder) or {}).get("rank") or "")


@exact
def _describe_all(txn: Transaction, holders: Sequence[str], now: float) -> list[Record]:
    buyers = []
    for holder in holders:
        account, key, passes = holdings_of(txn, holder, now)
        buyers.append(
            {
                "id": holder.partition(":")[2],
                "kind": "key" if key else "identified" if account else "wallet",
                "key": key and shown(key),
                "balance": plain(account.owed) if account else "0",
                "tabs": account.statement(now)["tabs"] if account else [],
                "passes": list(map(_describe, passes)),
            }
        )
    return buyers


def _describe(found: HeldPass) -> Record:
    held, record, _ = found
    included = held.feature.included if held.feature else None
    return {
        "name": pass_label(held.name),
        "until": held.until and iso_time(held.until),
        "remaining": None if included is None else plain(included - Decimal(record["used"])),
        "payment": record["bought_by"],
        "wallet": held.wallet,
    }
