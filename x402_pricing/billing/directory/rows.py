"""The index of buyers: for each holder a row, a place in the order and words to be found by.

Only those who read the list, and the upkeep, write any of it. It changes in one transaction with
its totals, from the accounts and passes as they are then, so it may be done twice or at once.
"""

import secrets
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import NamedTuple, NotRequired, TypedDict

from ...prices.offer import pass_label
from ...store.base import Transaction
from ...values.money import ZERO, exact, plain
from ..accounts import Account
from ..marks import MARKS, mark_id
from ..pass_index import passes_of
from ..passes import Pass
from ..records import KEYS, Record

ROWS, ORDER, WORDS = "buyer_rows", "buyer_order", "buyer_words"
_TOTALS = "buyer_totals"
_BACKWARDS = str.maketrans("0123456789", "9876543210")


class Totals(TypedDict):
    origin: str  # tells this index from one that a store had before
    owed: str
    count: int
    last_words: int  # the number of the newest in `WORDS`, which a reader follows


class Row(TypedDict):
    rank: str | None  # its id in `ORDER`, if it is listed
    owed: str
    words: NotRequired[int]
    shared: NotRequired[dict[str, float | None]]  # a wallet's passes that a buyer holds, until when


class HeldPass(NamedTuple):
    held: Pass
    record: Record
    until: float | None  # for its holder, which for a wallet's buyer may be before a renewal ends


class Holdings(NamedTuple):
    account: Account | None  # a wallet has none
    key: Record | None
    passes: list[HeldPass]  # that are open, and that no known buyer holds in a wallet's place


def totals_in(txn: Transaction) -> Totals:
    stored: Totals | None = txn.get(_TOTALS)
    return stored or Totals(origin="", owed="0", count=0, last_words=0)


def holdings_of(txn: Transaction, holder: str, now: float) -> Holdings:
    kind, _, name = holder.partition(":")
    shared = _still_shared(txn.load(ROWS, holder), now) if kind == "wallet" else {}
    passes = []
    for indexed in sorted(passes_of(txn, holder)):
        record = txn.get(indexed.key) if indexed.is_open(now) else None
        held = Pass.load(record["pass"]) if record and "pass" in record else None
        if record and held and held.is_open(now) and indexed.key not in shared:
            ends = [end for end in (held.until, indexed.until) if end is not None]
            passes.append(HeldPass(held, record, min(ends, default=None)))
    if kind == "wallet":
        return Holdings(None, None, passes)
    return Holdings(Account(txn, name), txn.load(KEYS, name), passes)


@exact
def update_rows(txn: Transaction, holders: Iterable[str], now: float) -> None:
    before = totals_in(txn)
    totals = before.copy()
    # Buyers first, since their wallets are listed only for what they do not hold.
    waiting = sorted(set(holders))
    for holder in waiting:
        holdings = holdings_of(txn, holder, now)
        _update_row(txn, holder, holdings, totals, now)
        for held, _, until in holdings.passes:
            if held.holder != holder and _share(txn, held, until) and held.holder not in waiting:
                waiting.append(held.holder)
    if totals != before:
        txn.set(_TOTALS, totals | {"origin": totals["origin"] or secrets.token_hex(8)})


def _update_row(
    txn: Transaction, holder: str, holdings: Holdings, totals: Totals, now: float
) -> None:
    old: Row = txn.load(ROWS, holder) or Row(rank=None, owed="0")
    owed = holdings.account.owed if holdings.account else ZERO
    row = old.copy()
    row["rank"], row["owed"] = _rank(holder, holdings, owed), plain(owed)
    if row["rank"] != old["rank"]:
        totals["count"] += bool(row["rank"]) - bool(old["rank"])
        totals["owed"] = plain(Decimal(totals["owed"]) + owed - Decimal(old["owed"]))
        if old["rank"]:
            txn.save(ORDER, old["rank"], None)
        if row["rank"]:
            txn.save(ORDER, row["rank"], holder)

    words = _words(holder, holdings) if row["rank"] else ""
    noted = txn.load(WORDS, words_id(old["words"])) if "words" in old else None
    if words != (noted[1] if noted else ""):
        if noted:
            txn.save(WORDS, words_id(old["words"]), None)
        row["words"] = totals["last_words"] = totals["last_words"] + 1
        txn.save(WORDS, words_id(row["words"]), [holder, words])
    if row != old:
        txn.save(ROWS, holder, row)

    ends = [*(each.until for each in holdings.passes), *_still_shared(row, now).values()]
    first_end = min((end for end in ends if end is not None), default=None)
    if first_end is not None and not txn.load(MARKS, mark_id(holder, first_end)):
        txn.save(MARKS, mark_id(holder, first_end), holder)


def words_id(number: int) -> str:
    return f"{number:012}"


def _rank(holder: str, holdings: Holdings, owed: Decimal) -> str | None:
    """Known buyers by what they owe, with keys first and in order of age; then wallets."""
    account, key, passes = holdings
    if account is None:
        return f"w{holder}" if passes else None
    if not (key or account.tabs or passes):
        return None
    whole, _, fraction = plain(owed).partition(".")
    # A colon sorts after every digit, as the nines that were left out would.
    most_first = f"{whole:0>20}{fraction}".translate(_BACKWARDS) + ":"
    among_equals = f"0{key['order']:012}" if key else "1" if account.tabs else "2"
    return f"b{most_first}{among_equals}{holder}"


def _words(holder: str, holdings: Holdings) -> str:
    """All that the list shows of a buyer's name, one to a line."""
    words = [holder.partition(":")[2]]
    if holdings.key:
        words += holdings.key["name"], holdings.key["hint"]
    for each in holdings.passes:
        words += pass_label(each.held.name), each.held.wallet or ""
    return "\n".join(dict.fromkeys(filter(None, words))).lower()


def _share(txn: Transaction, held: Pass, until: float | None) -> bool:
    """Note with its wallet that a known buyer holds it. Gives whether that is news."""
    row: Row = txn.load(ROWS, held.holder) or Row(rank=None, owed="0")
    shared = row.setdefault("shared", {})
    noted = shared.get(held.key, 0)
    if noted is None or (until is not None and until <= noted):
        return False
    shared[held.key] = until
    txn.save(ROWS, held.holder, row)
    return True


def _still_shared(row: Row | None, now: float) -> Mapping[str, float | None]:
    shared = row.get("shared", {}) if row else {}
    return {key: until for key, until in shared.items() if until is None or now < until}
