"""The ledger's records as stored JSON."""

import json
import sqlite3
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from x402_pricing.ledger.entries import (
    STATES,
    UNFINISHED,
    Answer,
    Concern,
    Details,
    Entry,
    Facts,
    OpenPayment,
    Signed,
)
from x402_pricing.ledger.stored import (
    FIELDS,
    as_row,
    load_entry,
    load_open,
    save_entry,
    save_open,
)
from x402_pricing.store import open_store

from ..support.servers import ROOT

TEXT = st.text(min_size=1, max_size=8)
JSON = st.dictionaries(TEXT, st.integers(0, 9) | TEXT, min_size=1, max_size=2)
DOLLARS = st.integers(1, 10**15).map(lambda units: Decimal(units).scaleb(-9))
WALLET = st.just({}) | st.fixed_dictionaries(
    dict.fromkeys(("payer", "network", "asset", "pay_to", "scheme"), TEXT)
)
REQUIRED = {
    "id": TEXT,
    "time": TEXT,
    "route": TEXT,
    "quoted": DOLLARS,
    "steps": st.lists(TEXT, max_size=2),
}
OPTIONAL = {
    "state": st.sampled_from(STATES),
    "charged": DOLLARS,
    "shortfall": DOLLARS,
    "estimated": st.booleans(),
}
OPTIONAL |= {"usage": JSON} | dict.fromkeys(("buyer", "transaction", "reason", "attention"), TEXT)
NUMBER = st.none() | st.integers(0, 599)
OPTIONAL["details"] = st.builds(Details, st.none() | TEXT, NUMBER, st.none() | JSON, NUMBER)
OPEN_PAYMENTS = st.builds(
    OpenPayment,
    claims=st.dictionaries(TEXT, st.integers(0, 2**40), max_size=2),
    holds=st.lists(JSON, max_size=2),
    began=st.none() | st.integers(0, 2**40),
    signed=st.none()
    | st.builds(Signed, JSON, st.none() | JSON, st.just(9), JSON, st.just(300), st.just(6)),
    direct=st.booleans(),
    delivered=st.booleans(),
    facts=st.builds(
        Facts,
        st.sampled_from(Answer),
        st.dictionaries(st.sampled_from(Concern), TEXT, min_size=1),
        st.frozensets(st.sampled_from(Concern)),
        st.booleans(),
    ),
    before_resolving=st.none()
    | st.fixed_dictionaries(REQUIRED).map(lambda fields: Entry(**fields)),
    counted_since=st.none() | st.integers(1, 2**40),
    is_spare=st.booleans(),
)


def save_and_load(txn, entry, open_payment):
    save_entry(txn, entry)
    save_open(txn, entry, open_payment)
    return load_entry(txn, entry.id), load_open(txn, entry)


@given(st.fixed_dictionaries(REQUIRED, optional=OPTIONAL), WALLET, OPEN_PAYMENTS)
def test_every_field_comes_back(fields, wallet, open_payment):
    entry, store = Entry(**fields, **wallet), open_store("memory://")
    store.prepare()
    assert store.transact(lambda txn: save_and_load(txn, entry, open_payment)) == (
        entry,
        open_payment,
    )
    own = {*Entry.__match_args__, *Details.__match_args__} - {"details", "channel_total"}
    assert set(as_row(entry)) == set(FIELDS) == {*own, "refunded", "refunds", "uncollected"}
    # Workers of earlier releases fail on any other key or concern.
    assert set(store.transact(lambda txn: txn.load("payments", entry.id))) <= set(FIELDS[:19])
    assert "flagged" not in next(store.scan("open_payments"))["facts"]["notes"]
    store.close()


def test_the_records_of_format_1_are_written_back_as_they_were(stack):
    database = sqlite3.connect("old.db")
    stack.callback(database.close)
    database.executescript((ROOT / "tests/store/format_1.sql").read_text())

    def documents():
        rows = database.execute(
            "SELECT collection, id, body FROM documents WHERE collection LIKE '%payments'"
        )
        return {(collection, payment_id): json.loads(body) for collection, payment_id, body in rows}

    before, store = documents(), open_store("sqlite:///old.db")
    stack.callback(store.close)

    def write_back(txn):
        for _, payment_id in before:
            entry = load_entry(txn, payment_id)
            save_entry(txn, entry)
            if entry.state in UNFINISHED:
                save_open(txn, entry, load_open(txn, entry))

    store.transact(write_back)
    assert (len(before), documents()) == (4, before)
