"""The table of changes, and writing them on every store."""

import itertools
import re
from decimal import Decimal

import pytest

from x402_pricing.ledger.entries import STATES, UNFINISHED, Entry, OpenPayment
from x402_pricing.ledger.states import TRANSITIONS, Claims, Event, IllegalChange, advance
from x402_pricing.ledger.stored import load_entry, load_open
from x402_pricing.ledger.writes import write_changes, write_pending
from x402_pricing.store import open_store

from ..support.servers import ROOT

CENT = Decimal("0.01")
PENDING = Entry("pay_1", "2027-01-31T12:00:00.000Z", "GET /x", CENT, ["$0.01"])
OPEN = OpenPayment(
    claims={"claim:1": 2**40},
    holds=[{"kind": "allowance", "key": "allowance", "units": "3", "ends": None}],
    began=1,
)


@pytest.fixture
def ledger(store, stack):
    """A store with one pending payment, which holds 3 of the 10 units that have been used."""
    opened = open_store(store)
    stack.callback(opened.close)
    opened.prepare()
    opened.transact(lambda txn: txn.set("allowance", {"ends": None, "used": "10"}))
    opened.transact(lambda txn: write_pending(txn, PENDING, OPEN))
    return opened


def changes(*events, entry=PENDING):
    made = []
    for event in events:
        made.append(advance(entry._replace(charged=CENT), OPEN, event))
        entry = made[-1].entry
    return made


def write(ledger, made):
    return ledger.transact(lambda txn: write_changes(txn, made))


def stored(ledger):
    """The state, whether the claim stands, and the units used."""
    return ledger.transact(
        lambda txn: (
            load_entry(txn, "pay_1").state,
            bool(txn.get("claim:1")),
            txn.get("allowance")["used"],
        )
    )


def test_a_change_that_is_not_in_the_table_is_refused():
    others = set(itertools.product(STATES, Event)) - TRANSITIONS.keys()
    assert {
        ("settled", Event.HANDLER_FAILED),
        ("refused", Event.SETTLED),
        ("tab", Event.PUT_ON_TAB),
    } <= others
    for state, event in others:
        with pytest.raises(IllegalChange, match=f"is {state}, so it cannot take {event.name}"):
            advance(PENDING._replace(state=state), OPEN, event)


def test_what_has_ended_for_certain_stays_so_and_claims_are_freed_only_where_no_money_moved():
    for (state, event), transition in TRANSITIONS.items():
        taken_back = (state, event) == ("tab", Event.STORE_FAILED)
        if state in ("settled", "refused", "covered", "tab") and not taken_back:
            assert (transition.to, transition.claims, transition.holds) == (
                state,
                Claims.KEEP,
                None,
            )
        if transition.claims is Claims.FREE:
            assert transition.to in ("released", "refused")


def test_every_event_is_used_and_every_unfinished_state_has_a_way_out():
    assert {event for _, event in TRANSITIONS} == set(Event)
    ending = {
        state for (state, _), transition in TRANSITIONS.items() if transition.to not in UNFINISHED
    }
    assert ending >= set(UNFINISHED)


def test_the_manuals_diagram_shows_changes_that_exist_and_every_state():
    drawn = set(
        re.findall(r"^ +(\w+) --> (\w+)", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    )
    assert drawn <= {(state, transition.to) for (state, _), transition in TRANSITIONS.items()}
    assert set(itertools.chain(*drawn)) == set(STATES)


def test_a_change_is_checked_against_the_store_and_not_against_its_writers_copy(ledger):
    write(ledger, changes(Event.FOUND_SPENT))
    for events in ([Event.HANDLER_FAILED], [Event.SETTLEMENT_SENT, Event.NO_VERDICT]):
        with pytest.raises(IllegalChange):
            write(ledger, changes(*events))
    assert stored(ledger) == ("settled", True, "10")


def test_a_change_whose_answer_was_lost_gives_nothing_back_twice(ledger):
    refused = changes(Event.SETTLEMENT_SENT, Event.SETTLEMENT_REFUSED)
    write(ledger, refused)
    with pytest.raises(IllegalChange):
        write(ledger, refused)
    assert stored(ledger) == ("refused", False, "7")


def test_units_go_back_once_however_often_a_payment_is_found_unspent(ledger):
    events = (
        Event.NO_VERDICT,
        Event.FOUND_UNSPENT,
        Event.STILL_UNKNOWN,
        Event.FOUND_UNSPENT,
        Event.EXPIRED_UNSPENT,
    )
    for change in changes(*events):
        write(ledger, [change])
    assert stored(ledger) == ("released", False, "7")


@pytest.mark.parametrize(
    "verdict", [Event.FOUND_UNSPENT, Event.CANNOT_TELL, Event.MARKED_NOT_CHARGED]
)
def test_a_worker_that_was_given_up_on_still_records_its_settlement(ledger, verdict):
    write(ledger, changes(verdict))
    entry = write(ledger, changes(Event.SETTLED))
    assert (entry.state, entry.charged, entry.attention) == ("settled", CENT, None)
    assert ledger.transact(lambda txn: load_open(txn, "pay_1")) is None


def test_a_payment_goes_on_record_even_if_the_store_has_lost_its_entry(ledger):
    write(ledger, changes(Event.SETTLED, entry=PENDING._replace(id="pay_lost")))
    assert ledger.transact(lambda txn: load_entry(txn, "pay_lost")).state == "settled"
