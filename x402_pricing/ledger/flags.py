"""Why a payment needs a person. No event sets a flag: it follows from the facts, whoever reported them.

The facts are whether money moved, whether the buyer got value, and notes. Each gives its
*concerns*, which stand until an operator has dealt with them.
"""

from collections.abc import Iterable
from decimal import Decimal

from ..values.money import format_money
from .entries import UNDER_WAY, UNFINISHED, Answer, Concern, Entry, Facts, OpenPayment

# In the order in which they are shown. `{}` stands for a note's detail.
WORDS = {
    Concern.OTHER_AMOUNT: "another amount was transferred than was due; look on the chain",
    Concern.CANNOT_TELL: "the facilitator cannot tell; look on the chain",
    Concern.NOT_DELIVERED: "charged, but nothing was delivered; refund the payer",
    Concern.NO_RESPONSE: "charged while its handler ran; if this stays, refund the payer",
    Concern.APP_FAILED: "charged, and then the app failed; refund the buyer",
    Concern.OVERCHARGED: "charged its ceiling before its handler ended; refund the {} not used",
    Concern.NOT_PAID: "delivered, but its settlement was refused",
    Concern.USAGE: "{}",
    Concern.FLAGGED: "{}",
}
_WITHOUT_VALUE = {Answer.NO: Concern.NOT_DELIVERED, Answer.UNKNOWN: Concern.NO_RESPONSE}
_MENDED_BY_A_FULL_REFUND = (
    *_WITHOUT_VALUE.values(),
    Concern.APP_FAILED,
    Concern.OTHER_AMOUNT,
    Concern.FLAGGED,
)


def with_flag(entry: Entry, open_payment: OpenPayment) -> Entry:
    facts = open_payment.facts
    if facts.served is Answer.YES and not (
        facts.notes or open_payment.delivered or entry.attention
    ):
        return entry  # as nearly every payment ends, which shows in the benchmark
    standing = concerns_of(entry, open_payment)
    texts = [_in_words(concern, facts) for concern in WORDS if concern in standing]
    return entry._replace(attention="; ".join(texts) or None)


def _in_words(concern: Concern, facts: Facts) -> str:
    detail = facts.notes.get(concern, "")
    if concern is Concern.OVERCHARGED:
        detail = format_money(Decimal(detail))
    return WORDS[concern].format(detail.replace("\n", "; "))


def concerns_of(entry: Entry, open_payment: OpenPayment) -> set[Concern]:
    """Those that stand."""
    facts, moved = open_payment.facts, _money_moved(entry)
    concerns = set(facts.notes)
    if moved is not Answer.UNKNOWN:
        concerns.discard(Concern.CANNOT_TELL)
    if moved is not Answer.YES or holds_a_pass(open_payment):
        concerns.discard(Concern.APP_FAILED)
    elif not open_payment.delivered and facts.served in _WITHOUT_VALUE:
        concerns.add(_WITHOUT_VALUE[facts.served])
    if goes_unpaid(entry, open_payment):
        concerns.add(Concern.NOT_PAID)
    return concerns.difference(facts.dealt_with)


def _money_moved(entry: Entry) -> Answer:
    """A charge on a tab counts, since it will be collected."""
    if entry.state in UNDER_WAY:
        return Answer.UNKNOWN
    return Answer.YES if entry.state in ("settled", "tab") and entry.charged else Answer.NO


def holds_a_pass(open_payment: OpenPayment) -> bool:
    """A pass is value, whatever became of the request that bought it."""
    facts = open_payment.facts
    if not open_payment.holds or facts.pass_is_lost or Concern.OTHER_AMOUNT in facts.notes:
        return False
    return any(hold["kind"] == "pass" for hold in open_payment.holds)


def goes_unpaid(entry: Entry, open_payment: OpenPayment) -> bool:
    """A bill that goes unpaid stays on its tab."""
    has_ended_unpaid = entry.state in ("released", "refused")
    return has_ended_unpaid and open_payment.delivered and not open_payment.pays_a_tab


def mended_by_refunds(entry: Entry, facts: Facts, refunded: Decimal) -> set[Concern]:
    mended = set(_MENDED_BY_A_FULL_REFUND) if refunded >= entry.charged else set()
    if refunded >= Decimal(facts.notes.get(Concern.OVERCHARGED, entry.charged)):
        mended.add(Concern.OVERCHARGED)
    return mended


def dealing_with(concerns: Iterable[Concern], open_payment: OpenPayment) -> OpenPayment:
    """A seller's own flag is forgotten instead, so that it can be raised again."""
    facts = open_payment.facts
    dealt_with, notes = facts.dealt_with.union(concerns), dict(facts.notes)
    if Concern.FLAGGED in dealt_with:
        notes.pop(Concern.FLAGGED, None)
    facts = facts._replace(notes=notes, dealt_with=dealt_with - {Concern.FLAGGED})
    return open_payment._replace(facts=facts)


def as_earlier_releases_read(facts: Facts) -> Facts:
    """They know no flag of a seller's, but keep a note about usage, whatever it says."""
    notes = dict(facts.notes)
    reasons = notes.pop(Concern.FLAGGED).splitlines()
    if Concern.USAGE in notes.keys() - facts.dealt_with:
        reasons.insert(0, notes[Concern.USAGE])
    notes[Concern.USAGE] = "; ".join(reasons)
    return facts._replace(notes=notes, dealt_with=facts.dealt_with - {Concern.USAGE})


def with_lost_pass(open_payment: OpenPayment) -> OpenPayment:
    return open_payment._replace(facts=open_payment.facts._replace(pass_is_lost=True))


def facts_behind(entry: Entry) -> Facts:
    """For a flag that an earlier release stored, which kept only its text."""
    text, notes = entry.attention or "", {}
    for concern, words in WORDS.items():
        if "{}" not in words and words in text:
            notes[concern] = ""
            text = text.replace(words, "")
    if text.strip("; "):
        notes[Concern.USAGE] = text.strip("; ")
    return Facts(Answer.NO if entry.state in UNFINISHED else Answer.YES, notes)
