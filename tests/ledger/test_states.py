"""The table of changes, and writing them on every store."""

import itertools
from contextlib import suppress
from decimal import Decimal

import pytest

from x402_pricing.billing.holds import HoldAction
from x402_pricing.ledger.entries import STATES, UNFINISHED, Concern, Entry, Facts, OpenPayment
from x402_pricing.ledger.flags import WORDS
from x402_pricing.ledger.states import TRANSITIONS, Claims, Event, IllegalChange, advance
from x402_pricing.ledger.stored import load_entry, load_with_open
from x402_pricing.ledger.writes import write_changes, write_pending
from x402_pricing.store import open_store

from ..support.manual import arrows_under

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
            str(txn.get("allowance")["used"]),
        )
    )


# What may happen to an entry, written out apart from the table: each state's events, and where they lead.
A_WORKERS_ENDS = {
    "SETTLED": "settled",
    "SETTLEMENT_REFUSED": "refused",
    "SETTLEMENT_NOT_MADE": "released",
    "NO_VERDICT": "unknown",
}
BEFORE_SENDING = A_WORKERS_ENDS | {
    "HANDLER_FAILED": "released",
    "COVERED": "covered",
    "PUT_ON_TAB": "tab",
    "SETTLEMENT_SENT": "settling",
}
WHILE_UNFINISHED = {
    **dict.fromkeys(("FOUND_SPENT", "FOUND_OTHER_AMOUNT", "MARKED_CHARGED"), "settled"),
    **dict.fromkeys(("STORE_FAILED", "FOUND_VOID", "MARKED_NOT_CHARGED"), "released"),
    **dict.fromkeys(("STILL_UNKNOWN", "CANNOT_TELL"), "unknown"),
    "FOUND_UNSPENT": "unspent",
}
ONCE_SETTLED = (
    *("SETTLED", "STILL_RUNNING", "FAILED_AFTER_SETTLING", "FAILED_LATE"),
    *("FOUND_SPENT", "MARKED_CHARGED", "DEALT_WITH"),
)
ALLOWED = {
    "pending": BEFORE_SENDING
    | WHILE_UNFINISHED
    | dict.fromkeys(("ABANDONED", "WORKER_GONE"), "released"),
    "settling": A_WORKERS_ENDS | WHILE_UNFINISHED,
    "unknown": BEFORE_SENDING | WHILE_UNFINISHED,
    "unspent": BEFORE_SENDING | WHILE_UNFINISHED | {"EXPIRED_UNSPENT": "released"},
    "released": BEFORE_SENDING | {"DEALT_WITH": "released"},
    "settled": dict.fromkeys(ONCE_SETTLED, "settled"),
    "tab": {"FAILED_LATE": "tab", "DEALT_WITH": "tab", "STORE_FAILED": "released"},
    "refused": {"DEALT_WITH": "refused"},
    "covered": {"DEALT_WITH": "covered"},
}
UNDOING = {("settled", "UNDONE"): "unknown", ("released", "UNDONE"): "unknown"}


def outcomes(open_payment):
    found = {}
    for state, event in itertools.product(STATES, Event):
        with suppress(IllegalChange):
            found[state, event.name] = advance(
                PENDING._replace(state=state), open_payment, event
            ).entry.state
    return found


def test_these_changes_are_made_and_no_others():
    allowed = {(state, event): to for state in STATES for event, to in ALLOWED[state].items()}
    assert outcomes(OPEN) == allowed
    assert outcomes(OPEN._replace(before_resolving=PENDING)) == allowed | UNDOING


def test_claims_and_holds_follow_the_money():
    on_reaching = {
        "settling": HoldAction.EXTEND,
        "unknown": HoldAction.FREEZE,
        **dict.fromkeys(("settled", "covered", "tab"), HoldAction.CAPTURE),
        **dict.fromkeys(("unspent", "released", "refused"), HoldAction.VOID),
    }
    exceptions = {
        ("tab", Event.STORE_FAILED): HoldAction.REVERSE,
        ("settled", Event.UNDONE): HoldAction.REVERSE,
        ("released", Event.UNDONE): None,
        ("unspent", Event.EXPIRED_UNSPENT): None,
        **{(state, Event.FOUND_OTHER_AMOUNT): HoldAction.VOID for state in UNFINISHED},
    }
    for (state, event), (to, claims, holds, _) in TRANSITIONS.items():
        stays = event is Event.DEALT_WITH or (state == to and state in ("settled", "tab"))
        assert holds == exceptions.get((state, event), None if stays else on_reaching[to])
        moved_nothing = to in ("released", "refused") and not stays
        assert (claims is Claims.FREE) == (moved_nothing and event is not Event.WORKER_GONE)


@pytest.mark.parametrize("concern", [Concern.USAGE, Concern.OTHER_AMOUNT])
def test_no_event_erases_a_concern_that_nobody_has_dealt_with(concern):
    noted = OPEN._replace(facts=Facts().noting(concern, "a detail"), before_resolving=PENDING)
    for state, event in TRANSITIONS:
        entry = advance(PENDING._replace(state=state, charged=CENT), noted, event).entry
        assert WORDS[concern].format("a detail") in entry.attention


def test_every_event_is_used_and_every_unfinished_state_has_a_way_out():
    assert {event for _, event in TRANSITIONS} == set(Event)
    ending = {
        state for (state, _), transition in TRANSITIONS.items() if transition.to not in UNFINISHED
    }
    assert ending >= set(UNFINISHED)


def test_the_manuals_diagram_shows_changes_that_exist_and_every_state():
    drawn = arrows_under("The life of a payment")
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
    assert ledger.transact(lambda txn: load_with_open(txn, "pay_1")) is None


def test_a_late_worker_keeps_the_amount_that_the_chain_showed(ledger):
    write(ledger, [advance(PENDING._replace(charged=CENT / 10), OPEN, Event.FOUND_OTHER_AMOUNT)])
    entry = write(ledger, changes(Event.SETTLED))
    assert (entry.charged, entry.attention) == (CENT / 10, WORDS[Concern.OTHER_AMOUNT])


def test_a_payment_goes_on_record_even_if_the_store_has_lost_its_entry(ledger):
    write(ledger, changes(Event.SETTLED, entry=PENDING._replace(id="pay_lost")))
    assert ledger.transact(lambda txn: load_entry(txn, "pay_lost")).state == "settled"
